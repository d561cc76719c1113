"""What NSGA-II and NSGA-III share: all but how they choose parents and survivors."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Task, Traits
from evojax_robust.strategies.pareto import sorting, variation


class Pool(NamedTuple):
    """Some points that have been evaluated."""

    x: Array  # [rows, n]
    cost: Array  # [rows, objectives]
    violation: Array  # [rows], as `sorting.violations`

    def at(self, chosen: Array) -> "Pool":
        """Those rows."""
        return Pool(*(rows(column, chosen) for column in self))

    def joined(self, context: Context) -> "Pool":
        """These, and then the rows that `update` is told."""
        told = Pool(context.points, context.objectives, sorting.violations(context))
        return jax.tree.map(lambda *both: jnp.concatenate(both), self, told)

    def members(self) -> Members:
        """As `Strategy.members` returns them."""
        return Members(self.x, ranking.rejected(self.cost, self.violation[:, None] > 0))


class GeneticState(NamedTuple):
    """The population, the best first, and whatever else its selection remembers."""

    pool: Pool
    memory: Any


class Genetic(Strategy[GeneticState]):
    """Parents and as many children compete. Feasible rows beat the others, as in Deb (2000)."""

    population: int = static(100)
    _: dataclasses.KW_ONLY
    p_crossover: ArrayLike = 0.9
    crossover_index: ArrayLike = 15.0
    p_mutation: ArrayLike | None = None
    mutation_index: ArrayLike = 20.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "population", checks.count("population", self.population, 2))
        checks.probability("p_crossover", self.p_crossover)
        if self.p_mutation is not None:
            checks.probability("p_mutation", self.p_mutation)
        for name in "crossover_index", "mutation_index":
            checks.single(name, getattr(self, name))
            checks.non_negative(name, getattr(self, name))

    def configure(self, task: Task) -> Self:
        require_several(self, task)
        memory.require_population("population", self.population, task.space.layout)
        return self

    def traits(self) -> Traits:
        return Traits(multi_objective=True)

    def start(self, context: Context) -> First:
        if context.x0 is not None and len(context.x0) > self.population:
            kept = np.linspace(0, len(context.x0) - 1, self.population).round().astype(int)
            context = context.replace(x0=context.x0[kept])
        first = context.sample(self.population)
        unknown = jnp.full((self.population, context.objectives.shape[1]), np.inf, first.dtype)
        return First(first, GeneticState(Pool(first, unknown, unknown[:, 0]), None))

    def propose(self, own: GeneticState, context: Context) -> tuple[Any, GeneticState]:
        (size, dim), space, pairs = own.pool.x.shape, context.space, (self.population + 1) // 2
        shapes = (2, 2 * pairs), (pairs,), (2 * pairs,), (pairs, dim), (2 * pairs, dim)
        order, coins, places, crossing, mutating = map(
            materialize, context.stream.words(0, *shapes)
        )

        # Each member enters two tournaments, as in the authors' code.
        rivals = (_shuffled(order) % size).reshape(pairs, 2, 2).T
        winners = materialize(self._winners(own.pool, *rivals))
        mothers, fathers = materialize(rows(own.pool.x, winners))
        is_due = (samplers.uniform(coins) < _single(self.p_crossover)) & (winners[0] != winners[1])
        index = _single(self.crossover_index)
        children = materialize(variation.crossed(space, mothers, fathers, crossing, is_due, index))

        rate = _single(0.9 / max(dim, 2) if self.p_mutation is None else self.p_mutation)
        if self.p_mutation is None:  # so that no evaluation is spent on a copy of a parent
            is_chosen = samplers.integer(places, dim)[:, None] == indices(dim)[None]
            rate = jnp.where(jnp.tile(is_due, 2)[:, None], rate, is_chosen.astype(rate.dtype))
        index = _single(self.mutation_index)
        children = variation.mutated(space, children, mutating, rate, index)[:size]
        return jnp.where(context.scored, children, context.points), own

    def _winners(self, pool: Pool, first: Array, second: Array) -> Array:
        """Those of tournaments between these rows."""
        return jnp.minimum(first, second)

    def members(self, own: GeneticState, context: Context) -> Members:
        return own.pool.members()


def require_several(strategy: Strategy[Any], task: Task) -> None:
    """Refuse a task with one objective."""
    if task.objectives < 2:
        raise ValueError(
            f"{type(strategy).__name__} is for several objectives: say how many the function "
            "returns, as in objectives=2. For one objective, use DE() or leave strategy out."
        )


def _shuffled(words: Array) -> Array:
    """For each row of random words, a random permutation."""
    mask = np.uint32((1 << words.shape[1].bit_length()) - 1)
    packed = words & ~mask | lax.broadcasted_iota(jnp.uint32, words.shape, 1)
    return (lax.sort(packed, is_stable=False) & mask).astype(jnp.int32)


def _single(number: ArrayLike) -> Array:
    return jnp.asarray(number).astype(jnp.float32)
