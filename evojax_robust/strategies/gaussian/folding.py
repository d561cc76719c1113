"""Bounds that leave a normal distribution as it is.

The distribution lives in all of space, and a smooth map folds that space into the box. The map is
the identity but for a margin at each side, where it is a parabola, and beyond that it mirrors. So
no sample is moved or rejected, and an optimum on a side looks like any other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.space import Space


def fold(space: Space, y: Array) -> Array:
    """The points of the box that the rows of `y` stand for."""
    if not space.bounded:
        return space.clip(y)
    (lower, upper, margin), (first, last) = _sides(space), _mirrors(space)
    y, curvature = unmirrored(space, y)[0], 1 / (4 * margin)
    x = jnp.where(y < lower + margin, lower + (y - first) * curvature * (y - first), y)
    return space.clip(jnp.where(y > upper - margin, upper - (last - y) * curvature * (last - y), x))


def unmirrored(space: Space, y: Array) -> tuple[Array, Array]:
    """The originals of the rows of `y`, and where `y` is their mirror image."""
    if not space.bounded:
        return y, jnp.zeros(y.shape, bool)
    first, last = _mirrors(space)
    period = 2 * jnp.minimum(last - first, np.finfo(y.dtype).max / 8)
    inside = jnp.clip(y, first, last)
    beyond = jnp.abs(y - inside)
    beyond -= period * jnp.floor(beyond * (1 / period))
    original = inside + jnp.sign(inside - y) * jnp.minimum(beyond, period - beyond)
    return original, (beyond > 0) & (beyond < period / 2)


def overshoot(space: Space, y: Array) -> Array:
    """For each row, the square of how far it lies beyond the box, in default steps."""
    beyond = (y - space.clip(y)) * (1 / space.step)[None]
    return jnp.sum(beyond * beyond, axis=1)


def unfold(space: Space, x: Array) -> Array:
    """Rows that `fold` maps to those of `x`."""
    lower, upper, margin = _sides(space)
    y = jnp.where(x < lower + margin, lower + margin * (2 * jnp.sqrt((x - lower) / margin) - 1), x)
    near = upper - margin * (2 * jnp.sqrt((upper - x) / margin) - 1)
    return jnp.where(x > upper - margin, near, y)


def _sides(space: Space) -> tuple[Array, Array, Array]:
    return space.lower[None], space.upper[None], space.step[None] / 2


def _mirrors(space: Space) -> tuple[Array, Array]:
    info, (lower, upper, margin) = np.finfo(space.step.dtype), _sides(space)
    return jnp.maximum(lower - margin, info.min), jnp.minimum(upper + margin, info.max)
