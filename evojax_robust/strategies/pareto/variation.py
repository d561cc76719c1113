"""Simulated binary crossover (Deb and Agrawal 1995) and polynomial mutation, within the bounds.

Both are in the forms of the authors' code for NSGA-II. Their random factors are in float32.
"""

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.kernels import elementwise, materialize
from evojax_robust.core.numerics.samplers import power
from evojax_robust.core.spaces.space import Space


def crossed(
    space: Space, mothers: Array, fathers: Array, words: Array, is_due: Array, index: Array
) -> Array:
    """Two children [2 pairs, n] of each pair. If that `is_due`, half its coordinates are crossed.

    `words` are [pairs, n], and `index` is the distribution index η.
    """
    low, high = jnp.minimum(mothers, fathers), jnp.maximum(mothers, fathers)
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    is_crossed = is_due[:, None] & (words & 1 > 0) & (half > 0)

    def spread(room: Array) -> Array:
        """β, whose distribution is cut off where the child would leave the box."""
        room = materialize((room / jnp.where(half > 0, half, 1)).astype(jnp.float32))
        share = elementwise(lambda room: 2 - power(1 + room, -(index + 1)), room)
        return elementwise(quantile, share, words).astype(half.dtype)

    def quantile(share: Array, word: Array) -> Array:
        share *= samplers.uniform(word)
        return power(jnp.where(share <= 1, share, 1 / (2 - share)), 1 / (index + 1))

    down, up = spread(low - space.lower[None]), spread(space.upper[None] - high)
    lower, upper, is_swapped = middle - down * half, middle + up * half, words & 2 > 0
    first = jnp.where(is_crossed, jnp.where(is_swapped, upper, lower), mothers)
    second = jnp.where(is_crossed, jnp.where(is_swapped, lower, upper), fathers)
    return space.clip(jnp.concatenate([first, second]))


def mutated(space: Space, points: Array, words: Array, rate: Array, index: Array) -> Array:
    """The points with each coordinate moved with probability `rate`.

    An integer or a choice then moves by at least one value. Where the box is open, its width counts
    as max(|x0|, 1).
    """
    width, is_down = 10 * space.step[None], words & 1 > 0
    room = jnp.where(is_down, points - space.lower[None], space.upper[None] - points) / width

    def share(inside: Array, u: Array) -> Array:
        return jnp.where(u < 1, 1 - power(u + (1 - u) * inside, 1 / (index + 1)), 0)

    room = materialize(jnp.minimum(room, 1).astype(jnp.float32))
    inside = elementwise(lambda room: power(1 - room, index + 1), room)
    u = materialize(samplers.uniform(words) / rate)
    step = width * elementwise(share, inside, u).astype(points.dtype)
    if space.lattice is not None:
        step = jnp.where(step > 0, jnp.maximum(step, space.lattice.width(points)), 0)
    return space.clip(jnp.where(is_down, points - step, points + step))
