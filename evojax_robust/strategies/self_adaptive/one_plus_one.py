"""The (1+1) evolution strategy with the one-fifth success rule."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.state import State, Told
from evojax_robust.strategies.self_adaptive.steps import MUTATIONS, StepSettings, mutated


class Parent(NamedTuple):
    """The one member."""

    x: Array  # [1, n]
    cost: Array  # [1]
    log_step: Array  # log(σ / σ_max), float32[1]


class OnePlusOne(StepSettings, Strategy[Parent]):
    """One parent, one child; the step size grows when over a fifth of the children succeed.

    The rule is Rechenberg's (1973), applied after every child as in Kern et al. (2004).

    Args:
        mutation: "gaussian" or "cauchy".
        min_step, max_step, init_step: As in `CES`.
    """

    mutation: str = static("gaussian")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("mutation", self.mutation, MUTATIONS)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, Parent]:
        steps = self._step_range(space, isotropic=True)
        first = start.population(space, random, 1, space.step)
        return first, Parent(first, jnp.full(1, jnp.inf, first.dtype), steps.log_initial)

    def _ask(self, state: State[Parent]) -> State[Parent]:
        parent, dtype = state.search, state.asked.dtype
        maximum = self._step_range(state.space, isotropic=True).maximum
        noise = MUTATIONS[self.mutation](*state.random.words(0, parent.x.shape)).astype(dtype)
        size = (maximum * samplers.wide_exp(parent.log_step, dtype))[None]
        child = mutated(state.space, parent.x, size * noise, size, noise, self.mutation)
        return state.replace(asked=jnp.where(state.scored, child, state.asked))

    def _tell(self, state: State[Parent], told: Told) -> Parent:
        parent, cost = state.search, told.cost
        success = cost <= parent.cost  # a tie succeeds, so steps grow on a plateau
        change = (success.astype(jnp.float32) - 1 / 5) / math.sqrt(state.space.layout.size + 1)
        minimum = self._step_range(state.space, isotropic=True).log_minimum
        return Parent(
            x=jnp.where(success[:, None], state.asked, parent.x),
            cost=jnp.minimum(cost, parent.cost),
            log_step=jnp.clip(parent.log_step + jnp.where(state.scored, change, 0), minimum, 0),
        )

    def _members(self, state: State[Parent]) -> tuple[Array, Array]:
        return state.search.x, state.search.cost

    def _with_members(self, state: State[Parent], x: Array, cost: Array) -> Parent:
        return state.search._replace(x=x, cost=cost)

    def _reports(self, state: State[Parent]) -> dict[str, Array]:
        steps = self._step_range(state.space, isotropic=True)
        return {"step_sizes": steps.sizes(state.search.log_step[None])}
