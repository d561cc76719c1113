"""Control parameters that learn from the children who beat their parents."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.kernels import rows, totals
from evojax_robust.core.numerics.random import indices

#: The scale of the Cauchy draw of F, and the standard deviation of the normal draws of CR and AR.
_SPREAD = 0.1

#: L-SHADE's ⊥, which pins a cell's CR at 0 for good: so far below 0 that no draw climbs back.
_TERMINAL = -1.0


class Rule(NamedTuple):
    """How the successes of a generation become the new means of F and CR."""

    history: bool  # overwrite one cell of H in turn; or else blend into a single cell
    weighted: bool  # by improvement
    lehmer_rate: bool  # the Lehmer mean for CR, as always for F; or else the arithmetic one
    terminal: bool = False


RULES = {
    "jade": Rule(history=False, weighted=False, lehmer_rate=False),
    "shade": Rule(history=True, weighted=True, lehmer_rate=False),
    "shade_unweighted": Rule(history=True, weighted=False, lehmer_rate=True),
    "lshade": Rule(history=True, weighted=True, lehmer_rate=True, terminal=True),
}


class Memory(NamedTuple):
    """The means around which one control parameter is drawn."""

    means: Array  # M, float32[H]
    cursor: Array  # k, the cell to write next
    drawn: Array  # each member's value in the current generation, float32[N]

    @classmethod
    def filled(cls, value: ArrayLike, cells: int, members: int) -> Self:
        """Every cell at `value`."""
        value = jnp.asarray(value).astype(jnp.float32)
        return cls(jnp.full(cells, value), jnp.zeros((), jnp.int32), jnp.full(members, value))

    def draw_scale(self, cell: Array, word: Array) -> Self:
        """F: Cauchy, drawn again while it is not positive, and cut at 1 (eq. 2.1, 2.7)."""
        mean = self._means(cell)
        scale = mean + _SPREAD * samplers.cauchy_above(word, -mean / _SPREAD)
        return self._replace(drawn=jnp.clip(scale, 1e-7, 1.0))

    def draw_rate(self, cell: Array, word: Array, spread: float = _SPREAD) -> Self:
        """CR or AR: normal, clipped to [0, 1] (eq. 2.2, 2.8, 4.3)."""
        rate = self._means(cell) + spread * samplers.normal(word)
        return self._replace(drawn=jnp.clip(rate, 0.0, 1.0))

    def learn(
        self, weights: Array, lehmer: bool, rate: Array | float = 1.0, terminal: bool = False
    ) -> Self:
        """Move one cell by `rate` towards the mean of what was drawn; nothing without a weight."""
        total, first, second = totals(weights, weights * self.drawn, weights * self.drawn**2)
        above, below = (second, first) if lehmer else (first, total)
        mean = (1 - rate) * self.means + rate * above / jnp.where(below > 0, below, 1)
        if terminal:
            mean = jnp.where((first == 0) | (self.means == _TERMINAL), _TERMINAL, mean)
        write = (total > 0) & (indices(len(self.means)) == self.cursor)
        cursor = self.cursor + (total > 0).astype(jnp.int32)
        cursor = jnp.where(cursor < len(self.means), cursor, 0)
        return self._replace(means=jnp.where(write, mean, self.means), cursor=cursor)

    def average(self) -> Array:
        """The mean over the cells."""
        return jnp.mean(jnp.maximum(self.means, 0))

    def _means(self, word: Array) -> Array:
        cells = len(self.means)
        return self.means if cells == 1 else rows(self.means, samplers.integer(word, cells))


def improvement_weights(success: Array, parent_cost: Array, cost: Array) -> Array:
    """Weights in proportion to each success's gain, at any scale and with infinite costs."""
    limits = np.finfo(cost.dtype)
    gain = jnp.clip(parent_cost - cost, limits.tiny, limits.max / 16)
    gain = jnp.where(success, gain, 0)
    return (gain / jnp.maximum(jnp.max(gain), limits.tiny)).astype(jnp.float32)
