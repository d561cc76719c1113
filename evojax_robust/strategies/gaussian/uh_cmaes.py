"""CMA-ES with uncertainty handling (Hansen et al. 2009, as given in Masutomi 2015, §2.4.1)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.numerics.ranking import by_row
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Traits
from evojax_robust.strategies.gaussian.base import GaussianState, draw
from evojax_robust.strategies.gaussian.cmaes import CMAES

_NUDGE, _PERCENTILE, _GROWTH = 1e-7, 10, 1.5  # ε, 50 θ and α_t


class UHCMAES(CMAES):
    """CMA-ES with uncertainty handling, for noisy objectives (Hansen et al. 2009).

    It observes a few points twice. If their ranks move far it averages more observations of each
    point and, once it may not, widens the distribution instead. It recommends its centre.

    Args:
        max_repeats: t_max, the most observations of one point; None for no limit.
        population, init_step, function_tolerance, step_tolerance: As in `CMAES`.
    """

    max_repeats: ArrayLike | None = dataclasses.field(default=10, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_repeats is not None:
            checks.single("max_repeats", self.max_repeats)
            checks.values("max_repeats", self.max_repeats, lambda t: t >= 1, "1 or more, or None")

    def traits(self) -> Traits:
        return Traits(for_noise=True, repeats=True)

    def start(self, context: Context) -> First:
        first, own = super().start(context)
        again = first[: math.ceil(_second_looks(len(first)))]
        return First(
            jnp.concatenate([first, again]), own._replace(extra=jnp.ones_like(first[0, 0]))
        )

    def propose(self, own: GaussianState, context: Context) -> tuple[Any, GaussianState]:
        points, own = super().propose(own, context)
        rows, (size, dim) = len(context.points), points.shape
        words, rounding = context.stream.words(1, (rows - size, dim), ())
        nudged = own.z[: rows - size] + _NUDGE * draw(context.space, words)
        again = own.learner.normal.points(context.space, nudged)
        wanted = size + jnp.floor(_second_looks(size) + samplers.uniform(rounding))
        repeats = jnp.ceil(own.extra).astype(jnp.int32)
        repeats = jnp.where(indices(rows) < wanted.astype(jnp.int32), repeats, 0)
        return Proposal(jnp.concatenate([points, again]), repeats), own

    def update(self, own: GaussianState, context: Context) -> GaussianState:
        size, dtype = len(own.z), context.cost.dtype
        spare = (0, 2 * size - len(context.cost))
        twice = jnp.pad(context.repeats[size:] > 0, spare)
        old = context.cost[:size]
        new = jnp.where(twice, jnp.pad(context.cost[size:], spare), old)
        cost = jnp.where(ranking.is_finite(old) & ranking.is_finite(new), old / 2 + new / 2, old)

        # Steps 4 and 5: how far ranks moved, against how far pure chance would move them.
        both = ranking.order(jnp.stack([old, new], axis=1).ravel())
        was, now = by_row(indices(2 * size), both).reshape(size, 2).T
        change = (jnp.abs(now - was) - 1).astype(dtype)
        limits = jnp.asarray(_limits(size), dtype)
        allowed = sum(limits[jnp.where(a > b, a - 1, a)] for a, b in ((now, was), (was, now)))
        level = jnp.mean(2 * change - allowed, where=twice)

        # Step 6: rank by both observations.
        change = jnp.where(twice, change, jnp.mean(change, where=twice))
        order = lax.sort((was + now, change, cost, indices(size)), num_keys=3)[-1]
        learner = self._adapted(own.learner, context.space, own.z, cost, order)
        learner = self._refreshed(learner, context.space)

        most = jnp.asarray(2.0**30 / len(context.cost), dtype)  # so that their sum can be counted
        if self.max_repeats is not None:
            most = jnp.minimum(most, jnp.floor(jnp.asarray(self.max_repeats).astype(dtype)))
        widen = jnp.where((level > 0) & (own.extra >= most), 2 / (learner.sizes.dim + 10), 0)
        return own._replace(
            learner=learner._replace(normal=learner.normal.scaled(context.space, 1 + widen)),
            cost=cost,
            extra=jnp.clip(own.extra * _GROWTH ** jnp.sign(level), 1, jnp.maximum(most, 1)),
        )


def _second_looks(size: int) -> float:
    """r_λ λ: how many points are observed again, on average."""
    return max(size / 10, 2)


def _limits(size: int) -> np.ndarray:
    """Δ_θ^lim for each rank, counted from 0."""
    others = np.arange(2 * size - 1)
    return np.array([np.percentile(np.abs(others - rank), _PERCENTILE) for rank in others])
