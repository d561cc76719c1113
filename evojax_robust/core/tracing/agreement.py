"""Whether values are those of a traced function, but for rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics.devices import on_host
from evojax_robust.core.tracing.traced import Example, Traced

#: Values agree if they differ by no more than this many roundings...
ROUNDINGS = 100

#: ...or than this many times what rounding the argument does to the traced value...
_SENSITIVITIES = 30

#: ...or than this many times its second differences over short steps. Those show the rounding of
#: large intermediate results, which cancel (Moré and Wild 2011).
_SECOND_DIFFERENCES = 4


def flat(leaves: list[Any]) -> np.ndarray:
    """The leaves of a result as one vector."""
    return np.concatenate([on_host(leaf).astype(float).ravel() for leaf in leaves])


def agrees(traced: Traced, example: Example, got: np.ndarray, part: Any = slice(None)) -> bool:
    """Whether `got` is the flat result of `traced` for `example`, or that `part` of it."""

    def moved(size: float, direction: int) -> np.ndarray:
        return flat(traced.roughly_at(_moved(example, size, direction)))[part]

    expected, rounding = flat(traced.roughly_at(example))[part], traced.rounding
    if is_close(got, expected, rounding):
        return True
    if got.shape != expected.shape:
        return False
    # Cancellation, a jump or chaos may magnify the rounding.
    allowed = ROUNDINGS * rounding * np.nan_to_num(np.abs(expected), posinf=0)
    with np.errstate(all="ignore"):
        for direction, size in enumerate((1, 2, 4, 8) * 4):
            change = distance(moved(size * rounding, direction), expected)
            step = size * np.sqrt(rounding)
            bend = distance(moved(step, direction) + moved(-step, direction), 2 * expected)
            allowed = np.fmax(allowed, np.fmax(_SENSITIVITIES * change, _SECOND_DIFFERENCES * bend))
    return bool(np.all(distance(got, expected) <= allowed))


def is_close(got: np.ndarray, expected: np.ndarray, rounding: float) -> bool:
    """Whether two vectors differ by a few roundings at most."""
    allowed = ROUNDINGS * rounding * np.nan_to_num(np.abs(expected), posinf=0)
    return got.shape == expected.shape and bool(np.all(distance(got, expected) <= allowed))


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """|first - second|: zero where neither is finite, and infinite where only one is."""
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(first) | np.isfinite(second), gap, 0)


def shown(values: np.ndarray) -> str:
    """The first few values, for a message."""
    return ", ".join(f"{value:.15g}" for value in values[:4]) + ", ..." * (len(values) > 4)


def _moved(example: Example, size: float, direction: int) -> Example:
    """`example` with each real number changed by that share, up or down as `direction` picks."""
    random = np.random.default_rng(direction)

    def one(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        leaf = np.asarray(leaf)
        change = size * np.maximum(np.abs(leaf), 1) * random.choice([-1, 1], leaf.shape)
        return np.asarray(leaf + change, leaf.dtype)

    return jax.tree.map(one, example)
