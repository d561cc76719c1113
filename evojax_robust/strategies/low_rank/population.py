"""A generation of `LowRankES`, as its centre and the factors of its perturbations."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, pytree_dataclass
from evojax_robust.core.numerics.kernels import dot, rows
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.lazy import LazyPopulation, Rows
from evojax_robust.strategies.gaussian.normal import Normal
from evojax_robust.strategies.low_rank.interpreter import Interpreter
from evojax_robust.strategies.low_rank.layered import Layered
from evojax_robust.strategies.low_rank.leaves import Leaf, joined, leaves
from evojax_robust.strategies.low_rank.perturbed import Perturbed, outer_sum
from evojax_robust.strategies.low_rank.rules import Flat


@pytree_dataclass
class LowRankPopulation(LazyPopulation):
    """Members j and j + λ/2 lie at ±z of a distribution, where z is of low rank in each matrix."""

    normal: Layered | Normal  # the latter if there are bounds, or no matrices
    noise: Array  # [λ/2, draws], standard normal: a row for each pair
    signs: Array  # [λ]: 1 for the first of a pair, -1 for the second, 0 for the centre itself
    rank: int = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the points."""
        return len(self.signs), len(self.normal.mean)

    @property
    def dtype(self) -> np.dtype:
        """That of the points."""
        return self.noise.dtype

    def centre(self, space: Space) -> Array:
        """The point at z = 0."""
        return self.normal.centre(space)

    @jax.jit
    def formed(self, space: Space, numbers: Array) -> Array:
        """The points of the members with these numbers."""
        own = rows(self.noise, numbers % (len(self) // 2)), rows(self.signs, numbers)
        return jax.vmap(functools.partial(self._point, space))(*own)

    def by_row(self, space: Space, interpreter: Interpreter | None = None) -> Rows:
        """A row is a member's random numbers and its sign."""
        own_rows = jnp.tile(self.noise, (2, 1)), self.signs
        if not isinstance(self.normal, Layered):
            return Rows(own_rows, lambda function, row: function(self._point(space, *row)))
        mean, steps = self.normal.mean, self.normal.by_leaf()
        bases = [leaf.of(mean).reshape(leaf.shape) for leaf in leaves(space.layout)]

        def part(number: int, leaf: Leaf, noise: Array, sign: Array) -> Array | Perturbed:
            if not leaf.is_matrix:
                return bases[number] + (steps[number] * (sign * noise)).reshape(leaf.shape)
            factors = leaf.factors(noise, self.rank, sign * steps[number][0])
            return Perturbed(bases[number], factors, frozenset([number]))

        def call(function: Callable[[Array], Any], row: tuple[Array, Array]) -> Any:
            dealt = enumerate(self._dealt(space.layout, row[0]))
            x = Flat(tuple(part(number, *own, row[1]) for number, own in dealt))
            return (interpreter or Interpreter()).call(function, x, mean)

        return Rows(own_rows, call)

    def weighted_sum(self, space: Space, weights: Array) -> Array:
        """Σ weights z over the members. For a matrix that is one product of the factors."""
        by_pair, sums = jnp.add(*jnp.split(weights * self.signs, 2)), []
        for leaf, noise in self._dealt(space.layout, self.noise):
            if not leaf.is_matrix:
                sums.append(dot(by_pair, noise))
                continue
            *others, last = leaf.vectors(noise, self.rank)
            left = jnp.broadcast_to(by_pair[:, None, None], (len(noise), self.rank, 1))
            for vectors in others:
                left = (left[..., None] * vectors[:, :, None]).reshape(len(noise), self.rank, -1)
            left /= math.sqrt(self.rank)
            sums.append(jnp.tensordot(left, last, [(0, 1)] * 2, precision="highest").ravel())
        total = joined(sums)
        return jnp.where(space.lower < space.upper, total, 0) if space.bounded else total

    def _dealt(self, layout: Layout, noise: Array) -> Iterator[tuple[Leaf, Array]]:
        """Each leaf with its share of the last axis of `noise`."""
        ends = np.cumsum([leaf.draws(self.rank) for leaf in leaves(layout)])
        return zip(leaves(layout), jnp.split(noise, ends[:-1], -1), strict=True)

    def _point(self, space: Space, noise: Array, sign: Array) -> Array:
        z = [
            outer_sum(leaf.factors(own, self.rank, sign)).ravel() if leaf.is_matrix else sign * own
            for leaf, own in self._dealt(space.layout, noise)
        ]
        return self.normal.points(space, jnp.concatenate(z)[None])[0]
