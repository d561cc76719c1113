"""The archive of parents who lost to their children (Yamamura 2016, §2.1 and §4.1)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.numerics.random import indices

#: The box test visits the occupied rows in blocks of this many, so spare capacity costs no time.
_BLOCK = 128


class Archive(NamedTuple):
    """The first `size` rows of `points` are in use."""

    points: Array  # [capacity, n]
    size: Array
    evicted: Array  # how many were dropped for want of room

    @classmethod
    def empty(cls, capacity: int, like: Array) -> Self:
        """An archive for rows like those of `like`."""
        zero = jnp.zeros((), jnp.int32)
        return cls(jnp.zeros((capacity, like.shape[1]), like.dtype), zero, zero)

    def add(self, points: Array, chosen: Array, words: Array, limit: Array | int) -> Self:
        """Add the `chosen` of `points`, then drop members at random until `limit` are left.

        Reservoir sampling gives that uniform choice with no shuffle: arrival number t takes a
        random one of t places, and is dropped if that place is beyond the limit.
        """
        capacity, member = len(self.points), indices(len(points))
        arrival = jnp.minimum(self.size, limit) + running_count(chosen)
        place = jnp.where(arrival <= limit, arrival - 1, samplers.integer(words, arrival))
        place = jnp.where(chosen & (place < limit), place, capacity)
        # Of several who take one place the last stays, which a scatter alone does not promise.
        last = jnp.zeros(capacity + 1, jnp.int32).at[place].max(member, mode="promise_in_bounds")
        place = jnp.where(last.at[place].get(mode="promise_in_bounds") == member, place, capacity)
        size = jnp.minimum(arrival[-1], limit)
        return self._replace(
            points=self.points.at[place].set(points, mode="drop", wrap_negative_indices=False),
            size=size,
            evicted=self.evicted + arrival[-1] - size,
        )

    def within(self, lower: Array, upper: Array, needed: Array) -> Self:
        """Keep only the members inside the box; do nothing unless `needed`."""
        capacity = len(self.points)
        block = min(_BLOCK, capacity)

        def sift(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, read, kept = carry
            start = jnp.minimum(read, capacity - block)
            some, row = lax.dynamic_slice_in_dim(points, start, block), start + indices(block)
            inside = jnp.all((some >= lower[None]) & (some <= upper[None]), axis=1)
            keep = inside & (row >= read) & (row < self.size)
            count = kept + running_count(keep)
            place = jnp.where(keep & (count - 1 != row), count - 1, capacity)
            points = points.at[place].set(some, mode="drop", wrap_negative_indices=False)
            return points, read + block, count[-1]

        done = jnp.where(needed, 0, self.size)
        points, _, size = lax.while_loop(
            lambda c: c[1] < self.size, sift, (self.points, done, done)
        )
        return self._replace(points=points, size=size)


def population_box(points: Array, alive: Array, scale: Array) -> tuple[Array, Array]:
    """The smallest box around the living `points`, scaled about its centre."""
    points = jnp.where(alive[:, None], points, points[:1])
    lower, upper = points.min(axis=0), points.max(axis=0)
    margin = (scale - 1) * (0.5 * upper - 0.5 * lower)
    return lower - margin, upper + margin
