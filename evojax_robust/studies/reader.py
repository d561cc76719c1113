"""From a study file to a checked sweep."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from evojax_robust.core.basics import checks
from evojax_robust.engine.spec import grid as grids
from evojax_robust.engine.spec.budget import Budget
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.sweep import MOST_COMBINATIONS, Sweep
from evojax_robust.studies import parts, source

FORMAT_VERSION = 1

_SECTIONS = "strategies", "problems", "grid"
_KEYS = (
    "format_version",
    "description",
    "dim",
    "objectives",
    "baseline",
    "tolerance",
    "full",
    "workers",
    *_SECTIONS,
    *parts.RUN_KEYS,
)

_MOST_ENTRIES, _MOST_RUNS = 1000, 10**9

#: Ends the name and the label of a problem that is generated, in place of published data.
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
    workers: int  # processes for a plain Python objective


def shipped() -> dict[str, Any]:
    """The files of the studies that come with the package, by name."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}


def read(
    study: str, data: Path | None = None, full: bool = False, changes: Sequence[str] = ()
) -> Study:
    """Read the TOML file at the path `study`, or the shipped study of that name.

    Args:
        study: A path, or a name.
        data: Passed to the problems that take it, in place of any that the file names.
        full: Let the keys of the table [full] replace those of the study.
        changes: Each "key=value", where dots in the key lead into tables.
    """
    file = Path(study) if Path(study).is_file() else shipped().get(study.lower())
    if file is None:
        raise StudyError(
            f"{study!r} is neither a file nor a shipped study. {checks.suggest(study, shipped())}"
        )
    with _at(study):
        text = source.text_of(file)
    with _at(study, text):
        if not (table := source.parsed(text)):
            raise ValueError("the file is empty: a study needs strategies and problems.")
        version = checks.count("format_version", table.get("format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise ValueError(
                f"format_version is {version}, and this release reads {FORMAT_VERSION}: "
                "upgrade evojax_robust."
            )
        with _at("[full]"):
            parts.require_keys(table.get("full", {}), parts.RUN_KEYS)
        if full and "full" not in table:
            raise ValueError("there is no table [full], so this is its full size: drop --full.")
        table |= table["full"] if full else {}
        for section in "strategies", "problems":
            table[section] = _as_tables(table.get(section))
        for change in changes:
            with _at(f"--set {change}"):
                source.change(table, change)
        parts.require_keys(table, _KEYS)

        workers = checks.count("workers", table.get("workers", 1))
        if workers > 1 and table.get("jit", True):
            raise ValueError("workers are for plain Python objectives: set jit = false too.")
        sweep = _sweep(table, Path(study).parent, data)
        labels, tolerance = sweep.axes["strategy"].tolist(), table.get("tolerance", 0.0)
        if (baseline := table.get("baseline")) is not None:
            baseline = source.in_any_case(str(baseline), labels)
            checks.choice("baseline", baseline, labels)
            if len(labels) < 2:
                raise ValueError("baseline needs another strategy to be compared with it.")
        checks.single("tolerance", tolerance)
        checks.non_negative("tolerance", tolerance)
    name = Path(file.name).stem.lstrip(".") or "study"
    text += "".join(f"\n# --set {change}" for change in changes) + ("\n# --full" if full else "")
    description = str(table.get("description", ""))
    return Study(name + "-full" * full, description, text, sweep, baseline, tolerance, workers)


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
            strategies[label] = parts.strategy(label, entry, folder)
    grid = grids.checked(table.get("grid"), strategies.values())
    known = sorted({name for s in strategies.values() for name in grids.hyperparameters(s)})

    footprints = []
    for label, entry in _entries(table, "problems"):
        with _at(f"[problems.{label}]"):
            footprints.append(parts.footprint(label, entry, table.get("dim")))
    parts.require_room(footprints)

    problems, overrides, budgets = {}, {}, {}
    for label, entry in _entries(table, "problems"):
        with _at(f"[problems.{label}]"):
            if "data" in entry:
                entry = entry | {"data": folder / Path(entry["data"]).expanduser()}
            if table.get("objectives") is not None:
                entry = {"objectives": table["objectives"]} | entry
            problem = parts.problem(label, entry, table.get("dim"), data, folder)
            is_unmeasured = problem._names and problem.reference is problem.minimum is None
            if is_unmeasured and "hypervolume" in settings.schedule:
                raise ValueError(
                    "to record hypervolume, add reference = [...] to this table, with the worst "
                    "value of interest in each objective."
                )
            mark = GENERATED if problem.name.endswith(GENERATED) else ""
            for name, variant in parts.at_noise_levels(label, problem, entry).items():
                if (key := name + mark) in problems:
                    raise ValueError(f"the label {key!r} is taken: choose another.")
                problems[key], overrides[key] = variant, entry.get("settings", {})
                if entry.keys() & {"generations", "evaluations"}:
                    own = entry.get("generations"), entry.get("evaluations")
                    budgets[key] = Budget.checked(*own, settings.budget.target)
        with _at(f"[problems.{label}.settings]"):
            parts.require_keys(overrides[key], known)
            if both := set(overrides[key]) & set(grid):
                raise ValueError(f"{both.pop()} is in the grid too; set it in one place.")
    points = min(math.prod(map(len, grid.values())), MOST_COMBINATIONS)  # `Sweep` refuses more
    if len(strategies) * len(problems) * points * (settings.trials or 1) > _MOST_RUNS:
        raise ValueError(f"a study takes at most {_MOST_RUNS:,} trials in all: lower trials.")
    return Sweep(strategies, problems, grid, settings, overrides, budgets)


def _as_tables(entries: Any) -> Any:
    """A name, or a list of names, stands for tables with nothing in them."""
    names = [entries] if isinstance(entries, str) else entries
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return {name: {} for name in names}
    return entries


def _entries(table: dict[str, Any], section: str) -> list[tuple[str, dict[str, Any]]]:
    entries = _as_tables(table.get(section))
    if not (entries and isinstance(entries, dict)) or not all(
        isinstance(entry, dict) for entry in entries.values()
    ):
        raise ValueError(
            f"{section} must be a list of names, or a table [{section}.LABEL] for each. Keys of "
            "the whole study, such as trials, go above the first table."
        )
    if len(entries) > _MOST_ENTRIES:
        raise ValueError(f"a study takes at most {_MOST_ENTRIES:,} {section}: split it.")
    return list(entries.items())


@contextlib.contextmanager
def _at(place: str, text: str = "") -> Iterator[None]:
    """Report a mistake together with its place and, given the file's `text`, its line."""
    try:
        yield
    except (TypeError, ValueError, OSError, OverflowError) as error:
        raise StudyError(f"{place}{source.line_of(str(error), text)}: {error}") from error
