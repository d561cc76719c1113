"""The (1+1) evolution strategy with the one-fifth success rule."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import samplers
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Traits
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

    def traits(self) -> Traits:
        return Traits(breeds=True, warm_start=True)

    def start(self, context: Context) -> First:
        steps = self._step_range(context.space, isotropic=True)
        first = context.sample(1, context.space.step)
        return First(first, Parent(first, jnp.full(1, jnp.inf, first.dtype), steps.log_initial))

    def propose(self, own: Parent, context: Context) -> tuple[Any, Parent]:
        parent, dtype = own, context.points.dtype
        maximum = self._step_range(context.space, isotropic=True).maximum
        noise = MUTATIONS[self.mutation](*context.stream.words(0, parent.x.shape)).astype(dtype)
        size = (maximum * samplers.wide_exp(parent.log_step, dtype))[None]
        child = mutated(context.space, parent.x, size * noise, size, noise, self.mutation)
        return jnp.where(context.scored, child, context.points), own

    def update(self, own: Parent, context: Context) -> Parent:
        parent, cost = own, context.cost
        success = cost <= parent.cost  # a tie succeeds, so steps grow on a plateau
        change = (success.astype(jnp.float32) - 1 / 5) / math.sqrt(context.space.layout.size + 1)
        minimum = self._step_range(context.space, isotropic=True).log_minimum
        return Parent(
            x=jnp.where(success[:, None], context.points, parent.x),
            cost=jnp.minimum(cost, parent.cost),
            log_step=jnp.clip(parent.log_step + jnp.where(context.scored, change, 0), minimum, 0),
        )

    def members(self, own: Parent, context: Context) -> tuple[Array, Array]:
        return own.x, own.cost

    def with_members(self, own: Parent, points: Array, cost: Array, context: Context) -> Parent:
        return own._replace(x=points, cost=cost)

    def records(self, own: Parent, context: Context) -> dict[str, Array]:
        steps = self._step_range(context.space, isotropic=True)
        return {"step_sizes": steps.sizes(own.log_step[None])}
