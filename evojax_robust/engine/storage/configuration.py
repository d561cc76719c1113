"""What decides a run's results, as plain values: to be stored, and compared on resuming."""

import dataclasses
import functools
import hashlib
import math
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from evojax_robust.core import samplers
from evojax_robust.core.random import Random
from evojax_robust.engine.job import Job, Task

#: At how many points a traced objective is evaluated, to be known again.
_PROBES = 8
_SHORT = 8  # an array of up to this many values is written out

_NAMES = {"probes": "the objective's values"}


def describe(jobs: Mapping[str, Job], axes: Mapping[str, Any]) -> dict[str, Any]:
    """The configuration of labelled jobs. The number of trials is no part of it."""
    settings, tasks = next(iter(jobs.values())).settings, {}
    shared = {
        "seed": list(settings.seed),
        "maximize": bool(settings.maximize),
        "jit": bool(settings.jit),
        "record": dict(settings.schedule),
        "thin": settings.thin,
        **{f"the labels of {name}": values for name, values in axes.items()},
    }
    for job in jobs.values():
        if id(job.task) not in tasks:
            tasks[id(job.task)] = _task(job.task, settings.jit)
    own = {
        label: {"strategy": job.described, **vars(job.settings.budget), **tasks[id(job.task)]}
        for label, job in jobs.items()
    }
    return _plain(shared | {"runs": own})


def difference(stored: Any, wanted: Any, path: tuple[str, ...] = ()) -> str | None:
    """The first way in which two configurations differ, in words.

    A field that only `wanted` has is one that a later release added, and is passed over.
    """
    if isinstance(stored, dict) and isinstance(wanted, dict):
        if path != ("record",) or set(stored) == set(wanted):
            found = (difference(v, wanted.get(k), (*path, k)) for k, v in stored.items())
            return next(filter(None, found), None)
        stored, wanted = sorted(stored), sorted(wanted)
    elif path[-1] == "probes" and np.shape(stored) == np.shape(wanted):
        # Another machine or another JAX may round otherwise.
        if np.allclose(
            np.array(stored, float), np.array(wanted, float), rtol=1e-5, atol=0, equal_nan=True
        ):
            return None
    elif stored == wanted:
        return None
    label, keys = (path[1], path[2:]) if path[0] == "runs" else ("", path)
    name = ".".join(_NAMES.get(key, key) for key in keys) + (f" of {label}" if label else "")
    return f"{name} was {stored!r:.90}, and is now {wanted!r:.90}"


def names(stored: dict[str, Any], strategy: Any) -> bool:
    """Whether a stored configuration has a run of this strategy."""
    kept = (run["strategy"] for run in stored["runs"].values())
    return any(difference(one, _plain(strategy), ("strategy",)) is None for one in kept)


def _task(task: Task, jit: bool) -> dict[str, Any]:
    problem, space, layout = task.objective.problem, task.space, task.space.layout
    return {
        "dtype": str(layout.dtype),
        "shapes": [leaf.shape for leaf in layout.searched],
        "bounds": {"lower": space.lower, "upper": space.upper},
        "x0": {"points": task.given.points, "fitness": task.given.cost},
        "stochastic": problem.stochastic,
        "common_noise": problem.common_noise,
        **({"probes": _probes(task)} if jit else {"objective": problem.name}),
    }


def _probes(task: Task) -> list[float]:
    """The objective at fixed points: it is known by what it computes, which outlasts its code."""
    objective, space = task.objective.independent(), task.space

    def values() -> jax.Array:
        random = Random(np.array([1, 2], np.uint32), np.uint32(0))  # type: ignore[arg-type]
        (words,) = random.words(0, (_PROBES, space.layout.size))
        points = space.anywhere(words)
        if task.given.points is not None:
            near = task.given.points[:1] + space.step[None] * samplers.normal(words).astype(
                points.dtype
            )
            points = space.clip(near)
        once = jax.numpy.ones(_PROBES, np.int32)
        return objective.observe(space.layout, points, once, random, objective.level).fitness

    with jax.enable_x64(task.x64):
        return np.asarray(jax.jit(values)()).tolist()


def _plain(value: Any) -> Any:
    """`value` in the types of JSON."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"class": type(value).__name__} | _plain(vars(value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if callable(value) or hasattr(value, "update"):  # a function, or an optax optimiser
        return f"a function of {sorted(set(_constants(value, 6)))}".removesuffix(" of []")
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | bool | int):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return type(value).__name__
    if array.size > _SHORT:
        digest = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:16]
        return f"{array.size} values from {array.min():g} to {array.max():g}, digest {digest}"
    item = array.tolist()
    if isinstance(item, float) and not math.isfinite(item):
        return str(item)
    return _plain(item) if isinstance(item, list) else item


def _constants(value: Any, depth: int) -> Iterator[float]:
    """The numbers written into a function or closed over by it, such as a learning rate."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        if math.isfinite(value):
            yield float(value)
    elif depth:
        inner: Any = value if isinstance(value, tuple) else ()
        if isinstance(value, functools.partial):
            inner = getattr(value.func, "fun", value.func), *value.args, *value.keywords.values()
        elif isinstance(value, types.FunctionType):
            library = (value.__module__ or "").startswith(("optax", "evojax_robust", "jax"))
            cells = [_content(cell) for cell in value.__closure__ or ()]
            inner = *cells, *(() if library else value.__code__.co_consts)
        for item in inner:
            yield from _constants(item, depth - 1)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a name that the enclosing function never bound
        return None
