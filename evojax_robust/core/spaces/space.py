"""The search space and the starting points, as flat arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, is_traced, pytree_dataclass
from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import FIRST_POPULATION, Random, indices
from evojax_robust.core.spaces.lattice import Lattice
from evojax_robust.core.spaces.layout import Layout, PyTree


@pytree_dataclass
class Population:
    """Solutions to start from, passed as `x0`.

    Attributes:
        x: A pytree like one solution, with a leading axis over the members.
        fitness: One value for each member. Without it they are evaluated in the first generation.
    """

    x: PyTree
    fitness: Any = None


@pytree_dataclass
class Space:
    """A box of flat vectors, with the way back to the user's pytree."""

    layout: Layout
    lower: Array  # [n]
    upper: Array  # [n]
    step: Array  # [n], a tenth of the box's width or, where it is open, of max(|x0|, 1)
    is_open: Array  # bool[n], whether either side is missing, or too far off to give a scale
    bounded: bool = dataclasses.field(metadata=STATIC)  # whether any bounds were given
    lattice: Lattice | None = None  # if some coordinates stand for integers or choices

    @property
    def size(self) -> int:
        """n, the number of coordinates."""
        return self.layout.size

    @property
    def free(self) -> int | None:
        """How many coordinates the bounds leave free, and at least 1; None if all, or if traced."""
        if not self.bounded or is_traced((self.lower, self.upper)):
            return None
        free = max(int(np.sum(np.asarray(self.lower) < np.asarray(self.upper))), 1)
        return None if free == self.size else free

    def at(self, coordinates: Array) -> "Space":
        """The space of only these coordinates, as a plain vector."""
        layout = Layout.of(np.zeros(len(coordinates), self.layout.dtype))
        whole = dataclasses.replace(self, layout=None)  # type: ignore[arg-type]
        return dataclasses.replace(jax.tree.map(lambda a: a[coordinates], whole), layout=layout)

    def clip(self, points: Array) -> Array:
        """The nearest points [..., n] inside the box."""
        leading = (None,) * (points.ndim - 1)
        return jnp.clip(points, self.lower[leading], self.upper[leading])

    def mean_of(self, points: Array, alive: Array) -> Array:
        """The mean of the `points` that are `alive`, without overflow."""
        shares = points / jnp.sum(alive).astype(points.dtype)
        return self.clip(jnp.sum(shares, axis=0, where=alive[:, None]))

    def anywhere(self, words: Array) -> Array:
        """Points uniform in the box, from random words [members, n]."""
        share = samplers.uniform(words).astype(self.layout.dtype)
        return self.clip((1 - share) * self.lower[None] + share * self.upper[None])

    def wide_step(self, init_step: PyTree) -> Array:
        """The standard deviation of a distribution that covers the box: a quarter of its width."""
        if init_step is not None:
            return self.spread("init_step", init_step)
        return jnp.where(self.is_open, self.step, 2.5 * self.step)

    def broad_step(self, init_step: PyTree) -> Array:
        """The spread of a first population that cannot widen fast: max(|x0|, 1) where open."""
        if init_step is not None:
            return self.spread("init_step", init_step)
        return jnp.where(self.is_open, 10 * self.step, self.step)

    def reflect(self, points: Array) -> Array:
        """`points` [members, n] mirrored once at the sides, so that none piles up on a side."""
        inside = self.clip(points)
        return self.clip(inside + (inside - points))

    def spread(self, name: str, value: PyTree) -> Array:
        """A hyperparameter given as a number, a vector or a pytree, for each coordinate."""
        return jnp.asarray(self.layout.spread(name, value), self.layout.dtype)


@pytree_dataclass
class Start:
    """What the user gave to start from: nothing, a point, or a population."""

    points: Array | None  # [members, n], best first if scored
    cost: Array | None  # [members]

    def population(self, space: Space, random: Random, size: int, step: Array) -> Array:
        """A first population: uniform in the box, or the given points and normal neighbours."""
        member, dtype = indices(size)[:, None], space.layout.dtype
        word = random.words(FIRST_POPULATION, (size, space.layout.size))[0]
        if self.points is None:
            return space.anywhere(word)
        given = len(self.leading(size))
        offset = jnp.where(member < given, 0, step[None] * samplers.normal(word).astype(dtype))
        return space.clip(self.points[np.arange(size) % given] + offset)

    def point(self, space: Space, random: Random) -> Array:
        """The first point that was given, or any in the middle fifth of the box."""
        if self.points is not None:
            return self.points[0]
        anywhere = space.anywhere(*random.words(FIRST_POPULATION, (1, space.layout.size)))
        return space.clip(0.2 * anywhere + (0.4 * space.lower + 0.4 * space.upper)[None])[0]

    def leading(self, size: int) -> Array:
        """The given points that fit a population of `size`. Only scored ones may be left out."""
        assert self.points is not None
        if len(self.points) > size and self.cost is None:
            raise ValueError(
                f"x0 has {len(self.points)} members but the strategy's population has {size}: pass "
                "their fitness, so that the best can be kept, or enlarge the population."
            )
        return self.points[:size]
