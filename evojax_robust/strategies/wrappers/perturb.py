"""Evaluate f(x + Δ) and leave x alone: robust solution searching (Tsutsui and Ghosh 1997)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import WRAPPER, Random
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.state import State, Told, Traits
from evojax_robust.strategies.wrappers.base import Wrapper


class PerturbState(NamedTuple):
    """The wrapped search, and the observations so far of the rows that it has asked for."""

    inner: State[Any]
    rounds: Array  # int32
    total: Array  # [rows], the sum of the feasible observations' costs
    hits: Array  # [rows], their number


class Perturb(Wrapper):
    """Seek an optimum that tolerates errors in the solution, by observing each point with one.

    This is the robust solution searching scheme of Tsutsui and Ghosh (1997).
    The strategy then follows the mean of f(x + Δ) for a normal Δ, in which sharp optima are
    flattened. A strategy that keeps its parents also keeps their lucky draws, so prefer one that
    does not. It recommends the centre.

    Args:
        strategy: Any strategy. Each repeat that it asks for is a further ask, with a new Δ.
        sigma: The standard deviation of Δ: a number, a vector or a pytree, with 0 for a coordinate
            that is exact. `diagnostics.sigma_for_reduction` helps to choose it.
    """

    sigma: PyTree

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.non_negative("sigma", self.sigma)

    def _check(self, space: Space) -> None:
        super()._check(space)
        space.layout.spread("sigma", self.sigma)

    def _traits(self) -> Traits:
        inner = super()._traits()
        return inner._replace(for_noise=True, adds_noise=True, repeats=False, first_repeats=1)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, PerturbState]:
        inner = self.strategy._flat_init(random, space, start)
        return inner._points, _unobserved(inner)

    def _ask(self, state: State[PerturbState]) -> State[PerturbState]:
        search, space = state.search, state.space
        inner = lax.cond(search.rounds == 0, self.strategy._flat_ask, lambda s: s, search.inner)
        words = state.random.words(WRAPPER + 2, inner.asked.shape)[0]
        error = space.spread("sigma", self.sigma)[None] * samplers.normal(words).astype(
            space.step.dtype
        )
        return state.replace(
            asked=space.clip(inner._points + error),
            repeats=(search.rounds < inner.repeats).astype(jnp.int32),
            search=search._replace(inner=inner),
        )

    def _tell(self, state: State[PerturbState], told: Told) -> PerturbState:
        inner, rounds, total, hits = state.search
        share = jnp.ones_like(hits) if told.feasible is None else told.feasible
        share = jnp.where(state.repeats > 0, share, 0)
        added = ranking.to_fitness(total) + jnp.where(share > 0, ranking.to_fitness(told.value), 0)
        search = PerturbState(inner, rounds + 1, ranking.to_cost(added), hits + share)

        def finish() -> PerturbState:
            mean = jnp.where(search.hits > 0, added / jnp.ceil(search.hits), jnp.inf)
            feasible = search.hits / jnp.maximum(inner.repeats, 1).astype(hits.dtype)
            flags = None if told.feasible is None else feasible
            return _unobserved(self.strategy._flat_tell(inner, mean, flags))

        return lax.cond(search.rounds >= inner.repeats.max(), finish, lambda: search)

    def _settled(self, state: State[PerturbState]) -> Array:
        return super()._settled(state) & (state.search.rounds == 0)


def _unobserved(inner: State[Any]) -> PerturbState:
    zeros = jnp.zeros(len(inner.asked), inner.asked.dtype)
    return PerturbState(inner, jnp.int32(0), zeros, zeros)
