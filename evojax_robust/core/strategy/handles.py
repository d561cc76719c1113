"""What the methods of a strategy are handed: random numbers, and the space that is searched."""

import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.kernels import elementwise
from evojax_robust.core.numerics.random import Random, as_key
from evojax_robust.core.spaces.space import Space, Start

Shape = int | Iterable[int]


class Draws:
    """Random numbers. Each call gives new ones, so there is no key to split.

    The body of a `jax.lax` loop or of a `vmap` is called only once: take a `key()` into it.
    """

    def __init__(self, random: Random, dtype: np.dtype, purpose: int) -> None:
        self._random, self._dtype, self._first, self._made = random, dtype, purpose, 0

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal numbers."""
        return elementwise(samplers.normal, self._words(shape)).astype(self._dtype)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform numbers between 0 and 1, and never either."""
        return samplers.uniform(self._words(shape)).astype(self._dtype)

    def key(self) -> Array:
        """A key for any function of `jax.random`."""
        return as_key(self._words(2))

    def _words(self, shape: Shape) -> Array:
        self._made += 1
        return self._random.words(self._first + self._made, as_shape(shape))[0]

    def _stream(self) -> Random:
        """One for a population. The very first is that from which every strategy starts."""
        is_first, key = self._first == self._made == 0, self._words(2)
        return self._random if is_first else Random(key, self._random.clock)


class SearchSpace:
    """The space that is searched, as flat vectors of `size` numbers whatever the solution's pytree.

    Attributes:
        size: n, the number of coordinates; a Python int.
        lower, upper: The bounds, [n]. An open side is the largest finite number, with its sign.
        step: A scale for each coordinate, [n]: a tenth of the box's width or, where that is open,
            of max(|x0|, 1).
    """

    def __init__(self, space: Space, start: Start | None, best: Array | None = None) -> None:
        self.size = space.layout.size
        self.lower, self.upper, self.step = space.lower, space.upper, space.step
        self._space, self._start, self._best = space, start, best

    def clip(self, points: Array) -> Array:
        """The nearest points within the bounds."""
        return jnp.clip(
            points, *(jnp.broadcast_to(a, points.shape) for a in (self.lower, self.upper))
        )

    def sample(self, random: Draws, count: int) -> Array:
        """Points [count, n], uniform within the bounds.

        In `start`, if there is an `x0`, they are `x0` and random points around it. In `propose`
        they lie around the best point wherever the box is open.
        """
        space, count = self._space, operator.index(count)
        spread = space.broad_step(None)
        if self._start is not None:
            return self._start.population(space, random._stream(), count, spread)
        assert self._best is not None
        words = random._words((count, self.size))
        near = self._best[None] + spread[None] * samplers.normal(words).astype(spread.dtype)
        return jnp.where(space.is_open[None], space.clip(near), space.anywhere(words))


def as_shape(shape: Shape) -> tuple[int, ...]:
    """A size or several, as a tuple."""
    sizes: Any = shape if np.iterable(shape) else [shape]
    return tuple(map(operator.index, sizes))
