"""How stores without fingerprints, those of the first release, know the user's functions.

They hold the objective's values at some random points, and the numbers that a strategy's functions
close over. Nothing here may change, or those stores would be refused.
"""

import contextlib
import functools
import math
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.strategy.lazy import by_row
from evojax_robust.core.tracing import agreement
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.storage.fingerprints import OTHER_VERSIONS_ERROR

_PROBES = 8

#: The relative error allowed where the points are exact and the libraries the same.
_EXACT_POINTS_ERROR = 1e-9


def difference(stored: list[Any], traced: TracedProblem, same_versions: bool) -> str | None:
    """How the objective differs from the `stored` probes; None if it does not."""
    assert traced.objective.traced is not None
    before, now = np.array(stored, float), _values(traced)
    size, finite = np.nan_to_num(np.abs(before), posinf=0), before[np.isfinite(before)]
    # Against the spread, so that a large offset hides nothing.
    scale = np.minimum(size, np.ptp(finite)) if len(finite) > 1 else size
    rounding = max(traced.objective.traced.rounding, float(np.finfo(traced.space.layout.dtype).eps))
    is_exact = same_versions and traced.given.points is None and rounding < _EXACT_POINTS_ERROR
    error = _EXACT_POINTS_ERROR if is_exact else OTHER_VERSIONS_ERROR
    if np.all(
        agreement.distance(before, now) <= error * scale + agreement.ROUNDINGS * rounding * size
    ):
        return None
    return f"values were {agreement.shown(before)}, and are now {agreement.shown(now)}"


def function_text(function: Any) -> str:
    """What stands for a function or a class among a strategy's hyperparameters."""
    return f"a function of {sorted(set(_constants(function, 6)))}".removesuffix(" of []")


def _values(traced: TracedProblem) -> np.ndarray:
    objective, space, start = traced.objective.independent(), traced.space, traced.given.points

    def values() -> jax.Array:
        random = Random(np.array([1, 2], np.uint32), np.uint32(0))  # type: ignore[arg-type]
        (words,) = random.words(0, (_PROBES, space.layout.size))
        if start is None:
            points = space.anywhere(words)
        else:
            offsets = _step(traced)[None] * samplers.normal(words).astype(start.dtype)
            points = space.clip(start[:1] + offsets)
        once = jnp.ones(_PROBES, np.int32)
        return objective.observe(
            space.layout, by_row(space, points), once, random, objective.level
        ).fitness

    with jax.enable_x64(traced.x64):
        return np.asarray(jax.jit(values)(), float)


def _step(traced: TracedProblem) -> np.ndarray:
    """A tenth of the box's width or, where a side is open, of max(|x0|, 1)."""
    layout = traced.space.layout
    lower, upper, start = (
        np.asarray(a) for a in (traced.space.lower, traced.space.upper, traced.given.points)
    )
    largest = layout.round_like_leaves(np.full(layout.size, np.finfo(float).max), -np.inf)
    tenth = 0.1 * upper.astype(float) - 0.1 * lower.astype(float)
    is_open = (lower == -largest) | (upper == largest) | (tenth == 0)
    is_open |= tenth >= np.sqrt(np.finfo(layout.dtype).max)
    step = np.where(is_open, 0.1 * np.maximum(np.abs(start).max(axis=0), 1.0), tenth)
    return step.astype(layout.dtype)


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
            inner = [] if library else [*value.__code__.co_consts]
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # a name that was never bound
                    inner.append(cell.cell_contents)
        for item in inner:
            yield from _constants(item, depth - 1)
