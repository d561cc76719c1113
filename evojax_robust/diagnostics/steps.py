"""Summaries of a population's step sizes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class StepSizeStatistics(NamedTuple):
    """Step sizes span many orders of magnitude, so they are summarised on a log scale."""

    mean: Array  # geometric
    minimum: Array
    maximum: Array
    spread: Array  # the standard deviation of their log₁₀


def step_size_statistics(step_sizes: ArrayLike) -> StepSizeStatistics:
    """Summarise an array of step sizes over all its axes."""
    steps = jnp.asarray(step_sizes) * 1.0
    logs = jnp.log10(jnp.maximum(steps, np.finfo(steps.dtype).tiny))
    return StepSizeStatistics(10 ** jnp.mean(logs), steps.min(), steps.max(), jnp.std(logs))
