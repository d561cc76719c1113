"""The separable natural evolution strategy (Schaul, Glasmachers and Schmidhuber 2011)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics.ranking import by_row
from evojax_robust.core.spaces.space import Space
from evojax_robust.strategies.gaussian.base import Learner, Sizes
from evojax_robust.strategies.gaussian.dxnes import rank_shares
from evojax_robust.strategies.gaussian.normal import Normal
from evojax_robust.strategies.gaussian.streamed import Streamed


class SNES(Streamed):
    """The separable natural evolution strategy (Schaul, Glasmachers and Schmidhuber 2011).

    It adapts a standard deviation for each coordinate, in linear time and memory. The arguments are
    those of `CMAES`.
    """

    def _rates(
        self, space: Space, sizes: Sizes, normal: Normal
    ) -> tuple[tuple[Array, Array], None]:
        shares, even = rank_shares(sizes)
        return (shares - even, (3 + jnp.log(sizes.dim)) / (5 * jnp.sqrt(sizes.dim))), None

    def _adapt(self, learner: Learner, space: Space, z: Any, cost: Array, order: Array) -> Learner:
        normal, (utilities, rate) = learner.normal, learner.rates
        # The natural gradients: Σ u z for the mean, and Σ u (z² - 1) for the standard deviations.
        # The utilities u sum to 0, so the 1 drops out.
        weights = by_row(utilities, order)
        step, bend = self._sums(space, z, weights, weights)
        # m ← m + σ ∇m, and σ ← σ exp(η_σ ∇σ / 2).
        return learner._replace(normal=normal.moved(step).scaled(space, jnp.exp(rate / 2 * bend)))
