"""From a study file to a checked sweep."""

import codecs
import contextlib
import dataclasses
import tomllib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from evojax_robust.core import checks
from evojax_robust.engine import grid as grids
from evojax_robust.engine.job import Settings
from evojax_robust.engine.stopping import Budget
from evojax_robust.engine.sweep import Sweep
from evojax_robust.studies import parts

FORMAT_VERSION = 1

_SECTIONS = "strategies", "problems", "grid"
_KEYS = (
    "format_version",
    "description",
    "dim",
    "baseline",
    "tolerance",
    "full",
    *_SECTIONS,
    *parts.RUN_KEYS,
)

#: How a problem's name says that it stands in for published data. Its label then says so too.
GENERATED = " (generated)"


class StudyError(ValueError):
    """A study cannot be found, read or run as written; the message says where and why."""


@dataclasses.dataclass(frozen=True)
class Study:
    """A study file, read and checked."""

    name: str
    description: str
    text: str
    sweep: Sweep
    baseline: str | None  # the strategy that the others are tested against
    tolerance: float  # below which that test counts a value as 0


def shipped() -> dict[str, Any]:
    """The files of the studies that come with the package, by name."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}


def read(study: str, data: Path | None = None, full: bool = False) -> Study:
    """Read the TOML file at the path `study`, or the shipped study of that name.

    `data` is passed to the problems that take it, in place of any that the file names. With
    `full`, the keys of the table [full] replace those of the study.
    """
    file = Path(study) if Path(study).is_file() else shipped().get(study.lower())
    if file is None:
        raise StudyError(
            f"{study!r} is neither a file nor a shipped study. {checks.suggest(study, shipped())}"
        )
    with _at(study):
        text = _decode(file.read_bytes())
        table = _with_none(tomllib.loads(text))
        version = checks.count("format_version", table.get("format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise ValueError(
                f"format_version is {version}, and this release reads {FORMAT_VERSION}: "
                "upgrade evojax_robust."
            )
        parts.require_keys(table, _KEYS)
        with _at("[full]"):
            parts.require_keys(table.get("full", {}), parts.RUN_KEYS)
        if full and "full" not in table:
            raise ValueError("there is no table [full], so this is its full size: drop --full.")
        table |= table["full"] if full else {}
        name = Path(file.name).stem + ("-full" if full else "")
        sweep = _sweep(table, Path(study).parent, data)
        baseline, tolerance = table.get("baseline"), table.get("tolerance", 0.0)
        if baseline is not None:
            checks.choice("baseline", baseline, sweep.axes["strategy"].tolist())
            if len(sweep.axes["strategy"]) < 2:
                raise ValueError("baseline needs another strategy to be compared with it.")
        checks.single("tolerance", tolerance)
        checks.non_negative("tolerance", tolerance)
        description = str(table.get("description", ""))
        return Study(name, description, text, sweep, baseline, tolerance)


def _sweep(table: dict[str, Any], folder: Path, data: Path | None) -> Sweep:
    run = {key: table[key] for key in parts.RUN_KEYS if table.get(key) is not None}
    run.setdefault("trials", 1)
    if isinstance(run.get("record"), dict):
        run["record"] = {
            k: None if str(at).lower() == "all" else at for k, at in run["record"].items()
        }
    settings = Settings.checked(**run)

    strategies = {}
    for label, entry in _entries(table, "strategies"):
        with _at(f"[strategies.{label}]"):
            strategies[label] = parts.strategy(label, entry)
    grid = grids.checked(table.get("grid"), strategies.values())
    known = sorted({name for s in strategies.values() for name in grids.hyperparameters(s)})

    problems, overrides, budgets = {}, {}, {}
    for label, entry in _entries(table, "problems"):
        with _at(f"[problems.{label}]"):
            if "data" in entry:
                entry = entry | {"data": folder / Path(entry["data"]).expanduser()}
            problem = parts.problem(label, entry, table.get("dim"), data)
            key = label + GENERATED if problem.name.endswith(GENERATED) else label
            problems[key], overrides[key] = problem, entry.get("settings", {})
            if limits := entry.keys() & {"generations", "evaluations"}:
                own = dict.fromkeys(("generations", "evaluations")) | {k: entry[k] for k in limits}
                budgets[key] = Budget.checked(**own, target=settings.budget.target)
        with _at(f"[problems.{label}.settings]"):
            parts.require_keys(overrides[key], known)
            if both := set(overrides[key]) & set(grid):
                raise ValueError(f"{both.pop()} is in the grid too; set it in one place.")
    return Sweep(strategies, problems, grid, settings, overrides, budgets)


def _entries(table: dict[str, Any], section: str) -> list[tuple[str, dict[str, Any]]]:
    entries = table.get(section)
    if isinstance(entries, list) and all(isinstance(name, str) for name in entries):
        entries = {name: {} for name in entries}
    if not (entries and isinstance(entries, dict)) or not all(
        isinstance(entry, dict) for entry in entries.values()
    ):
        raise ValueError(
            f"{section} must be a list of names, or a table [{section}.LABEL] for each. Keys of "
            "the whole study, such as trials, go above the first table."
        )
    return list(entries.items())


def _with_none(value: Any) -> Any:
    """TOML has no null, so the string "none" stands for it."""
    if isinstance(value, dict):
        return {key: _with_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_none(item) for item in value]
    return None if isinstance(value, str) and value.lower() == "none" else value


def _decode(raw: bytes) -> str:
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8.") from None


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    """Report a mistake in the file together with its place."""
    try:
        yield
    except (TypeError, ValueError, OSError, MemoryError) as error:
        raise StudyError(f"{place}: {error}") from error
