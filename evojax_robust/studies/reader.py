"""From a study file to a checked sweep."""

import codecs
import contextlib
import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from evojax_robust import problems, strategies
from evojax_robust.core import checks
from evojax_robust.core.strategy import Strategy
from evojax_robust.engine.grid import hyperparameters
from evojax_robust.engine.job import Settings
from evojax_robust.engine.sweep import Sweep
from evojax_robust.problems.problem import Problem

FORMAT_VERSION = 1

_RUN_KEYS = "trials", "seed", "generations", "evaluations", "target", "dtype", "record"
_KEYS = "format_version", "description", "dim", "strategies", "problems", "grid", *_RUN_KEYS
_PROBLEM_KEYS = "name", "shift", "rotate", "noise", "input_noise", "settings"


class StudyError(ValueError):
    """A study cannot be found, read or run as written; the message says where and why."""


@dataclasses.dataclass(frozen=True)
class Study:
    """A study file, read and checked."""

    name: str
    description: str
    text: str
    sweep: Sweep


def shipped() -> dict[str, Any]:
    """The files of the studies that come with the package, by name."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}


def read(study: str) -> Study:
    """Read the TOML file at the path `study`, or the shipped study of that name."""
    file = Path(study) if Path(study).is_file() else shipped().get(study.lower())
    if file is None:
        raise StudyError(
            f"{study!r} is neither a file nor a shipped study. {checks.suggest(study, shipped())}"
        )
    with _at(study):
        text = _decode(file.read_bytes())
        table = _with_none(tomllib.loads(text))
        return Study(Path(file.name).stem, str(table.get("description", "")), text, _sweep(table))


def _sweep(table: dict[str, Any]) -> Sweep:
    if (version := table.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version!r}, and this release reads {FORMAT_VERSION}: "
            "upgrade evojax_robust."
        )
    _require_keys(table, _KEYS)
    run = {key: table[key] for key in _RUN_KEYS if table.get(key) is not None}
    run.setdefault("trials", 1)
    if isinstance(run.get("record"), dict):
        run["record"] = {name: None if at == "all" else at for name, at in run["record"].items()}

    chosen, tasks, overrides = {}, {}, {}
    for label, entry in _entries(table, "strategies"):
        with _at(f"[strategies.{label}]"):
            chosen[label] = _strategy(label, entry)
    known = sorted({name for strategy in chosen.values() for name in hyperparameters(strategy)})
    for label, entry in _entries(table, "problems"):
        with _at(f"[problems.{label}]"):
            tasks[label] = _problem(label, entry, table.get("dim"))
        with _at(f"[problems.{label}.settings]"):
            overrides[label] = entry.get("settings", {})
            _require_keys(overrides[label], known)
            if both := set(overrides[label]) & set(table.get("grid", ())):
                raise ValueError(f"{both.pop()} is in the grid too; set it in one place.")
    return Sweep(chosen, tasks, table.get("grid"), Settings.checked(**run), overrides)


def _strategy(label: str, entry: dict[str, Any]) -> Strategy[Any]:
    kind = _look_up("strategy", entry.get("name", label), strategies, strategies.__all__)
    _require_keys(entry, ("name", *hyperparameters(kind)))
    return kind(**{key: value for key, value in entry.items() if key != "name"})


def _problem(label: str, entry: dict[str, Any], dim: Any) -> Problem:
    builders = [n for n in problems.__all__ if "dim" in _parameters(getattr(problems, n))]
    build = _look_up("problem", entry.get("name", label), problems, builders)
    _require_keys(entry, (*_parameters(build), *_PROBLEM_KEYS))
    arguments = {"dim": dim} | {key: entry[key] for key in _parameters(build) if key in entry}
    if arguments["dim"] is None:
        raise ValueError("dim is missing: set it here, or at the top of the file.")
    problem = build(**arguments)
    for key, move in ("rotate", problems.rotated), ("shift", problems.shifted):
        if (instance := entry.get(key, False)) is not False:
            seed = 0 if instance is True else checks.count(f"{key} (true, or a seed)", instance, 0)
            problem = move(problem, seed=seed)
    for key, kind in ("input_noise", "input"), ("noise", "additive"):
        if key in entry:
            checks.non_negative(key, entry[key])
            problem = problems.noisy(problem, entry[key], kind)
    return problem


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


def _look_up(kind: str, name: Any, module: Any, names: Iterable[str]) -> Any:
    exact = {known.lower(): known for known in names}.get(str(name).lower(), name)
    checks.choice(kind, exact, names)
    return getattr(module, exact)


def _parameters(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def _require_keys(table: Any, keys: Iterable[str]) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of key = value, got {table!r}.")
    for key in table:
        if key in _RUN_KEYS and key not in keys:
            raise ValueError(f"{key} belongs to the whole study: move it above the first table.")
        checks.choice("key", key, keys)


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
    except (TypeError, ValueError, OSError) as error:
        raise StudyError(f"{place}: {error}") from error
