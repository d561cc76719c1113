"""Offer a population the point towards which it is moving (Yu, Pei and Takagi 2016)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import dot, materialize, rows
from evojax_robust.core.numerics.random import WRAPPER, indices
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Traits
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper, require_members
from evojax_robust.diagnostics.convergence import WEIGHTINGS, convergence_point
from evojax_robust.strategies.differential.de import DE


class AccelerateState(NamedTuple):
    """The wrapped search, and the estimate that waits to be evaluated."""

    inner: State[Any]
    estimate: Array  # [n]
    pending: Array  # whether there is one
    estimate_cost: Array  # of the one evaluated in the latest generation


class Accelerate(Wrapper):
    """Estimate where a strategy's population converges, and put that point in place of its worst.

    The estimator is that of Yu, Pei and Takagi (2016), with the weightings of Yu and Takagi.
    An estimate is evaluated with the next generation, as one more row, and enters only if it
    beats the worst member.

    Args:
        strategy: A strategy that keeps a population: of the DE, ES or GA families.
        weighting: How to weigh the moving vectors; see `diagnostics.convergence_point`.
        vectors: "offspring" pairs each child with its parent, at no cost. "neighbours" pairs each
            member with a random point near it, at one more evaluation for each member.
        radius: The standard deviation of those neighbours, as a multiple of the population's own.
        inject: With `False` estimates are evaluated, for `record`, but never enter the population.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=DE)
    _: dataclasses.KW_ONLY
    weighting: str = static("uniform")
    vectors: str = static("offspring")
    radius: ArrayLike = 0.1
    inject: bool = static(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members(self)
        checks.choice("weighting", self.weighting, WEIGHTINGS)
        checks.choice("vectors", self.vectors, ("offspring", "neighbours"))
        checks.single("radius", self.radius)
        checks.positive("radius", self.radius)
        checks.flag("inject", self.inject)

    def traits(self) -> Traits:
        return super().traits()._replace(breeds=False)

    def start(self, context: Context) -> First:
        inner = driver.start(self.strategy, context)
        own = AccelerateState(
            inner, inner.best, jnp.zeros((), bool), jnp.full_like(inner.best_cost, np.inf)
        )
        rows = [inner.asked, inner.best[None]]
        if self.vectors == "neighbours":
            rows.append(driver.members(self.strategy, inner).points)
        return First(jnp.concatenate(rows), own)

    def propose(self, own: AccelerateState, context: Context) -> tuple[Any, AccelerateState]:
        inner = driver.ask(self.strategy, own.inner.replace(evaluations=context.evaluations))
        asked, repeats = [inner.asked, own.estimate[None]], [inner.repeats, own.pending[None]]
        if self.vectors == "neighbours":
            x, _, alive, _ = driver.members(self.strategy, inner)
            unit = context.space.step[None]
            spread = unit * _deviation((x - x[:1]) / unit, alive)[None]
            noise = samplers.normal(*context.stream.words(WRAPPER, x.shape)).astype(x.dtype)
            spread = jnp.asarray(self.radius).astype(x.dtype) * jnp.nan_to_num(spread)
            asked.append(context.space.clip(x + spread * noise))
            repeats.append(alive & context.scored)
        wanted = jnp.concatenate([part.astype(jnp.int32) for part in repeats])
        return Proposal(jnp.concatenate(asked), wanted), own._replace(inner=inner)

    def update(self, own: AccelerateState, context: Context) -> AccelerateState:
        inner, size, cost = own.inner, len(own.inner.asked), context.cost
        x, x_cost, _, parent = driver.members(self.strategy, inner, self.vectors == "offspring")
        if self.vectors == "neighbours":
            paired = slice(size + 1, None)
        else:
            paired, x, x_cost = slice(size), rows(x, parent), rows(x_cost, parent)

        # In units of the box, so that no coordinate's scale decides the angles.
        unit = context.space.step
        estimate, determined = convergence_point(
            x / unit[None],
            context.points[paired] / unit[None],
            ranking.to_fitness(x_cost),
            ranking.to_fitness(cost[paired]),
            self.weighting,
        )
        estimate = context.space.clip(jnp.nan_to_num(estimate * unit)[None])[0]

        children = context.replace(population=context.points[:size]).with_cost(cost[:size])
        inner = super().update(own, children).inner
        if self.inject:
            inner = self._replace_worst(inner, context.points[size], cost[size])
        return AccelerateState(inner, estimate, determined, cost[size])

    def _replace_worst(self, inner: State[Any], point: Array, cost: Array) -> State[Any]:
        x, x_cost, alive, _ = driver.members(self.strategy, inner)
        worst = jnp.argmax(jnp.where(alive, x_cost, -np.inf))
        enters = (indices(len(x)) == worst.astype(jnp.int32)) & (cost < x_cost)
        x, x_cost = jnp.where(enters[:, None], point[None], x), jnp.where(enters, cost, x_cost)
        return driver.with_members(self.strategy, inner, x, x_cost)

    def records(self, own: AccelerateState, context: Context) -> dict[str, Array]:
        estimate = {"estimate_fitness": ranking.to_fitness(own.estimate_cost)}
        return super().records(own, context) | estimate


def _deviation(x: Array, alive: Array) -> Array:
    """The standard deviation of the living rows. `jnp.std` rounds by the width of the tile."""
    weights = materialize(alive.astype(x.dtype) / jnp.sum(alive).astype(x.dtype))
    x = materialize(jnp.where(alive[:, None], x, 0))
    return jnp.sqrt(dot(weights, materialize((x - dot(weights, x)[None]) ** 2)))
