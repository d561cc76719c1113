"""Exact ranking, with NaN last and +inf just before it.

Strategies never see raw fitness. They see *cost*: the same numbers, except that +inf is the
largest finite value and NaN is +inf. A plain `<` then orders every case and no state holds NaN.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics.backends import by_backend
from evojax_robust.core.numerics.kernels import rows, vector
from evojax_robust.core.numerics.random import indices

#: Up to so many values, comparing all pairs beats a sort; on an accelerator, a scatter or a scan.
_FEW, _FEW_ON_ACCELERATOR = 32, 256


def to_cost(fitness: Array) -> Array:
    """Map fitness to cost."""
    largest = np.finfo(fitness.dtype).max
    finite = jnp.minimum(fitness, np.nextafter(largest, -largest))
    return jnp.where(jnp.isnan(fitness), np.inf, jnp.where(fitness == np.inf, largest, finite))


def with_failed_rows(values: Any) -> Any:
    """Rows of several objectives, in JAX or NumPy. One NaN or infinity stands for its whole row."""
    xp = values.__array_namespace__()
    is_finite = xp.isfinite(values).all(axis=1, keepdims=True)
    failure = xp.where(xp.isnan(values).any(axis=1, keepdims=True), np.nan, np.inf)
    return xp.where(is_finite, values, failure.astype(values.dtype))


def to_fitness(cost: Any) -> Any:
    """Map cost back to fitness, in JAX or NumPy."""
    xp, largest = cost.__array_namespace__(), np.finfo(cost.dtype).max
    return xp.where(cost == np.inf, np.nan, xp.where(cost == largest, np.inf, cost))


def is_finite(cost: Array) -> Array:
    """Whether a cost stands for a finite fitness."""
    return jnp.abs(cost) < np.finfo(cost.dtype).max


def comparable(cost: Array) -> Array:
    """Costs to take differences of: +inf unless finite, and for `preference`'s violations."""
    return jnp.where(jnp.abs(cost) < np.sqrt(np.finfo(cost.dtype).max), cost, np.inf)


def rejected(cost: Array, where: Array) -> Array:
    """`cost`, but no better than that of +inf in the given places."""
    return jnp.where(where, jnp.maximum(cost, np.finfo(cost.dtype).max), cost)


def shortfall(feasible: Array, required: ArrayLike | None) -> Array:
    """By how much each feasible share misses the `required` one (None for 1), rounding aside."""
    missing = jnp.asarray(1 if required is None else required).astype(feasible.dtype) - feasible
    return jnp.where(missing <= 1e-6, 0, jnp.nan_to_num(missing, nan=1))


def preference(cost: Array, violation: Array) -> Array:
    """Costs that rank feasible rows by `cost`, then the others by `violation`, and NaN last.

    This is the order of Deb (2000) and of Masutomi's eq. 4.16. Unlike ranks the values can be
    compared between generations, as a strategy that keeps its parents does. Feasible costs keep
    their value up to the root of the largest float, and violations take the range above it.
    """
    info = np.finfo(cost.dtype)
    divide = np.sqrt(info.max)
    infeasible = jnp.minimum(divide * (2 + violation / info.eps), info.max / 2)
    feasible = jnp.where(cost == info.max, cost, jnp.minimum(cost, divide))
    return jnp.where(cost == np.inf, cost, jnp.where(violation > 0, infeasible, feasible))


def from_preference(cost: Array) -> Array:
    """The costs behind `preference`; that of +inf for an infeasible row."""
    return rejected(cost, cost > np.sqrt(np.finfo(cost.dtype).max))


def violation_in(cost: Array) -> Array:
    """The violations behind `preference`, or behind a mean of its costs."""
    info = np.finfo(cost.dtype)
    divide = np.sqrt(info.max)
    violation = jnp.maximum(cost / divide - 2, info.eps) * info.eps
    return jnp.where((cost > divide) & (cost < info.max), violation, 0)


def discounted(share: Array, violation: Array | None, scale: float = 1) -> Array:
    """Feasible shares, which fall below 0 with the `violation` of any further constraints."""
    if violation is None:
        return share
    finite = jnp.minimum(violation, np.finfo(share.dtype).max)
    return jnp.where(violation > 0, -scale * jnp.log1p(finite), share)


def order(cost: Array) -> Array:
    """A stable `argsort` of costs, as int32: exact, and on CPU several times faster."""
    if cost.size <= _FEW:
        return _count_pairs(cost)
    if cost.dtype != jnp.float64:
        return _sort_pairs(cost)
    return by_backend(cost, cpu=_sort_packed, accelerator=_sort_pairs)


def at_places(cost: Array, order: Array, *places: ArrayLike) -> list[Array]:
    """The costs at these places in `order`."""
    return by_backend(
        cpu=lambda: [cost[order[place]] for place in places],
        accelerator=lambda: list(rows(cost, rows(order, vector(*places)))),
    )


def by_row(values: Array, order: Array) -> Array:
    """`values`, listed from the best, in the order of the rows."""

    def matched() -> Array:
        is_own = order[:, None] == indices(len(order))[None]
        return jnp.sum(jnp.where(is_own, values[:, None], 0), axis=0, dtype=values.dtype)

    def scattered() -> Array:
        places = jnp.zeros_like(values).at[order]
        return places.set(values, mode="promise_in_bounds", wrap_negative_indices=False)

    if len(order) > _FEW_ON_ACCELERATOR:
        return scattered()
    return by_backend(cpu=scattered, accelerator=matched)


def lag(cost: Array, order: Array) -> Array:
    """For each row, how many costs are lower than its own less how many are higher, as int32."""

    def counted() -> Array:
        lower, higher = cost[:, None] < cost[None], cost[:, None] > cost[None]
        return jnp.sum(lower.astype(jnp.int32) - higher.astype(jnp.int32), axis=0, dtype=jnp.int32)

    def from_runs() -> Array:
        ranked, place = cost[order], indices(len(cost))
        differs = ranked[1:] != ranked[:-1]
        first = lax.cummax(jnp.where(jnp.append(True, differs), place, 0))
        last = lax.cummin(jnp.where(jnp.append(differs, True), place, len(cost)), reverse=True)
        return by_row(first + last - (len(cost) - 1), order)

    if len(cost) > _FEW_ON_ACCELERATOR:
        return from_runs()
    return by_backend(cpu=from_runs, accelerator=counted)


def _count_pairs(cost: Array) -> Array:
    """Compare every pair: for few costs, two short loops are faster than any sort."""
    cost = jnp.where(jnp.isnan(cost), np.inf, cost)  # a permutation, whatever it is given
    other, own = indices(cost.size)[:, None], indices(cost.size)[None]
    ahead = (cost[:, None] < cost[None]) | ((cost[:, None] == cost[None]) & (other < own))
    rank = jnp.sum(ahead, axis=0, dtype=jnp.int32)
    return jnp.sum(jnp.where(rank[:, None] == own, other, 0), axis=0, dtype=jnp.int32)


def _sort_pairs(cost: Array) -> Array:
    return lax.sort((cost, indices(cost.size)), num_keys=1)[1]


def _sort_packed(cost: Array) -> Array:
    """Sort one array of integers, the only fast sort, with the index in each one's last bits.

    The rest is the cost's distance from the lowest, whose last bits are zero when costs crowd
    around an offset. Should two costs still differ only there, the pairs are sorted instead.
    """
    mask = (1 << (cost.size - 1).bit_length()) - 1
    lowest = jnp.maximum(jnp.min(cost), np.finfo(np.float64).min)
    distance = lax.bitcast_convert_type(jnp.where(cost > lowest, cost - lowest, 0.0), jnp.int64)
    packed = lax.sort((distance & ~mask) | lax.iota(jnp.int64, cost.size), is_stable=False)
    guess = (packed & mask).astype(jnp.int32)
    ranked = rows(cost, guess)
    return lax.cond(jnp.all(ranked[:-1] <= ranked[1:]), lambda: guess, lambda: _sort_pairs(cost))
