"""Reading a study file into a dict, tolerating its encoding and the way values were typed."""

import codecs
import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from evojax_robust.core.basics import checks
from evojax_robust.studies import syntax

MOST_BYTES = 1 << 20

#: Under these keys a string is text, whatever it looks like.
_TEXT = "description", "name", "baseline", "data"
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WORDS = {"none": None, "true": True, "false": False}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_of(file: Any) -> str:
    """The content of a file in UTF-8, or in the encoding that its first bytes show."""
    with file.open("rb") as stream:
        raw = stream.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise ValueError(f"a study file may have at most {MOST_BYTES:,} bytes; is this one?")
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8.") from None


def parsed(text: str) -> dict[str, Any]:
    """The table in `text`, with quoted numbers, truth values and "none" converted."""
    try:
        return _meant(syntax.table(text))
    except RecursionError:
        raise ValueError("its tables or lists are nested too deeply.") from None


def change(table: dict[str, Any], assignment: str) -> None:
    """Apply "key=value". The key is TOML's; so is the value, or else it is a string."""
    key, equals, value = assignment.partition("=")
    try:
        path, node = [], syntax.table(f"{key} = 0")
    except syntax.NotTomlError:
        equals = ""
    if not equals:
        raise ValueError("write it as key=value, as in trials=10 or strategies.RES.max_step=3.")
    while isinstance(node, dict):
        ((step, node),) = node.items()
        path.append(step)
    *parents, last = path
    for depth, step in enumerate(parents):
        step = in_any_case(step, table)
        if depth == 1 and path[0] in ("strategies", "problems"):
            checks.choice(f"label in {path[0]}", step, table)
        if step == "strategy" and isinstance(table.get(step), str):
            table[step] = {"name": table[step]}
        table = table.setdefault(step, {})
        if not isinstance(table, dict):
            raise ValueError(f"{step} is not a table, so it has no keys.")
    try:
        table[last] = parsed(f"{json.dumps(last, ensure_ascii=False)} = {value}")[last]
    except syntax.NotTomlError:
        table[last] = _meant(value.strip(), last)


def in_any_case(name: str, known: Iterable[str]) -> str:
    """The known name that matches `name`, ignoring case and Unicode form; or else `name`."""
    known = list(known)
    return name if name in known else next((k for k in known if _folded(k) == _folded(name)), name)


def line_of(message: str, text: str) -> str:
    """The line, as in ", line 7", of the key or name that `message` calls unknown; or nothing."""
    unknown = re.search(r"(?:Unknown [\w ]+|grid names) '([^']+)'", message)
    if not unknown or message.startswith("--set"):
        return ""
    text = syntax.with_plain_line_ends(text)
    section = re.match(r"\[\w+\.(.+?)(?:\.settings)?\]: ", message)
    header = section and re.search(
        rf"^\s*\[?[\w.]*[\"']?{re.escape(section[1])}\b", text, re.MULTILINE
    )
    pattern = re.compile(rf"^[^#\n]*?(?<![\w-]){re.escape(unknown[1])}(?![\w-])", re.MULTILINE)
    found = pattern.search(text, header.start() if header else 0)
    return f", line {1 + text.count(chr(10), 0, found.end())}" if found else ""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _meant(value: Any, key: str = "") -> Any:
    """Convert quoted numbers and truth values, and "none", which stands in for a null in TOML."""
    if isinstance(value, dict):
        return {name: _meant(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_meant(item) for item in value]
    if not isinstance(value, str) or key in _TEXT:
        return value
    word = value.strip().lower()
    if _NUMBER.fullmatch(word):
        return float(word) if set(word) & set(".e") else int(word)
    return _WORDS.get(word, value)
