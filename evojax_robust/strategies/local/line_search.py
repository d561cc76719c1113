"""A search along a line by parabolas, which tries one or several step lengths at once."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.kernels import vector

#: It ends once a parabola promises less than this share of what has been gained.
_ENOUGH = 0.02

#: The most rounds without any gain, and the most in all.
_FRUITLESS_ROUNDS, _ROUNDS = 4, 8


class Line(NamedTuple):
    """The best length so far, between the nearest that have been tried on each side."""

    lengths: Array  # [3]; the last is +inf until a longer step has been worse
    costs: Array  # [3]
    slope: Array  # at length 0
    guess: Array  # the length to try next
    rounds: Array  # int32

    @classmethod
    def start(cls, cost: Array, slope: Array, guess: Array) -> Self:
        """Before any length has been tried."""
        ends = np.array([0, 0, np.inf], slope.dtype)
        return cls(jnp.asarray(ends), ends + cost, slope, guess, jnp.int32(0))

    def trials(self, count: int) -> Array:
        """So many lengths about the guess, further apart the further from it."""
        place = np.arange(count) - (count - 1) // 2
        return self.guess * np.exp(0.2 * place * np.abs(place) ** 0.5).astype(self.guess.dtype)

    def after(self, costs: Array, origin: Array) -> tuple[Self, Array]:
        """With the costs at `trials`; and whether it is over. `origin` is the cost at length 0."""
        lengths = jnp.concatenate([self.lengths, self.trials(len(costs))])
        costs = jnp.concatenate([self.costs, costs])
        best = lax.argmin(costs, 0, np.dtype(np.int32))
        shorter = jnp.where(lengths < lengths[best], -lengths, np.inf)
        longer = jnp.where(lengths > lengths[best], lengths, np.inf)
        left, right = lax.argmin(jnp.stack([shorter, longer]), 1, np.dtype(np.int32))
        is_open = longer[right] == np.inf
        places = vector(left, best, jnp.where(is_open, 2, right))
        lengths, costs = lengths[places], costs[places]
        (a, b, c), (at_a, at_b, at_c) = lengths, costs - origin

        # A parabola through the three or, failing three, through the start with its slope.
        gained = b > 0
        end, at_end = jnp.where(gained, b, c), jnp.where(gained, at_b, at_c)
        bracketed, before = gained & ~is_open, (at_b - at_a) / (b - a)
        bend = jnp.where(
            bracketed,
            ((at_c - at_b) / (c - b) - before) / (c - a),
            (at_end / end - self.slope) / end,
        )
        vertex = jnp.where(bracketed, (a + b - before / bend) / 2, -self.slope / (2 * bend))
        vertex = jnp.where(bend > 0, vertex, np.inf)
        vertex = jnp.where(bend < np.inf, vertex, (b + c) / 10 + 0.8 * b)
        low = jnp.where(gained, a + (b - a) / 10, c / 100)
        high = jnp.where(is_open, 10 * b, c - (c - b) * jnp.where(gained, 0.1, 0.5))
        promise = jnp.where(bend > 0, bend * (vertex - b) ** 2, np.inf)

        rounds = self.rounds + 1
        over = jnp.where(
            gained, (promise < -_ENOUGH * at_b) | (rounds >= _ROUNDS), rounds >= _FRUITLESS_ROUNDS
        )
        return type(self)(lengths, costs, self.slope, jnp.clip(vertex, low, high), rounds), over
