"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002)."""

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import ranking
from evojax_robust.core.strategy.context import Context
from evojax_robust.strategies.pareto import sorting
from evojax_robust.strategies.pareto.genetic import Genetic, GeneticState


class NSGA2(Genetic):
    """NSGA-II (Deb et al. 2002), a genetic algorithm for two or three objectives.

    Parents and children are sorted into fronts. The best fronts survive and, from the last that has
    room, the least crowded points. Feasible points beat the others, which rank by their violation.

    >>> import evojax_robust as er
    >>> def both(x):
    ...     return x @ x, (x - 1) @ (x - 1)
    >>> found = er.minimize(both, bounds=[(-5, 5)] * 2, objectives=2, strategy=er.NSGA2(),
    ...                     generations=100, front_size=3)
    >>> found.fun.round(1)
    array([[0. , 2. ],
           [0.5, 0.5],
           [2. , 0. ]])

    Args:
        population: How many members, and how many children in each generation.
        p_crossover: The probability that two parents are crossed, by simulated binary crossover.
        p_mutation: The probability of a polynomial mutation of each coordinate. By default 0.9 / n,
            with n at least 2; a child that was not crossed then gets exactly one.
        crossover_index, mutation_index: The distribution indices η. The higher they are, the
            nearer a child stays to its parents.
    """

    def update(self, own: GeneticState, context: Context) -> GeneticState:
        pool = own.pool.joined(context)
        return own._replace(pool=pool.at(survivors(pool.cost, pool.violation, self.population)))


def survivors(cost: Array, violation: Array, count: int) -> Array:
    """The best `count` rows, in the order of the crowded comparison."""
    front = sorting.fronts(cost, violation == 0, count)
    within = jnp.where(front < len(cost), -sorting.crowding(cost, front), violation)
    return sorting.grouped(ranking.order(within), front)[:count]
