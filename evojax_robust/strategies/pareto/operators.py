"""The ways in which the default for several objectives varies a point of its elite."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context
from evojax_robust.strategies.pareto import variation
from evojax_robust.strategies.pareto.elite import Elite

#: A step on a model, a normal step, one along the line to a neighbour, the difference between two
#: neighbours or any two members, crossover, and a jump in one coordinate.
MODEL, NORMAL, LINE, NEAR, FAR, CROSS, JUMP = OPERATORS = range(7)

#: A neighbour is the nearest of so many leaders, so neighbours lie at all distances.
_RIVALS = 8


def varied(elite: Elite, operators: Array, parents: Array, context: Context) -> Array:
    """A child of each of these members. `MODEL` gets a normal step, in case the model fails."""
    space, random, points, size = context.space, context.random, elite.points, len(parents)
    x, luck = rows(points.x, parents), random.uniform((7, size, 1))
    alive = jnp.maximum(jnp.sum(points.violation < np.inf, dtype=jnp.int32), 1)
    first, second = rows(points.x, below(luck[:2, :, 0], alive))

    scaled = elite.frame.scaled(points.values[:, : len(elite.frame.ideal)])
    drawn = rows(elite.leaders, below(random.uniform((2, size, _RIVALS)), len(elite.leaders)))
    gaps = jnp.sum((rows(scaled, drawn) - rows(scaled, parents)[None, :, None]) ** 2, axis=3)
    nearest = jnp.argmin(jnp.where(gaps > 0, gaps, np.inf), axis=2, keepdims=True)
    left, right = rows(points.x, jnp.take_along_axis(drawn, nearest, axis=2)[..., 0])

    is_due, factor = jnp.ones(size, bool), luck[2]
    words = context.stream.words(0, x.shape)[0]
    options = {
        LINE: x + (1.5 * factor - 0.5) * (left - x),
        NEAR: x + (0.2 + 0.6 * factor) * (left - right),
        FAR: x + 0.1**factor * (first - second),
        CROSS: variation.crossed(space, x, first, words, is_due, jnp.float32(15))[:size],
        JUMP: _jumped(space, x, luck[3:]),
    }
    deviation = rows(points.radius, parents)[:, None] * 0.35 * 4**factor / space.size**0.5
    children = x + deviation * space.step[None] * random.normal(x.shape)
    for operator, option in options.items():
        children = jnp.where((operators == operator)[:, None], option, children)
    return materialize(space.clip(children))


def _jumped(space: Space, x: Array, luck: Array) -> Array:
    """One coordinate moves: mostly a little, and otherwise to anywhere or to a bound."""
    step, share = -0.7 * space.step[None] * jnp.log(luck[0]), 1.4 * luck[0] - 0.2
    step = step if space.lattice is None else jnp.maximum(step, space.lattice.width(x))
    near = x + jnp.where(luck[1] < 0.5, step, -step)
    far = (1 - share) * space.lower[None] + share * space.upper[None]
    moved = jnp.where((luck[2] < 0.2) & ~space.is_open[None], far, near)
    return jnp.where(indices(space.size)[None] == below(luck[3], space.size), moved, x)


def renewed(children: Array, known: Array, context: Context) -> Array:
    """The children, with a jump for each that repeats a `known` point or another child."""
    space, luck = context.space, context.random.uniform((3, 4, len(children), 1))
    mix = (context.random.uniform(space.size) / space.step)[None]
    keys = materialize(jnp.sum(snapped(space, known) * mix, axis=1))

    def attempt(children: Array, luck: Array) -> tuple[Array, None]:
        own = materialize(jnp.sum(snapped(space, children) * mix, axis=1))[:, None]
        is_old = jnp.tril(own == own.T, -1).any(axis=1) | (own == keys[None]).any(axis=1)
        return space.clip(
            jnp.where(is_old[:, None], _jumped(space, children, luck), children)
        ), None

    return lax.scan(attempt, children, luck)[0]


def snapped(space: Space, x: Array) -> Array:
    """The points as the objective sees them."""
    return x if space.lattice is None else space.lattice.snapped(x)


def below(luck: Array, count: ArrayLike) -> Array:
    """Uniform numbers as int32 from 0 to `count` - 1."""
    count = jnp.asarray(count).astype(luck.dtype)
    return jnp.minimum(luck * count, count - 1).astype(jnp.int32)
