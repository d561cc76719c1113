"""First steps that respect small parameters, where `Space.step` is never below a tenth."""

import math

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.spaces.space import Space


def relative(space: Space, x: Array) -> Array:
    """A tenth of |x|, or the `common` step where x is 0; within a box at most a tenth of that."""
    own = jnp.where(x == 0, common(space, x), 0.1 * jnp.abs(x))
    return jnp.where(space.is_open, own, jnp.minimum(own, space.step))


def common(space: Space, x: Array) -> Array:
    """`Space.step`, but smaller in the open coordinates if all of `x` is far below 1."""
    largest = jnp.max(jnp.abs(x))
    unit = jnp.where(largest > 0, jnp.minimum(1000 * largest, 1), 1)
    return jnp.where(space.is_open, 0.1 * jnp.maximum(jnp.abs(x), unit), space.step)


def wide(space: Space, x: Array) -> Array:
    """A standard deviation that covers the box or, where that is open, `common`."""
    return jnp.where(space.is_open, common(space, x), 2 * space.step)


def first(space: Space, x0: Array) -> Array:
    """The first step size about x0: `wide` in a box, and else `relative` for a few coordinates.

    Among many, such as a network's weights, some are near 0 by chance. So from 10 to 100
    coordinates it turns into `common`.
    """
    many, broad = ramp(len(x0), 10, 100), wide(space, x0)
    return jnp.where(space.is_open, broad**many * relative(space, x0) ** (1 - many), broad)


def ramp(value: float, none: float, whole: float) -> float:
    """From 0 at `none` to 1 at `whole`, evenly in the logarithm."""
    return min(max(math.log(value / none) / math.log(whole / none), 0.0), 1.0)
