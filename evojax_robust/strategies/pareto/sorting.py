"""Non-dominated sorting and crowding, exact and in fixed shapes. Costs are [rows, objectives]."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy.context import Context

_WORD = 32

#: From so many rows, two objectives are sorted without comparing all pairs.
_MANY = 512


def violations(context: Context) -> Array:
    """For each row in `update`: 0 if it is feasible and finite, and otherwise how far it lags.

    Rows that violate constraints come first, then those with an infinity, and NaN last.
    """
    value, largest = context.value, np.finfo(context.value.dtype).max
    found = jnp.where(ranking.is_finite(value), 0, jnp.full_like(value, largest))
    if context.violation is not None:
        found = jnp.where(context.violation > 0, jnp.minimum(context.violation, largest / 2), found)
    return jnp.where(value == np.inf, np.inf, found)


def fronts(cost: Array, where: Array, wanted: int) -> Array:
    """The number of each row's front among the rows `where`, from 0, as int32.

    It stops after the front that brings the count to `wanted`. Other rows get `len(cost)`.
    """
    if cost.shape[1] != 2 or len(cost) < _MANY:
        return _peeled(_by_pairs(cost), where, wanted)
    order = ranking.order(cost[:, 1])
    order = rows(order, ranking.order(rows(cost[:, 0], order)))
    found = _peeled(_by_sweep(rows(cost, order)), rows(where, order), wanted)
    return ranking.by_row(found, order)


def crowding(cost: Array, front: Array) -> Array:
    """Each ranked row's crowding distance within its front (Deb et al. 2002); +inf at the ends."""
    total, is_ranked = jnp.zeros_like(cost[:, 0]), front < len(front)
    has_several = jnp.any(is_ranked & (front > 0))
    for column in cost.T / 2:  # halves, whose differences cannot overflow
        order = ranking.order(jnp.where(is_ranked, column, np.inf))
        order = lax.cond(has_several, grouped, lambda same, _: same, order, front)
        values, own = rows(column, order), rows(front, order)
        low, high = _ends(values, own)
        is_end = (own != jnp.append(-1, own[:-1])) | (own != jnp.append(own[1:], -1))
        gap = (jnp.roll(values, -1) - jnp.roll(values, 1)) / jnp.where(high > low, high - low, 1)
        total += ranking.by_row(jnp.where(is_end, np.inf, gap), order)
    return total


def grouped(order: Array, group: Array) -> Array:
    """An `order` of the rows, sorted stably by their `group`: an int32 from 0 to `len(order)`."""
    bits = len(order).bit_length()
    if 2 * bits > 31:
        return lax.sort((rows(group, order), order), num_keys=1)[1]
    packed = lax.sort(rows(group, order) << bits | indices(len(order)), is_stable=False)
    return rows(order, packed & ((1 << bits) - 1))


def _ends(values: Array, group: Array) -> tuple[Array, Array]:
    """The lowest and the highest value in each row's group."""
    blank = jnp.full(len(values) + 1, np.inf, values.dtype)
    low, high = blank.at[group].min(values), (-blank).at[group].max(values)
    return rows(low, group), rows(high, group)


def _peeled(is_dominated: Callable[[Array], Array], where: Array, wanted: int) -> Array:
    """`is_dominated` says which rows are dominated by any of some rows."""
    size = len(where)
    spare = jnp.maximum(jnp.sum(where, dtype=jnp.int32) - wanted, 0)

    def peel(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, front, left = carry
        is_later = left & is_dominated(left)
        return number + 1, jnp.where(left & ~is_later, number, front), is_later

    begun = jnp.int32(0), jnp.full(size, size, jnp.int32), where
    return lax.while_loop(lambda carry: jnp.sum(carry[2], dtype=jnp.int32) > spare, peel, begun)[1]


def _by_sweep(cost: Array) -> Callable[[Array], Array]:
    """For two objectives, with the rows in lexicographic order."""
    place = indices(len(cost))
    is_new = jnp.append(True, (cost[1:] != cost[:-1]).any(axis=1))
    height = ranking.by_row(place, ranking.order(cost[:, 1]))
    height = rows(height, lax.cummax(jnp.where(is_new, place, 0)))  # the same for equal rows
    return lambda some: lax.cummin(jnp.where(some, height, len(cost))) < height


def _by_pairs(cost: Array) -> Callable[[Array], Array]:
    """From a matrix with one bit for each pair: 50 MB for 20,000 rows."""
    words, columns = -(-len(cost) // _WORD), materialize(cost.T)
    spare = (0, words * _WORD - len(cost))
    others = jnp.pad(columns, ((0, 0), spare)).reshape(len(columns), words, _WORD)

    def bit(place: int) -> Array:
        pairs = [(a[:, place, None], b[None]) for a, b in zip(others, columns, strict=True)]
        no_worse = functools.reduce(jnp.logical_and, (a <= b for a, b in pairs))
        better = functools.reduce(jnp.logical_or, (a < b for a, b in pairs))
        return jnp.where(no_worse & better, np.uint32(1 << place), np.uint32(0))

    dominators = functools.reduce(jnp.bitwise_or, map(bit, range(_WORD)))  # [words, rows]

    def is_dominated(some: Array) -> Array:
        bits = jnp.pad(some, spare).reshape(words, _WORD).astype(jnp.uint32)
        mask = jnp.sum(bits << np.arange(_WORD, dtype=np.uint32)[None], axis=1, dtype=jnp.uint32)
        return jnp.bitwise_or.reduce(dominators & mask[:, None], axis=0) > 0

    return is_dominated
