"""What points that are evaluated twice show about the noise."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import ranking

#: A pair *differs* if it is this many of its generation's standard deviations apart. Noise matters
#: if more than the second share of pairs do. Of pure normal noise, 83% would.
_GAP, _MATTERS = 0.3, 0.55

#: How much of what it knows outlives one more pair: of the noise, and of outliers, which are rarer.
_RETENTION, _OUTLIER_RETENTION = 0.9, 0.995

#: An outlier lies so many interquartile ranges beyond a quartile (Tukey 1977).
_FENCE = 3


class NoiseMeter(NamedTuple):
    """Running averages over the pairs."""

    differing: Array  # the share that do
    outliers: Array  # [3], how many had one low outlier, one high outlier, and two low ones

    @classmethod
    def start(cls, dtype: np.dtype) -> Self:
        """Before any pair."""
        return cls(jnp.zeros((), dtype), jnp.zeros(3, dtype))

    @property
    def is_noisy(self) -> Array:
        """Whether noise disturbs the ranks much."""
        return self.differing > _MATTERS

    def after(self, cost: Array, size: Array, pairs: Array) -> tuple[Self, Array, Array, Array]:
        """With the first `size` costs of a generation, and `pairs` [2, k]. Padding is +inf.

        It also gives the costs to rank by, their median, and their standard deviation. If outliers
        come on both sides and do not repeat, a low one is a fault of measurement, and is ranked in
        the middle. Otherwise it may be a real find, or a rare success.
        """
        places = size // 6, size // 4, size // 2, 3 * size // 4
        sixth, low, median, high = ranking.at_places(
            ranking.comparable(cost), ranking.order(cost), *places
        )
        deviation, reach = median - sixth, jnp.where(high > low, _FENCE * (high - low), np.inf)
        counts = jnp.all(ranking.is_finite(pairs), axis=0) & (median < np.inf)
        count = jnp.sum(counts, dtype=cost.dtype)
        differs = jnp.sum(
            counts & (jnp.abs(pairs[0] - pairs[1]) > _GAP * deviation), dtype=cost.dtype
        )
        weight = (1 - _RETENTION**count) / jnp.maximum(count, 1)
        differing = self.differing + weight * (differs - count * self.differing)

        below, above = pairs < low - reach, pairs > high + reach
        kinds = jnp.stack([below[0] != below[1], above[0] != above[1], below[0] & below[1]])
        outliers = _OUTLIER_RETENTION**count * self.outliers
        outliers += jnp.sum(kinds & counts[None], axis=1, dtype=cost.dtype)
        is_faulty = (jnp.min(outliers[:2]) > outliers[2] + 0.5) & (cost < low - reach)
        return (
            type(self)(differing, outliers),
            jnp.where(is_faulty, median, cost),
            median,
            deviation,
        )
