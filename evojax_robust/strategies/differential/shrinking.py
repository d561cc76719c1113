"""A population that falls linearly with the evaluations spent (Tanabe and Fukunaga 2014)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.records import Task

#: The usual budget, for each coordinate.
_EVALUATIONS_PER_COORDINATE = 10_000


def horizon(first: int, last: int, task: Task) -> float | None:
    """The evaluations that the budget allows, while the size falls from `first` to `last`."""
    if task.generations is None and task.evaluations is None:
        return None
    mean_size = (first - last) / math.log(first / last) if first > last else first
    return min(task.evaluations or math.inf, (task.generations or math.inf) * mean_size)


def size(first: int, last: int, spent: Array, horizon: ArrayLike | None, space: Space) -> Array:
    """The size, not yet rounded, once so many evaluations have been `spent`."""
    if horizon is None:
        horizon = float(_EVALUATIONS_PER_COORDINATE * space.layout.size)
    share = jnp.minimum(spent.astype(float) / jnp.asarray(horizon).astype(float), 1)
    return first - (first - last) * share
