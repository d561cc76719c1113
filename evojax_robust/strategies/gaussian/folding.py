"""Box constraints by a transformation, so that the distribution itself stays normal.

The distribution lives in all of space, and a smooth map folds that space into the box. The map is
the identity but for a margin on both sides of each bound, where it is a parabola. The parabola's
vertex is mapped to the bound, and beyond it the map is its own mirror image. So no sample is moved
or rejected, and an optimum on a bound is a smooth minimum like any other.

`margin` is always [2, n]: at the lower and at the upper bounds. It is None if there are no bounds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.spaces.space import Space

#: A margin is at most this many times the first standard deviation or, if more, the distance to its
#: bound.
_REACHES = 10

#: It is also at most this many times max(|bound|, 1), which costs values near the bound one digit.
_MAGNITUDES = 100


def margins(space: Space, start: Array, deviation: Array) -> Array | None:
    """The margins for a search that begins at `start` [n] with this `deviation`.

    They are half the default step, so a twentieth of the box, unless that is far more than the
    scale of the search or of the bound. So wide a parabola would shrink the steps near the bound,
    and round away the small values there.
    """
    if not space.bounded:
        return None
    bounds, info = jnp.stack([space.lower, space.upper]), np.finfo(start.dtype)
    reach = jnp.maximum(jnp.abs(bounds - start[None]), deviation[None])
    margin = jnp.minimum(space.step[None] / 2, _MAGNITUDES * jnp.maximum(jnp.abs(bounds), 1))
    if space.lattice is not None:  # a wider one would shrink the steps between the outer cells
        width = space.lattice.width(bounds)
        margin = jnp.where(width > 0, jnp.minimum(margin, width / 20), margin)
    least = jnp.maximum(info.eps * jnp.abs(bounds), info.tiny / info.eps)  # not lost in rounding
    return jnp.maximum(jnp.minimum(margin, _REACHES * reach), least)


def fold(space: Space, margin: Array | None, y: Array) -> Array:
    """The points of the box that the rows of `y` stand for."""
    if margin is None:
        return space.clip(y)
    lower, upper, below, above = space.lower[None], space.upper[None], margin[:1], margin[1:]
    y, (first, last) = unmirrored(space, margin, y)[0], vertices(space, margin)
    low = lower + (y - first) * (0.25 / below) * (y - first)
    high = upper - (last - y) * (0.25 / above) * (last - y)
    return space.clip(jnp.where(y > upper - above, high, jnp.where(y < lower + below, low, y)))


def unfold(space: Space, margin: Array | None, x: Array) -> Array:
    """Rows that `fold` maps to those of `x`."""
    if margin is None:
        return x
    lower, upper, below, above = space.lower[None], space.upper[None], margin[:1], margin[1:]
    low = lower + below * (2 * jnp.sqrt((x - lower) / below) - 1)
    high = upper - above * (2 * jnp.sqrt((upper - x) / above) - 1)
    return jnp.where(x > upper - above, high, jnp.where(x < lower + below, low, x))


def unmirrored(space: Space, margin: Array | None, y: Array) -> tuple[Array, Array]:
    """The rows of `y` reflected to between the vertices, and where that reversed a coordinate."""
    if margin is None:
        return y, jnp.zeros(y.shape, bool)
    first, last = vertices(space, margin)
    period = 2 * jnp.minimum(last - first, np.finfo(y.dtype).max / 8)
    inside = jnp.clip(y, first, last)
    beyond = jnp.abs(y - inside)
    beyond -= period * jnp.floor(beyond * (1 / period))
    original = inside + jnp.sign(inside - y) * jnp.minimum(beyond, period - beyond)
    return original, (beyond > 0) & (beyond < period / 2)


def vertices(space: Space, margin: Array) -> tuple[Array, Array]:
    """The rows that `fold` maps to the lower and the upper bounds, and mirrors at."""
    info = np.finfo(margin.dtype)
    first, last = space.lower[None] - margin[:1], space.upper[None] + margin[1:]
    return jnp.maximum(first, info.min), jnp.minimum(last, info.max)
