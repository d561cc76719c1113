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
from evojax_robust.core.numerics.random import WRAPPER, Random, indices
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Strategy, require_population
from evojax_robust.core.strategy.state import State, Told
from evojax_robust.diagnostics.convergence import WEIGHTINGS, convergence_point
from evojax_robust.strategies.differential.de import DE
from evojax_robust.strategies.wrappers.base import Wrapper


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
        require_population(self.strategy)
        checks.choice("weighting", self.weighting, WEIGHTINGS)
        checks.choice("vectors", self.vectors, ("offspring", "neighbours"))
        checks.single("radius", self.radius)
        checks.positive("radius", self.radius)
        checks.flag("inject", self.inject)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, AccelerateState]:
        inner = self.strategy._flat_init(random, space, start)
        search = AccelerateState(
            inner, inner.best, jnp.zeros((), bool), jnp.full_like(inner.best_cost, np.inf)
        )
        neighbours = [self.strategy._members(inner)[0]] if self.vectors == "neighbours" else []
        return jnp.concatenate([inner.asked, inner.best[None], *neighbours]), search

    def _ask(self, state: State[AccelerateState]) -> State[AccelerateState]:
        search = state.search
        inner = self.strategy._flat_ask(search.inner.replace(evaluations=state.evaluations))
        asked, repeats = [inner.asked, search.estimate[None]], [inner.repeats, search.pending[None]]
        if self.vectors == "neighbours":
            x, alive = self.strategy._members(inner)[0], self.strategy._alive(inner)
            unit = state.space.step[None]
            spread = unit * _deviation((x - x[:1]) / unit, alive)[None]
            noise = samplers.normal(*state.random.words(WRAPPER, x.shape)).astype(x.dtype)
            spread = jnp.asarray(self.radius).astype(x.dtype) * jnp.nan_to_num(spread)
            asked.append(state.space.clip(x + spread * noise))
            repeats.append(alive & state.scored)
        return state.replace(
            asked=jnp.concatenate(asked),
            repeats=jnp.concatenate([part.astype(jnp.int32) for part in repeats]),
            search=search._replace(inner=inner),
        )

    def _tell(self, state: State[AccelerateState], told: Told) -> AccelerateState:
        inner, size, cost = state.search.inner, len(state.search.inner.asked), told.cost
        x, x_cost = self.strategy._members(inner)
        if self.vectors == "neighbours":
            paired = slice(size + 1, None)
        else:
            paired, parent = slice(size), self.strategy._parents(inner)
            x, x_cost = rows(x, parent), rows(x_cost, parent)

        # In units of the box, so that no coordinate's scale decides the angles.
        unit = state.space.step
        estimate, determined = convergence_point(
            x / unit[None],
            state.asked[paired] / unit[None],
            ranking.to_fitness(x_cost),
            ranking.to_fitness(cost[paired]),
            self.weighting,
        )
        estimate = state.space.clip(jnp.nan_to_num(estimate * unit)[None])[0]

        inner = self._told_on(inner, cost[:size])
        if self.inject:
            inner = self._replace_worst(inner, state.asked[size], cost[size])
        return AccelerateState(inner, estimate, determined, cost[size])

    def _replace_worst(self, inner: State[Any], point: Array, cost: Array) -> State[Any]:
        x, x_cost = self.strategy._members(inner)
        worst = jnp.argmax(jnp.where(self.strategy._alive(inner), x_cost, -np.inf))
        enters = (indices(len(x)) == worst.astype(jnp.int32)) & (cost < x_cost)
        x, x_cost = jnp.where(enters[:, None], point[None], x), jnp.where(enters, cost, x_cost)
        return inner.replace(search=self.strategy._with_members(inner, x, x_cost))

    def _reports(self, state: State[AccelerateState]) -> dict[str, Array]:
        own = {"estimate_fitness": ranking.to_fitness(state.search.estimate_cost)}
        return super()._reports(state) | own


def _deviation(x: Array, alive: Array) -> Array:
    """The standard deviation of the living rows. `jnp.std` rounds by the width of the tile."""
    weights = materialize(alive.astype(x.dtype) / jnp.sum(alive).astype(x.dtype))
    x = materialize(jnp.where(alive[:, None], x, 0))
    return jnp.sqrt(dot(weights, materialize((x - dot(weights, x)[None]) ** 2)))
