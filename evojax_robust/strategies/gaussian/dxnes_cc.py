"""DX-NES for chance constraints: a reconstruction from the summary in Masutomi 2015.

A generation is that of `dxnes_ue.py`, which also trains the model of the feasibility.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import ranking
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.records import Traits
from evojax_robust.strategies.gaussian.base import GaussianState
from evojax_robust.strategies.gaussian.dxnes import Rates
from evojax_robust.strategies.gaussian.dxnes_ue import DXNESUE, Assessment, Models


class DXNESCC(DXNESUE):
    """DX-NES for chance constraints: a reconstruction from the summary in Masutomi 2015.

    It is `DXNESUE` with a second model, of the probability of being feasible. Points expected to
    meet the constraint rank first, by value, and the others by feasibility. It keeps no history.

    Args:
        min_feasibility: α, the probability with which the answer must be feasible.
        population, model_error, init_step, function_tolerance, step_tolerance: As in `DXNESUE`.
    """

    min_feasibility: ArrayLike = dataclasses.field(default=0.7, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("min_feasibility", self.min_feasibility)

    def traits(self) -> Traits:
        return Traits(for_noise=True, min_feasibility=self.min_feasibility)

    def _model_rates(self, rates: Rates) -> Rates:
        # At a constraint the best samples lie in a thin band, which full steps overshoot.
        halved = {name: getattr(rates, name) / 2 for name in ("step", "shape", "brake")}
        return rates._replace(distance=jnp.zeros_like(rates.distance), **halved)

    def _penalty(self, own: GaussianState, space: Space, z: Array) -> None:
        return None  # counted in ranks, it would put infeasible samples ahead of feasible ones

    def _expected(self, models: Models, z: Array, dim: Array) -> Array:
        assert models.feasibility is not None
        return self._preference(ranking.to_cost(models.value(z)), models.feasibility(z))

    def _assess(self, own: GaussianState, space: Space, models: Models) -> Assessment:
        value, feasibility = models.value, models.feasibility
        assert feasibility is not None

        # The value matters only if some points are feasible enough, and the feasibility only as
        # far as it comes near to what is required.
        margin = feasibility.level - jnp.asarray(self.min_feasibility).astype(value.level.dtype)
        outside = margin < -3 * jnp.sqrt(feasibility.signal)
        known = self._is_known(value, value.signal) | outside
        known &= self._is_known(feasibility, feasibility.signal + jnp.maximum(margin, 0) ** 2)
        noisy, blind = value.is_noisy | feasibility.is_noisy, outside & (feasibility.signal == 0)
        lost, never = jnp.where(outside, feasibility.is_lost, value.is_lost), jnp.zeros((), bool)
        return Assessment(noisy, (~noisy | known) & ~blind, sloped=never, lost=lost, braked=never)
