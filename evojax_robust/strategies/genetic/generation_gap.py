"""The "just generation gap": n + 1 random parents breed, and their best children replace them."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import pytree_dataclass, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import anew
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Task
from evojax_robust.strategies.genetic.crossovers import CROSSOVERS


class Pool(NamedTuple):
    """The population, and the brood that waits to be ranked."""

    x: Array  # [N_pop, n]
    cost: Array  # [N_pop]; that of NaN for a member that has not been evaluated
    parents: Array  # int32[n + 1], rows of x
    coefficients: Array  # ζ, float32[N_c, n + 1]

    def family(self) -> tuple[Array, Array]:
        """The parents' mean [1, n] and their offsets from it."""
        parents = anew(self.x[self.parents])
        first = parents[:1]
        offsets = parents - first  # exactly 0 in a coordinate that is fixed
        shift = jnp.mean(offsets, axis=0, keepdims=True)
        return first + shift, offsets - shift

    def children(self, space: Space) -> Array:
        """The brood [N_c, n]."""
        mean, offsets = self.family()
        coefficients = self.coefficients.astype(mean.dtype)
        children = mean + dot(coefficients, offsets)
        return space.reflect(jnp.where(jnp.isnan(children), mean, children))

    def bred(self, random: Random, crossover: str) -> Self:
        """With new parents, and a new brood."""
        lots, words = random.words(0, self.cost.shape, self.coefficients.shape)
        parents = jnp.argsort(lots)[: len(self.parents)].astype(jnp.int32)
        return self._replace(parents=parents, coefficients=CROSSOVERS[crossover](words))

    def selected(self, children: Array, cost: Array, due: Array | None = None) -> Self:
        """With the best children in their parents' places, unless that is not `due`."""
        best = ranking.order(cost)[: len(self.parents)]
        places = self.parents if due is None else jnp.where(due, self.parents, len(self.x))
        x = self.x.at[places].set(children[best], mode="drop")
        return self._replace(x=x, cost=self.cost.at[places].set(cost[best], mode="drop"))

    def scored(self, cost: Array) -> Self:
        """With the costs of the first members."""
        return self._replace(cost=self.cost.at[: len(cost)].set(cost[: len(self.cost)]))

    def first_members(self) -> Array:
        """As many members as there are children."""
        return self.x[np.arange(len(self.coefficients)) % len(self.x)]


@pytree_dataclass
class GapSettings:
    """`RealGA` documents the fields."""

    population: int | None = static(None)
    offspring: int | None = static(None)
    _: dataclasses.KW_ONLY
    init_step: PyTree = None

    #: The default population and offspring, in multiples of the n + 1 parents.
    _multiples: ClassVar[tuple[int, int]]

    def __post_init__(self) -> None:
        checks.counts(self, population=4, offspring=4)
        if self.init_step is not None:
            checks.positive("init_step", self.init_step)

    def _sizes(self, space: Space) -> tuple[int, int]:
        parents = space.layout.size + 1
        population, offspring = (parents * multiple for multiple in self._multiples)
        return self.population or population, self.offspring or offspring

    def configure(self, task: Task) -> Self:
        dim, sizes = task.space.size, self._sizes(task.space)
        for name, size in zip(("population", "offspring"), sizes, strict=True):
            if size < dim + 2:
                raise ValueError(
                    f"{name} must exceed the {dim + 1} parents that {dim} dimensions need: raise "
                    f"it from {size} to {dim + 2} or more."
                )
        memory.require(
            4 * sum(sizes) * dim * task.space.layout.dtype.itemsize,
            f"{type(self).__name__} with population={sizes[0]:,} and offspring={sizes[1]:,} in "
            f"{dim:,} dimensions",
            "Lower them, or use SepCMAES or SNES, whose memory is linear in the dimension.",
        )
        return self

    def _first_pool(self, context: Context) -> Pool:
        (size, offspring), dim = self._sizes(context.space), context.space.size
        x = context.sample(size, context.space.broad_step(self.init_step))
        cost = jnp.full(size, np.inf, x.dtype)
        if context.x0_cost is not None:
            cost = cost.at[: len(context.x0_cost)].set(context.x0_cost[:size])
        coefficients = jnp.zeros((offspring, dim + 1), jnp.float32)
        return Pool(x, cost, jnp.arange(dim + 1, dtype=jnp.int32), coefficients)
