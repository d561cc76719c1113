"""HDCGA's record of its observations, in a fixed amount of memory."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.backends import by_backend
from evojax_robust.core.numerics.kernels import dot, materialize
from evojax_robust.core.numerics.random import indices

#: Up to so many coordinates, an accelerator adds up a distance term by term.
_MOST_TERMS = 64


class Metric(NamedTuple):
    """Coordinates in which the Mahalanobis distance of some points is the Euclidean one."""

    origin: Array  # [1, n]
    unit: Array  # [1, n]
    factor: Array  # [n, n], the Cholesky factor of the points' correlation
    inverse: Array

    @classmethod
    def of(cls, origin: Array, offsets: Array) -> Self:
        """For the unbiased covariance of `offsets`, kept invertible where they are flat."""
        info, identity = np.finfo(origin.dtype), jnp.eye(origin.shape[1], dtype=origin.dtype)
        unit = jnp.max(jnp.abs(offsets), axis=0, keepdims=True)
        unit = jnp.maximum(unit, info.tiny / info.eps)
        scaled = offsets / unit
        covariance = dot(scaled.T, scaled) / (len(offsets) - 1)
        factor = lax.linalg.cholesky(covariance + 100 * len(offsets) * info.eps * identity)
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return cls(origin, unit, factor, inverse)

    def inwards(self, x: Array) -> Array:
        """The rows of `x` in these coordinates, as float32."""
        scaled = jnp.clip((x - self.origin) / self.unit, -1e9, 1e9)
        return dot(scaled, self.inverse.T).astype(jnp.float32)

    def outwards(self, s: Array) -> Array:
        """The points at the rows of `s`."""
        turned = dot(s.astype(self.factor.dtype), self.factor.T)
        return self.origin + self.unit * turned


def squared_distances(a: Array, b: Array) -> Array:
    """[len(a), len(b)], one coordinate at a time so that the long axis is the inner loop."""
    columns, dim = materialize(b.T), a.shape[1]

    def squares() -> Array:
        return (a[:, :, None] - columns[None]) ** 2

    def column_by_column() -> Array:
        if dim > 8:
            return jnp.sum(squares(), axis=1)
        first, *others = ((a[:, k, None] - columns[None, k]) ** 2 for k in range(dim))
        return sum(others, first)

    def written_out() -> Array:
        # XLA would store a reduction that goes into another, and each slice of `a` or `b`.
        every = squares()
        terms = (lax.slice_in_dim(every, k, k + 1, axis=1) for k in range(dim))
        return functools.reduce(lax.add, terms)[:, 0]

    if dim > _MOST_TERMS:
        return column_by_column()
    return by_backend(cpu=column_by_column, accelerator=written_out)


def weighted_sums(weights: Array, sums: Array) -> tuple[Array, Array]:
    """For each row of `weights`, the observations in `sums` that have weight, and Σ weight sums."""

    def add(a: list[Array], b: list[Array]) -> list[Array]:
        # A term is a weight and four numbers that it has yet to multiply. A total has weight 1.
        count = jnp.sign(a[0]) * a[1] + jnp.sign(b[0]) * b[1]
        rest = (a[0] * p + b[0] * q for p, q in zip(a[2:], b[2:], strict=True))
        return [jnp.ones_like(count), count, *rest]

    def in_one_reduction() -> tuple[Array, Array]:  # XLA would store weights that had four readers
        terms = [weights, *(jnp.broadcast_to(sums[:, k], weights.shape) for k in (0, 0, 1, 2))]
        _, count, *rest = lax.reduce(terms, [jnp.zeros((), sums.dtype)] * 5, add, (1,))
        return count, jnp.stack(rest, axis=1)

    return by_backend(
        cpu=lambda: (dot(jnp.sign(weights), sums[:, 0]), dot(weights, sums)),
        accelerator=in_one_reduction,
    )


class ObservationHistory(NamedTuple):
    """Entries that each stand for one observation or, once there is no room, for several."""

    x: Array  # [capacity, n], the mean of an entry's points
    sums: Array  # [capacity, 3]: its observations, the feasible ones, and the sum of their values
    cursor: Array  # int32, the next entry to be offered

    @classmethod
    def empty(cls, capacity: int, like: Array) -> Self:
        """With room for `capacity` points `like` this one."""
        x = jnp.broadcast_to(like, (capacity, len(like)))
        return cls(x, jnp.zeros((capacity, 3), like.dtype), jnp.int32(0))

    def added(self, x: Array, sums: Array, metric: Metric, horizon: float) -> Self:
        """With new observations; rows whose sums are 0 are padding.

        Each is offered the next entry in turn, and takes it if that is empty or lies beyond
        `horizon` in the population's `metric`. If not, it joins the nearest entry: the counts and
        sums near a point stay right, and only their places blur.
        """
        capacity, real = len(self.x), sums[:, 0] > 0
        turn = jnp.cumsum(real, dtype=jnp.int32)
        offered = (self.cursor + turn - 1) % capacity
        distant = jnp.sum(metric.inwards(self.x[offered]) ** 2, axis=1) > horizon**2
        takes = real & (distant | (self.sums[offered, 0] == 0))
        taken = jnp.where(takes, offered, capacity)
        places = self.x.at[taken].set(x, mode="drop")
        totals = self.sums.at[taken].set(sums, mode="drop")

        joins = real & ~takes
        nearest = lax.cond(
            jnp.any(joins),
            lambda: _nearest(metric.inwards(x), metric.inwards(places)),
            lambda: taken,
        )
        joined = jnp.where(joins, nearest, capacity)
        totals = totals.at[joined].add(sums, mode="drop")
        pull = sums[:, :1] / jnp.maximum(totals[nearest, :1], 1) * (x - places[nearest])
        places = places.at[joined].add(pull, mode="drop")
        return type(self)(places, totals, (self.cursor + turn[-1]) % capacity)


def _nearest(a: Array, b: Array) -> Array:
    """For each row of `a` the nearest of `b`: an `argmin` that vectorises, as a packed minimum."""
    mask = (1 << (len(b) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(squared_distances(a, b), jnp.int32)
    return jnp.min((bits & ~mask) | indices(len(b))[None], axis=1) & mask
