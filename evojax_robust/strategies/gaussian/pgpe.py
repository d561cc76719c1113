"""Parameter-exploring policy gradients (Sehnke et al. 2010). The mean moves as in `open_es.py`."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.strategies.gaussian.open_es import OpenES

#: The most by which PGPE changes a standard deviation in one generation.
_MOST_CHANGE = 0.2


class PGPE(OpenES):
    """Parameter-exploring policy gradients (Sehnke et al. 2010).

    It is `OpenES`, and also learns a standard deviation for each coordinate.

    Args:
        step_learning_rate: For each coordinate's deviation, which changes by at most a fifth in a
            generation.
        population, learning_rate, optimizer, step_decay, init_step: As in `OpenES`.
    """

    step_learning_rate: ArrayLike = dataclasses.field(default=0.1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("step_learning_rate", self.step_learning_rate)

    def _growth(self, count: Array, bend: Array) -> Array:
        change = jnp.asarray(self.step_learning_rate).astype(bend.dtype) * bend
        return super()._growth(count, bend) * (1 - jnp.clip(change, -_MOST_CHANGE, _MOST_CHANGE))
