"""One table of a study file as a strategy, or as a problem."""

import dataclasses
import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evojax_robust import problems, strategies
from evojax_robust.core import checks
from evojax_robust.core.bounds import as_box
from evojax_robust.core.strategy import Strategy
from evojax_robust.problems.problem import Problem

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
)
_CHANGES = "bounds", "shift", "rotate", "noise", "input_noise"
_PROBLEM_KEYS = "name", *_CHANGES, "settings", "generations", "evaluations"


def strategy(label: str, entry: dict[str, Any]) -> Strategy[Any]:
    """The strategy of a table; the `strategy` of a wrapper is a name or a table in turn."""
    kind = _look_up("strategy", entry.get("name", label), strategies, strategies.__all__)
    require_keys(entry, ("name", *(field.name for field in dataclasses.fields(kind))))
    arguments = {key: value for key, value in entry.items() if key != "name"}
    for field in dataclasses.fields(kind):
        unset = field.default is field.default_factory is dataclasses.MISSING
        if unset and field.name not in arguments:
            raise ValueError(f"{field.name} is missing: add {field.name} = ... to this table.")
    if "strategy" in arguments:
        inner = arguments["strategy"]
        arguments["strategy"] = strategy("", inner if isinstance(inner, dict) else {"name": inner})
    return kind(**arguments)


def problem(label: str, entry: dict[str, Any], dim: Any, data: Path | None) -> Problem:
    """The problem of a table. `dim` is a default for it, and `data` replaces its own."""
    signatures = {n: inspect.signature(getattr(problems, n)).parameters for n in problems.__all__}
    builders = [
        name for name, given in signatures.items() if not {"problem", "x", "env"} & set(given)
    ]
    build = _look_up("problem", entry.get("name", label), problems, builders)
    parameters = signatures[build.__name__]
    require_keys(entry, (*parameters, *_PROBLEM_KEYS))
    given = ({"dim": dim} if dim is not None else {}) | entry | ({"data": data} if data else {})
    for name, parameter in parameters.items():
        if name not in given and parameter.default is parameter.empty:
            raise ValueError(f"{name} is missing: add {name} = ... to this table.")
    return _changed(build(**{name: given[name] for name in parameters if name in given}), entry)


def require_keys(table: Any, keys: Iterable[str]) -> None:
    """Require a table with none but the given keys."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table of key = value, got {table!r}.")
    for key in table:
        if key in RUN_KEYS and key not in keys:
            raise ValueError(f"{key} belongs to the whole study: move it above the first table.")
        checks.choice("key", key, keys)


def _changed(problem: Problem, entry: dict[str, Any]) -> Problem:
    if "bounds" in entry:
        if not isinstance(entry["bounds"], list) or len(entry["bounds"]) != 2:
            raise ValueError("bounds must be one pair for all coordinates, as in [-100, 100].")
        problem = dataclasses.replace(
            problem, bounds=as_box([entry["bounds"]] * len(problem.bounds.lower))
        )
    for key, move in ("rotate", problems.rotated), ("shift", problems.shifted):
        instance = entry.get(key, False)
        if not isinstance(instance, int):
            raise ValueError(f"{key} must be true, or an integer seed; got {instance!r}.")
        if instance is not False:
            problem = move(problem, seed=0 if instance is True else instance)
    for key, kind in ("input_noise", "input"), ("noise", "additive"):
        if entry.get(key, 0) != 0:
            checks.non_negative(key, entry[key])
            problem = problems.noisy(problem, entry[key], kind)
    return problem


def _look_up(kind: str, name: Any, module: Any, names: Iterable[str]) -> Any:
    exact = {known.lower(): known for known in names}.get(str(name).lower(), name)
    checks.choice(kind, exact, names)
    return getattr(module, exact)
