"""Parsing TOML pasted from a web page, a chat or a word processor, and explaining its errors."""

import re
import tomllib
import unicodedata
from typing import Any

#: Strings and comments, which stay as they are; and what may need mending between them.
_TOKEN = re.compile(
    r"""
    (?P<kept>
        "{3} (?:\\.?|[^\\])*? (?:"{3,5}|\Z) | '{3} .*? (?:'{3,5}|\Z)
        | " (?:\\[^\n]|[^"\\\n])*+ " | '[^'\n]*+' | \#[^\n]*
    )
    | (?P<fence> ^[ \t]*+ (?:`{3}|~{3}) [^\n]* )
    | [“”„] (?P<double>[^"“”„\n]*+) ["“”] | [‘’] (?P<single>[^'‘’\n]*+) ['‘’]
    | [^\x00-\x7f]
    | (?P<unclosed> ["'][^\n]* )
    """,
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_FENCE = re.compile(r"^[ \t]*+(```|~~~)", re.MULTILINE)
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")

#: What is wrong with a line that TOML refuses, if it looks like this outside its strings.
_MISTAKES = {
    r"^\s*\{\\rtf": "This is rich text: save the file as plain text.",
    r"^\s*(\{|-\s|[\w-]+\s*:)": "A study is TOML, not JSON or YAML: write key = value.",
    r"(^|\s)(//|;|%)": "A comment starts with #.",
    r"=\s*$": "The value is missing.",
    r"=\s*\d{1,3}([, ]\d{3})+\s*$": "Write a number as 10000 or 10_000, and a fraction as 0.125.",
    r"=\s*-?\d+,\d+\s*$": "Write a fraction with a point, and a list in [square brackets].",
    r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5.",
    r"\d\s*(\^|\*\*)|\d[²³⁴-⁹]": "Write a power of ten as 1e6.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"\b(None|null)\b": 'Write "none", in quotes.',
    r"=\s*\(": "A list goes in [square brackets].",
    r"^\s*\[\w+\..*([^\w\s.\"\]-]|\w\s+\w|[^\x00-\x7f])": (
        'A label with spaces, signs or letters beyond ASCII needs quotes: [strategies."my label"].'
    ),
    r"=\s*\[?\s*(?!(true|false|inf|nan)\b)[^\W\d]": 'Text needs quotes, as in name = "RES".',
    r"^[^=\[\]]*\w[^=\[\]]*$": "Write key = value, or start a comment with #.",
}


class NotTomlError(ValueError):
    """A text is not TOML. The message gives the line and, if it can be told, the fix."""


def table(text: str) -> dict[str, Any]:
    """The table in `text`. Valid TOML is read exactly as it stands."""
    text = with_plain_line_ends(text)
    mended = _TOKEN.sub(_mended, text)
    try:
        return tomllib.loads(mended)
    except tomllib.TOMLDecodeError as error:
        raise NotTomlError(_explained(str(error), text, mended)) from None


def with_plain_line_ends(text: str) -> str:
    """`text` with the line ends of Unix."""
    return re.sub(r"\r\n?", "\n", text)


def _mended(token: re.Match[str]) -> str:
    """The ASCII that a token stands for. Only look-alikes: 10² must not become 102."""
    match token.lastgroup:
        case "kept" | "unclosed":
            return token[0]
        case "fence":
            return ""
        case "double":
            return f'"{token["double"]}"'
        case "single":
            return f"'{token['single']}'"
    character = token[0]
    if "！" <= character <= "～":  # the full-width forms of an East Asian keyboard
        return unicodedata.normalize("NFKC", character)
    if character in "−–‐‑":
        return "-"
    return {"Zs": " ", "Cf": ""}.get(unicodedata.category(character), character)


def _explained(error: str, text: str, mended: str) -> str:
    place, reason = _PLACE.search(error), _PLACE.sub("", error)
    number = int(place[1]) if place and place[1] else mended.rstrip().count("\n") + 1
    line = mended.split("\n")[number - 1]
    bare = _TOKEN.sub(lambda t: t[0] if not t["kept"] else '""' * (t[0][0] != "#"), line)
    fences = [text.count("\n", 0, fence.end()) + 1 for fence in _FENCE.finditer(text)]
    if fences and not fences[0] <= number <= (fences[1] if fences[1:] else number):
        fix = f"Keep only what is inside the Markdown fence that opens on line {fences[0]}."
    elif reason.startswith("Cannot"):  # declare, overwrite, mutate or redefine
        fix = "This key or table is given twice: keep one, or choose another label."
    elif re.search(r'=\s*"[^"]*\\', line):
        fix = r"Put text with backslashes in single quotes, as in 'C:\data'."
    elif any(token["unclosed"] for token in _TOKEN.finditer(line)):
        fix = "A quote is not closed."
    else:
        fix = next((fix for look, fix in _MISTAKES.items() if re.search(look, bare[:200])), "")
    shown = text.split("\n")[number - 1].strip()
    return f"line {number}, {shown!r:.80}, is not valid TOML. {fix or reason + '.'}"
