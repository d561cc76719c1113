"""The real-coded genetic algorithm of Masutomi 2015, §2.2.3."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Traits
from evojax_robust.strategies.genetic.crossovers import CROSSOVERS
from evojax_robust.strategies.genetic.generation_gap import GapSettings, Pool


class RealGA(GapSettings, Strategy[Pool]):
    """A real-coded genetic algorithm with the JGG model of selection (Kobayashi 2009).

    n + 1 random members breed, and their best children replace them. No value is kept for later
    comparison, so it suits noise. Selection never looks at the first population: the first
    generation evaluates only as many of it as there are offspring.

    Args:
        population: By default 10 (n + 1); multimodal and noisy problems need more.
        offspring: How many children each generation has; by default 5 (n + 1).
        crossover: Children are normal ("rex"), uniform in an ellipsoid ("hex") or uniform in a
            simplex ("spx"), with the parents' mean and covariance.
        init_step: The standard deviation of the first population around `x0`, as in `DE`.
    """

    crossover: str = static("rex")

    _multiples = 10, 5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("crossover", self.crossover, CROSSOVERS)

    def traits(self) -> Traits:
        return Traits(breeds=True)

    def start(self, context: Context) -> First:
        pool = self._first_pool(context)
        return First(pool.first_members(), pool)

    def propose(self, own: Pool, context: Context) -> tuple[Any, Pool]:
        pool = own.bred(context.stream, self.crossover)
        return jnp.where(context.scored, pool.children(context.space), context.points), pool

    def update(self, own: Pool, context: Context) -> Pool:
        return lax.cond(
            context.scored,
            lambda: own.selected(context.points, context.cost),
            lambda: own.scored(context.cost),
        )

    def members(self, own: Pool, context: Context) -> Members:
        parents = own.parents[jnp.argmax(own.coefficients, axis=1)] if context.lineage else None
        return Members(own.x, own.cost, parents=parents)

    def with_members(self, own: Pool, points: Array, cost: Array, context: Context) -> Pool:
        return own._replace(x=points, cost=cost)
