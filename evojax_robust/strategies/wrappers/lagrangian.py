"""A penalty in two phases: it grows, and then multipliers take over (Kim and Myung 1997).

Fixed schedules for the weights suit one scale of problem and one speed of search. Here the weights
start from the spread of the first population, and then follow the spread of the current one.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import ranking

# Time is counted in units of n + 3 generations, about what a search takes to follow a change.
_FIRST_PHASE = 2.0
_MULTIPLIER_RATE = 1.5

# The growth rate of a weight: when the best member lies beyond the population's reach from the
# constraint; when the penalty makes up most of the spread of the costs; and otherwise.
_STUCK, _HEAVY, _DRIFT = 4.0, -1.0, 0.1


class Lagrangian(NamedTuple):
    """Σ λ c + ω c² / 2 over the constraints c; an inequality is flat once it is slack enough."""

    multiplier: Array  # λ, [constraints]
    weight: Array  # ω, [constraints]
    time: Array

    @classmethod
    def blank(cls, values: Array) -> Self:
        """No penalty yet, for constraint values [rows, constraints]."""
        zeros = jnp.zeros_like(values[0])
        return cls(zeros, zeros, jnp.zeros((), values.dtype))

    def penalty(self, values: Array, is_equality: np.ndarray) -> Array:
        """For each row of constraint values."""
        active = self._active(values, is_equality)
        terms = active * (self.multiplier[None] + self.weight[None] / 2 * active)
        return jnp.sum(jnp.where(jnp.isfinite(active), terms, np.inf), axis=1)

    def penalised(self, cost: Array, values: Array, is_equality: np.ndarray) -> Array:
        """The costs with their `penalty`."""
        return ranking.to_cost(ranking.to_fitness(cost) + self.penalty(values, is_equality))

    def first(self, cost: Array, values: Array) -> Self:
        """With weights that make a typical violation cost as much as the objective varies."""
        weight = _spread(cost[:, None]) / _spread(values) ** 2
        return self._replace(weight=_in_range(jnp.nan_to_num(weight, nan=1)))

    def updated(
        self, cost: Array, values: Array, best: Array, is_equality: np.ndarray, dim: int
    ) -> Self:
        """After a generation with this penalised `cost` and these `values`.

        `best` holds the constraints' values at the best member.
        """
        pace, usable = 1 / (dim + 3), ranking.is_finite(cost)[:, None] & jnp.isfinite(values)
        reach = jnp.mean((values - best[None]) ** 2, axis=0, where=usable)
        active = self._active(best[None], is_equality)[0]
        heavy = self.weight * reach > _spread(cost[:, None]) / 2
        rate = jnp.where(active**2 > reach, _STUCK, jnp.where(heavy, _HEAVY, _DRIFT))
        weight = self.weight * jnp.exp(pace * jnp.where(best >= active, rate, 0))

        step = _MULTIPLIER_RATE * pace * self.weight * active
        step = jnp.where((self.time >= _FIRST_PHASE) & jnp.isfinite(step), step, 0)
        multiplier = jnp.nan_to_num(self.multiplier + step)
        return type(self)(multiplier, _in_range(weight), self.time + pace)

    def _active(self, values: Array, is_equality: np.ndarray) -> Array:
        slack = jnp.where(self.weight > 0, -self.multiplier / self.weight, 0)
        return jnp.maximum(values, jnp.where(is_equality, -np.inf, slack)[None])


def _spread(columns: Array) -> Array:
    """The standard deviation of each column's finite values, or 1 if they have none."""
    spread = jnp.std(columns, axis=0, where=ranking.is_finite(columns))
    return jnp.where((spread > 0) & (spread < np.inf), spread, 1)


def _in_range(weight: Array) -> Array:
    info = np.finfo(weight.dtype)
    return jnp.clip(weight, np.sqrt(info.tiny), np.sqrt(info.max))
