"""Points with their costs."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics.kernels import rows


class Scored(NamedTuple):
    """A population. A row that is empty has the cost of NaN."""

    x: Array  # [N, n]
    cost: Array  # [N]

    @classmethod
    def unscored(cls, x: Array) -> Self:
        """Points that have not been evaluated."""
        return cls(x, jnp.full(len(x), np.inf, x.dtype))

    def at(self, index: Array) -> Self:
        """Those that `index` lists."""
        return type(self)(rows(self.x, index), rows(self.cost, index))

    def overwritten(self, where: Array, x: Array, cost: Array) -> Self:
        """With these points and costs in some of the rows."""
        return type(self)(jnp.where(where[:, None], x, self.x), jnp.where(where, cost, self.cost))
