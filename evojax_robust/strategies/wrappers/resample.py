"""Observe every point several times; under a chance constraint, the LR method."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.state import State, Told, Traits
from evojax_robust.strategies.wrappers.base import Wrapper, WrapperState


class Resample(Wrapper):
    """Give a strategy the mean of several observations of each point. It recommends the centre.

    With `min_feasibility` this is the method of Loughlin and Ranjithan (1999): a point's
    feasibility is estimated from its own observations alone.

    Args:
        strategy: Any strategy.
        repeats: How many observations stand for one.
        min_feasibility: α, the probability with which the answer must be feasible. Points that
            reach it rank first, by value, and the others by feasibility.
        penalty: Instead, add this much to the value for each unit of feasibility that is missing.
    """

    repeats: int = static(10)
    _: dataclasses.KW_ONLY
    min_feasibility: ArrayLike | None = None
    penalty: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "repeats", checks.count("repeats", self.repeats))
        if self.repeats > 10**6:
            raise ValueError(f"repeats must be at most 1,000,000, got {self.repeats:,}.")
        inner = self.strategy._traits()
        if inner.adds_noise:
            raise ValueError(
                "Resample would observe the same perturbation again and again. For a new one each "
                "time, put it inside: Perturb(Resample(strategy), sigma)."
            )
        if self.min_feasibility is not None:
            checks.probability("min_feasibility", self.min_feasibility)
            if inner.min_feasibility is not None:
                raise ValueError("strategy has a min_feasibility of its own: set it there alone.")
        if self.penalty is not None:
            checks.single("penalty", self.penalty)
            checks.positive("penalty", self.penalty)
            if self.min_feasibility is None:
                raise ValueError("penalty is for a chance constraint: pass min_feasibility too.")

    def _with_budget(self, space: Space, generations: int | None, evaluations: int | None) -> Self:
        share = evaluations and max(1, evaluations // self.repeats)
        return super()._with_budget(space, generations, share)

    def _traits(self) -> Traits:
        inner = super()._traits()
        required = inner.min_feasibility if self.min_feasibility is None else self.min_feasibility
        repeats = self.repeats * inner.first_repeats
        return inner._replace(
            for_noise=True, repeats=True, first_repeats=repeats, min_feasibility=required
        )

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, WrapperState]:
        inner = self.strategy._flat_init(random, space, start)
        return inner.asked, WrapperState(inner)

    def _ask(self, state: State[WrapperState]) -> State[WrapperState]:
        state = super()._ask(state)
        most = np.iinfo(np.int32).max // (self.repeats * len(state.repeats))
        return state.replace(repeats=self.repeats * jnp.minimum(state.repeats, max(1, most)))

    def _admits(self, state: State[WrapperState], feasible: Array | None) -> Array | None:
        if self.min_feasibility is None or feasible is None:
            return super()._admits(state, feasible)
        enough, inner = (
            ranking.shortfall(feasible, self.min_feasibility) == 0,
            super()._admits(state, None),
        )
        return enough if inner is None else enough & inner

    def _tell(self, state: State[WrapperState], told: Told) -> WrapperState:
        if self.min_feasibility is None or told.feasible is None:
            return WrapperState(self._told_on(state.search.inner, told.value, told.feasible))
        shortfall = ranking.shortfall(told.feasible, self.min_feasibility)
        if self.penalty is None:  # eq. 4.16
            cost = ranking.preference(told.value, shortfall)
        else:  # eq. 2.26
            penalty = jnp.asarray(self.penalty).astype(shortfall.dtype) * shortfall
            cost = ranking.to_cost(ranking.to_fitness(told.value) + penalty)
        return WrapperState(self._told_on(state.search.inner, cost))

    def _members(self, state: State[WrapperState]) -> tuple[Array, Array]:
        x, cost = super()._members(state)
        return x, cost if self.min_feasibility is None else ranking.from_preference(cost)
