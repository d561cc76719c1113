"""Text made safe for each output format, so that a label is never read as markup."""

import html
import re
import unicodedata

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")

#: Inline markup, and what turns a bare address into a link.
_MARKDOWN = re.compile(r"[\\`*_\[\]|~$@]|:(?=\S)|(?<=www)\.", re.IGNORECASE)

_GREEK = {
    letter: rf"$\{unicodedata.name(letter).split()[-1].lower().replace('lamda', 'lambda')}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_LATEX = str.maketrans(
    {special: f"\\{special}" for special in "#$%&_{}"}
    # Bare, these would be taken as arguments of the row break before them.
    | {special: f"{{{special}}}" for special in "[]*"}
    | _GREEK
    | {letter.upper(): f"$\\{_GREEK[letter][2:].capitalize()}" for letter in "γδθλξπσυφψω"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "±": r"$\pm$",
        "−": "$-$",
        "≈": r"$\approx$",
    }
)


def width(text: str) -> int:
    """The columns that `text` takes in a terminal: two for a Chinese or Japanese character."""
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def plain(text: str) -> str:
    """`text` on one line, without control characters."""
    return _CONTROL.sub(" ", text)


def markdown(text: str) -> str:
    """`text` for a cell of a pipe table, or for the middle of a paragraph."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", plain(text)), quote=False)


def markup(text: str) -> str:
    """`text` for an HTML element or attribute."""
    return html.escape(plain(text))


def latex(text: str) -> str:
    """`text` for a cell of a tabular, in commands that need no package."""
    return re.sub(r"([-,])(?=\1)", r"\1{}", plain(text).translate(_LATEX))  # no ligatures


def spreadsheet(cell: object) -> object:
    """`cell`, behind an apostrophe if it is text that a spreadsheet would take for a formula."""
    is_formula = isinstance(cell, str) and plain(cell).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
