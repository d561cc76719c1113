"""How much the members of a population differ: in position, in fitness and in step size."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.diagnostics.points import as_mask, as_points, deviations, extent, per_member


class Diversity(NamedTuple):
    """Two standard deviations over the members."""

    space: Array  # r_s, eq. 3.1: of their distances from the centroid
    fitness: Array  # r_f, eq. 3.2: of their fitness, where that is finite


def diversity(
    points: ArrayLike, fitness: ArrayLike, *, where: ArrayLike | None = None
) -> Diversity:
    """The diversity indices r_s and r_f (Yamamura 2016, §3.2) of `points` [members, n].

    `where` is an optional boolean mask of the members to include.
    """
    x = as_points(points)
    mask, values = as_mask(where, x)[0], per_member("fitness", fitness, x).astype(x.dtype)
    centred = deviations(x, mask)
    unit = extent(centred)
    distances = unit[0] * jnp.linalg.norm(centred / unit, axis=1)
    return Diversity(_deviation(distances, mask), _deviation(values, mask & jnp.isfinite(values)))


def _deviation(values: Array, mask: Array) -> Array:
    centred = deviations(values[:, None], mask)
    unit, count = extent(centred), jnp.maximum(jnp.sum(mask), 1).astype(values.dtype)
    return unit[0, 0] * jnp.sqrt(jnp.sum((centred / unit) ** 2) / count)


class StepSizeStatistics(NamedTuple):
    """Step sizes span many orders of magnitude, so they are summarised on a log scale."""

    mean: Array  # geometric
    minimum: Array
    maximum: Array
    spread: Array  # the standard deviation of their log₁₀


def step_size_statistics(step_sizes: ArrayLike) -> StepSizeStatistics:
    """The geometric mean, extremes and log-scale spread of step sizes, over all axes."""
    steps = jnp.asarray(step_sizes) * 1.0
    logs = jnp.log10(jnp.maximum(steps, np.finfo(steps.dtype).tiny))
    return StepSizeStatistics(10 ** jnp.mean(logs), steps.min(), steps.max(), jnp.std(logs))
