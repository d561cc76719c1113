"""The real-coded genetic algorithm of Masutomi 2015, §2.2.3."""

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.state import State, Told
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
    _takes_any_points = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("crossover", self.crossover, CROSSOVERS)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, Pool]:
        pool = self._first_pool(random, space, start)
        return pool.first_members(), pool

    def _ask(self, state: State[Pool]) -> State[Pool]:
        pool = state.search.bred(state.random, self.crossover)
        asked = jnp.where(state.scored, pool.children(state.space), state.asked)
        return state.replace(asked=asked, search=pool)

    def _tell(self, state: State[Pool], told: Told) -> Pool:
        pool = state.search
        return lax.cond(
            state.scored,
            lambda: pool.selected(state.asked, told.cost),
            lambda: pool.scored(told.cost),
        )

    def _members(self, state: State[Pool]) -> tuple[Array, Array]:
        return state.search.x, state.search.cost

    def _with_members(self, state: State[Pool], x: Array, cost: Array) -> Pool:
        return state.search._replace(x=x, cost=cost)

    def _parents(self, state: State[Pool]) -> Array:
        return state.search.parents[jnp.argmax(state.search.coefficients, axis=1)]
