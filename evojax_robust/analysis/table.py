"""The result of a comparison: numbers for programs, and a layout for readers."""

import csv
import dataclasses
import enum
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from evojax_robust.analysis import escaping

if TYPE_CHECKING:
    import pandas as pd


class Mark(enum.StrEnum):
    """The verdict of a test on one strategy against another."""

    BETTER = "+"
    WORSE = "−"
    SIMILAR = "≈"

    @classmethod
    def of(cls, significant: bool, better: bool) -> "Mark":
        """The mark for a difference in the direction `better`."""
        return (cls.BETTER if better else cls.WORSE) if significant else cls.SIMILAR


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Unescaped cells as a reader sees them. The first `labels` columns are left-aligned."""

    header: list[str]
    body: list[list[str]]
    labels: int
    foot: list[list[str]] = dataclasses.field(default_factory=list)

    def cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        """Every row, from the header to the foot, escaped and padded into columns."""
        rows = [[escape(cell) for cell in row] for row in (self.header, *self.body, *self.foot)]
        widths = [max(3, *map(escaping.width, column)) for column in zip(*rows, strict=True)]

        def padded(column: int, cell: str) -> str:
            space = " " * (widths[column] - escaping.width(cell))
            return cell + space if column < self.labels else space + cell

        return [[padded(*cell) for cell in enumerate(row)] for row in rows]

    def html(self) -> str:
        """An HTML table, transposed if it has many columns and fewer rows."""
        rows, labels = [self.header, *self.body, *self.foot], self.labels
        if len(self.header) > max(8, len(rows)):
            joined = [[", ".join(filter(None, row[:labels])), *row[labels:]] for row in rows]
            rows, labels = [list(column) for column in zip(*joined, strict=True)], 1
            rows[0][0] = ""

        def cell(text: str, is_head: bool, column: int) -> str:
            tag, side = "th" if is_head else "td", ' class="label"' if column < labels else ""
            return f"<{tag}{side}>{escaping.markup(text)}</{tag}>"

        lines = (
            "".join(cell(c, r == 0, i) for i, c in enumerate(row)) for r, row in enumerate(rows)
        )
        return (
            '<div class="scroll"><table>'
            + "".join(f"<tr>{line}</tr>\n" for line in lines)
            + "</table></div>"
        )


class Table:
    """What `compare`, `friedman` and `success` return. Print it, or convert it.

    Attributes:
        title: What was compared, and how.
        notes: The table's legend, and any caveats about the data.
        post_hoc: From `friedman`, the table of comparisons between pairs; otherwise None.
            Printing, Markdown and LaTeX include it; `to_frame` and `to_csv` do not.
    """

    def __init__(
        self,
        title: str,
        columns: list[str],
        records: list[list[Any]],
        layout: Sheet,
        notes: list[str],
        post_hoc: "Table | None" = None,
    ) -> None:
        self.title, self.notes, self.post_hoc = title, tuple(notes), post_hoc
        self._columns, self._records, self._layout = columns, records, layout

    def to_frame(self) -> "pd.DataFrame":
        """The unrounded numbers as a pandas DataFrame, with a row for each result."""
        import pandas as pd

        rows = [[v.value if isinstance(v, Mark) else v for v in row] for row in self._records]
        return pd.DataFrame(rows, columns=self._columns)

    def to_csv(self) -> str:
        """The frame as CSV, with the marks spelled "better", "worse" and "similar"."""

        def cell(value: Any) -> Any:
            return value.name.lower() if isinstance(value, Mark) else escaping.spreadsheet(value)

        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows(map(cell, row) for row in (self._columns, *self._records))
        return text.getvalue()

    def to_markdown(self) -> str:
        """The title, the table and the notes, as Markdown."""
        header, *rows = self._layout.cells(escaping.markdown)
        dashes = ["-" * (escaping.width(cell) - 1) for cell in header]
        rule = [f":{d}" if i < self._layout.labels else f"{d}:" for i, d in enumerate(dashes)]
        table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        parts = [escaping.markdown(self.title), table, *map(escaping.markdown, self.notes)]
        return "\n\n".join(parts) + "\n" + self._then(Table.to_markdown)

    def to_latex(self) -> str:
        """A LaTeX `tabular` that needs no package, with the title and notes as comments."""
        layout = self._layout
        header, *rows = (" & ".join(row) + r" \\" for row in layout.cells(escaping.latex))
        alignment = ("l" * layout.labels).ljust(len(layout.header), "r")
        lines = [f"% {escaping.latex(text)}" for text in (self.title, *self.notes)]
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
        for section in [header], rows[: len(layout.body)], rows[len(layout.body) :]:
            lines += [*section, r"\hline"] if section else []
        return "\n".join([*lines, r"\end{tabular}", ""]) + self._then(Table.to_latex)

    def __repr__(self) -> str:
        header, *rows = ("  ".join(row) for row in self._layout.cells(escaping.plain))
        lines, split = [self.title, header], len(self._layout.body)
        for section in rows[:split], rows[split:]:
            lines += ["-" * escaping.width(header), *section] if section else []
        text = "".join(escaping.plain(line).rstrip() + "\n" for line in (*lines, *self.notes))
        return (text + self._then(repr)).rstrip()

    def _html(self) -> str:
        notes = "".join(f'<p class="note">{escaping.markup(note)}</p>' for note in self.notes)
        title = f"<h3>{escaping.markup(self.title)}</h3>"
        return title + self._layout.html() + notes + self._then(Table._html)

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def _then(self, render: Callable[["Table"], str]) -> str:
        return "" if self.post_hoc is None else "\n" + render(self.post_hoc)
