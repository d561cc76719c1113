"""Markdown tables for the docs."""


def show(cells):
    """Print {(row, column): text} as a Markdown table."""
    rows, columns = (list(dict.fromkeys(key[i] for key in cells)) for i in (0, 1))
    print("| |", " | ".join(columns), "|\n|" + "---|" * (1 + len(columns)))
    for row in rows:
        print("|", row, "|", " | ".join(cells[row, column] for column in columns), "|")
