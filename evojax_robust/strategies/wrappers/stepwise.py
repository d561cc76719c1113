"""A gene that counts something, such as hidden units (Matsumura 2002, §6.4)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import WRAPPER, Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Strategy, require_population
from evojax_robust.core.strategy.state import Answer, State, Told
from evojax_robust.strategies.wrappers.base import Wrapper, WrapperState


class Stepwise(Wrapper):
    """Make the last coordinate a count, which a child inherits and now and then changes by one.

    Matsumura (2002) evolves the number of hidden units of a network in this way.
    The count starts from that of `x0` or, without one, from its lower bound.

    Args:
        strategy: A strategy that keeps a population: of the ES, DE or GA families.
        p_step: The probability that a child's count is one more or one less than its parent's.
    """

    strategy: Strategy[Any]
    p_step: ArrayLike = dataclasses.field(default=0.1, kw_only=True)

    def __post_init__(self) -> None:
        require_population(self.strategy)
        checks.probability("p_step", self.p_step)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, WrapperState]:
        inner = self.strategy._flat_init(random, space, start)
        if start.cost is not None:
            return inner.asked, WrapperState(inner)
        counts = space.lower[-1:] if start.points is None else start.points[:, -1]

        def counted(x: Array) -> Array:
            return _with_counts(space, x, jnp.resize(counts, x.shape[:1]))

        x, cost = self.strategy._members(inner)
        search = self.strategy._with_members(inner, counted(x), cost)
        inner = inner.replace(asked=counted(inner.asked), search=search)
        return inner.asked, WrapperState(inner)

    def _ask(self, state: State[WrapperState]) -> State[WrapperState]:
        inner = self.strategy._flat_ask(state.search.inner)
        inherited = self.strategy._members(inner)[0][self.strategy._parents(inner), -1]
        u = samplers.uniform(*state.random.words(WRAPPER + 3, inherited.shape))
        half = jnp.asarray(self.p_step).astype(u.dtype) / 2
        step = jnp.where(u < half, -1, jnp.where(u > 1 - half, 1, 0)).astype(inherited.dtype)
        counts = jnp.where(state.scored, inherited + step, state.asked[:, -1])
        inner = inner.replace(asked=_with_counts(state.space, inner.asked, counts))
        return state.replace(asked=inner.asked, repeats=inner.repeats, search=WrapperState(inner))

    def _tell(self, state: State[WrapperState], told: Told) -> WrapperState:
        return WrapperState(self._told_on(state.search.inner, told.value, told.feasible))

    def _centre(self, state: State[WrapperState]) -> Array:
        centre = super()._centre(state)[None]
        return _with_counts(state.space, centre, centre[:, -1])[0]

    def _answer(self, state: State[WrapperState], noisy: bool) -> Answer:
        answer = super()._answer(state, noisy)
        return answer._replace(x=self._centre(state)) if noisy else answer

    def _reports(self, state: State[WrapperState]) -> dict[str, Array]:
        count = jnp.mean(self._members(state)[0][:, -1], where=self._alive(state))
        return super()._reports(state) | {"count": count}


def _with_counts(space: Space, x: Array, counts: Array) -> Array:
    whole = jnp.clip(jnp.round(counts), jnp.ceil(space.lower[-1]), jnp.floor(space.upper[-1]))
    return x.at[:, -1].set(jnp.clip(whole, space.lower[-1], space.upper[-1]))
