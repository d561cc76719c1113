"""One table of a study file as a strategy, or as a problem."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evojax_robust import problems, strategies
from evojax_robust.core.basics import checks, memory, objectives
from evojax_robust.core.spaces.bounds import Box, as_box
from evojax_robust.core.spaces.variables import Choice, Integer, Real
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.problems.problem import Problem
from evojax_robust.studies import source

RUN_KEYS = (
    "trials",
    "seed",
    "generations",
    "evaluations",
    "target",
    "dtype",
    "record",
    "thin",
    "batch_size",
    "maximize",
    "front_size",
    "jit",
    "on_error",
    "memory",
)
_MOST_DIMENSIONS, _MOST_ROTATED, _MOST_LEVELS = 10**7, 10**4, 100

#: Bytes for each coordinate of a problem (its bounds, optimum and steps), and for each entry of a
#: rotation. Making one takes about as much again for a moment, and a rotation three times as much.
_COORDINATE_BYTES, _ENTRY_BYTES = 50, 8

_CHANGES = "bounds", "objectives", "reference", "shift", "rotate", "noise", "input_noise"
_FLAGS = "stochastic", "vectorized"
_PROBLEM_KEYS = "name", *_CHANGES, "settings", "generations", "evaluations"
_VARIABLES = {"real": Real, "integer": Integer, "choice": Choice}


def strategy(label: str, entry: dict[str, Any], folder: Path) -> Strategy[Any]:
    """Build the strategy that a table describes. `folder` is where the study file lies."""
    name = entry.get("name", label)
    if ":" not in str(name):
        kind = _look_up("strategy", name, strategies, strategies.__all__)
    elif not isinstance(kind := _imported(name, folder), type) or not issubclass(kind, Strategy):
        raise ValueError(f"{name} must be a subclass of er.Strategy; it is {kind!r:.60}.")
    require_keys(entry, ("name", *(field.name for field in dataclasses.fields(kind))))
    arguments = {key: value for key, value in entry.items() if key != "name"}
    for field in dataclasses.fields(kind):
        unset = field.default is field.default_factory is dataclasses.MISSING
        if unset and field.name not in arguments:
            raise ValueError(f"{field.name} is missing: add {field.name} = ... to this table.")
    if "strategy" in arguments and issubclass(kind, Wrapper):
        arguments["strategy"] = _inner(arguments["strategy"], folder)
    if issubclass(kind, strategies.Portfolio) and isinstance(arguments["strategies"], list):
        arguments["strategies"] = [_inner(each, folder) for each in arguments["strategies"]]
    return kind(**arguments)


def _inner(given: Any, folder: Path) -> Strategy[Any]:
    """A strategy inside a wrapper or a portfolio, given as a name or as a table."""
    return strategy("", given if isinstance(given, dict) else {"name": given}, folder)


def problem(
    label: str, entry: dict[str, Any], dim: Any, data: Path | None, folder: Path
) -> Problem:
    """Build the problem that a table describes. `dim` is a default, and `data` an override."""
    name, dim = entry.get("name", label), entry.get("dim", dim)
    if ":" in str(name):
        return _changed(_users_own(name, entry, dim, folder), entry)
    build = _look_up("problem", name, problems, builders())
    parameters = inspect.signature(build).parameters
    require_keys(entry, (*parameters, *_PROBLEM_KEYS))
    given = ({"dim": dim} if dim is not None else {}) | entry | ({"data": data} if data else {})
    if "objectives" in entry:  # a builder takes their number, and their names are added later
        given["objectives"] = len(objectives.names(entry["objectives"])) or 1
    for key, parameter in parameters.items():
        if key not in given and parameter.default is parameter.empty:
            raise ValueError(f"{key} is missing: add {key} = ... to this table.")
    return _changed(build(**{key: given[key] for key in parameters if key in given}), entry)


class Footprint(NamedTuple):
    """The memory that the problem of a table will take."""

    dim: int
    held: int  # bytes, for the whole run
    passing: int  # further bytes, while it is made


def footprint(label: str, entry: dict[str, Any], dim: Any) -> Footprint:
    """Check the problem's dimension, without making it. `dim` is a default."""
    dim = 0 if (dim := entry.get("dim", dim)) is None else checks.count("dim", dim)
    if dim > _MOST_DIMENSIONS:
        raise ValueError(f"dim must be at most {_MOST_DIMENSIONS:,}, got {dim}.")
    name = source.in_any_case(str(entry.get("name", label)), ["cec2015"])
    rotated = entry.get("rotate", False) is not False or name == "cec2015"
    if rotated and dim > _MOST_ROTATED:
        raise ValueError(f"dim must be at most {_MOST_ROTATED:,} for a rotated problem, got {dim}.")
    vectors, matrix = _COORDINATE_BYTES * dim, _ENTRY_BYTES * dim**2 * rotated
    return Footprint(dim, vectors + matrix, vectors + 3 * matrix)


def require_room(footprints: list[Footprint]) -> None:
    """Refuse problems that cannot fit together."""
    dims, held, passing = zip(*footprints, strict=True)
    several = len(footprints) > 1
    problems = f"{len(footprints):,} problems" if several else "a problem"
    memory.require(
        sum(held) + max(passing),
        f"Setting up {problems} with dim={max(dims):,}",
        "Lower dim, or split the study." if several else "Lower dim.",
        memory.on_host,
    )


def at_noise_levels(label: str, problem: Problem, entry: dict[str, Any]) -> dict[str, Problem]:
    """By label: the problem alone or, if its table lists levels of `noise`, one at each."""
    levels = entry.get("noise")
    if not isinstance(levels, list):
        return {label: problem}
    for level in levels:
        checks.non_negative("noise", level)
        if not isinstance(level, int | float):
            raise ValueError(f"noise must be a number or a list of numbers, got {levels!r}.")
    labels = [f"{label}, noise {level:g}" for level in levels]
    if not 0 < len(levels) == len(set(labels)) <= _MOST_LEVELS:
        raise ValueError(f"noise must list from 1 to {_MOST_LEVELS} levels, and none twice.")
    return {
        name: problems.noisy(problem, level) for name, level in zip(labels, levels, strict=True)
    }


def builders() -> list[str]:
    """The functions of `problems` that make a problem from plain values."""
    arguments = {n: inspect.signature(getattr(problems, n)).parameters for n in problems.__all__}
    return [name for name, given in arguments.items() if not {"problem", "x", "env"} & set(given)]


def require_keys(table: Any, keys: Iterable[str]) -> None:
    """Require a table with none but the given keys."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of key = value, got {table!r}.")
    for key in table:
        if key in RUN_KEYS and key not in keys:
            raise ValueError(f"{key} belongs to the whole study: move it above the first table.")
        checks.choice("key", key, keys)


def _imported(name: str, folder: Path) -> Any:
    """Import "module:attribute" from the study's folder, the current one, or a package."""
    module, _, attribute = (part.strip() for part in name.partition(":"))
    # They stay on the path, since worker processes must import the module too.
    sys.path[:0] = [
        p for p in dict.fromkeys(map(str, (folder.resolve(), Path.cwd()))) if p not in sys.path
    ]
    try:
        found: Any = importlib.import_module(module.removesuffix(".py"))
    except ModuleNotFoundError as error:
        raise ValueError(
            f"cannot import {module!r} ({error}). Put {module}.py beside the study, or install it."
        ) from error
    for step in attribute.split("."):
        checks.choice(
            f"name in {module}", step, [n for n in dir(found) if n == step or n[0] != "_"]
        )
        found = getattr(found, step)
    return found


def _users_own(name: str, entry: dict[str, Any], dim: Any, folder: Path) -> Problem:
    """A function or a `Problem` of the user's."""
    require_keys(entry, ("dim", "x0", *_FLAGS, *_PROBLEM_KEYS))
    found = _imported(name, folder)
    given = {key: entry[key] for key in ("x0", *_FLAGS) if key in entry}
    if dim is not None and "x0" in given and np.ndim(given["x0"]) == 0:
        given["x0"] = np.full(int(dim), float(given["x0"]))
    problem = dataclasses.replace(found if isinstance(found, Problem) else Problem(found), **given)
    if problem.bounds is None and problem.x0 is None and dim is not None:
        infinite = np.full(int(dim), np.inf)
        return dataclasses.replace(problem, bounds=Box(-infinite, infinite))
    return problem


def _bounds(problem: Problem, given: Any) -> Any:
    """Read `bounds`: a table of variables, a pair for each coordinate, or one pair for all."""
    if isinstance(given, dict):
        return _search_space(given)
    if not isinstance(given, list) or not given:
        raise ValueError("bounds must be one pair for all coordinates, as in [-100, 100].")
    if isinstance(given[0], list):
        return as_box(given)
    if problem.bounds is None and problem.x0 is None:
        raise ValueError("dim is missing: add dim = ..., or give a pair for each coordinate.")
    pair = as_box([given])
    shape = np.shape(as_box(problem.bounds).lower if problem.x0 is None else problem.x0)
    return Box(np.full(shape, pair.lower[0]), np.full(shape, pair.upper[0]))


def _search_space(table: dict[str, Any], path: str = "bounds") -> dict[str, Any]:
    """Each value is a pair, a variable such as { integer = [1, 12] }, or a further table."""
    return {name: _variable(value, f"{path}.{name}") for name, value in table.items()}


def _variable(value: Any, path: str) -> Any:
    if _is_pair(value) and not any(isinstance(side, str) for side in value):
        return value
    if not isinstance(value, dict):
        raise ValueError(
            f"{path} must be a pair such as [0, 1], or {{ real = [1e-6, 1], log = true }}, "
            f"{{ integer = [1, 12] }} or {{ choice = ['a', 'b'] }}; got {value!r:.80}."
        )
    kind = next((key for key in value if key in _VARIABLES), None)
    if kind is None:
        return _search_space(value, path)
    given, options = value[kind], {key: value[key] for key in value if key != kind}
    allowed = (kind, "shape") if kind == "choice" else (kind, "log", "shape")
    try:
        for key in options:
            checks.choice("key", key, allowed)
        if kind == "choice":
            return Choice(given, **options)
        if not _is_pair(given):
            raise ValueError(f"{kind} must be a pair such as [1, 12], got {given!r:.80}.")
        return _VARIABLES[kind](*given, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _with_objectives(problem: Problem, entry: dict[str, Any]) -> Problem:
    """Apply `objectives` and `reference`. A number keeps the names that the problem has."""
    given, own = entry.get("objectives", problem.objectives), len(problem._names)
    count = len(objectives.names(given))
    if own and count != own:
        raise ValueError(f"{problem.name} has {own} objectives, but objectives is {given!r:.80}.")
    if "reference" in entry and not count:
        raise ValueError("reference is for several objectives: add objectives = ..., or drop it.")
    return dataclasses.replace(
        problem,
        objectives=given if isinstance(given, list) or not own else problem.objectives,
        reference=entry.get("reference", problem.reference),
    )


def _changed(problem: Problem, entry: dict[str, Any]) -> Problem:
    if entry.keys() & {"objectives", "reference"}:
        problem = _with_objectives(problem, entry)
    if "bounds" in entry:
        problem = dataclasses.replace(problem, bounds=_bounds(problem, entry["bounds"]))
    for key, move in ("rotate", problems.rotated), ("shift", problems.shifted):
        instance = entry.get(key, False)
        if not isinstance(instance, int):
            raise ValueError(f"{key} must be true, or an integer seed; got {instance!r}.")
        if instance is not False:
            problem = move(problem, seed=0 if instance is True else instance)
    for key, kind in ("input_noise", "input"), ("noise", "additive"):
        if entry.get(key, 0) != 0 and not (key == "noise" and isinstance(entry[key], list)):
            checks.non_negative(key, entry[key])
            problem = problems.noisy(problem, entry[key], kind)
    return problem


def _look_up(kind: str, name: Any, module: Any, names: Iterable[str]) -> Any:
    exact = source.in_any_case(str(name), names)
    checks.choice(kind, exact, names)
    return getattr(module, exact)
