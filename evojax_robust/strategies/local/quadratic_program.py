"""A convex quadratic program, by the dual active-set method of Goldfarb and Idnani (1983).

It finds the u that minimises ½ ‖u‖² + slope · u + Σ penalty × max(0, rows u - limits). It begins at
the free minimum, and makes the most violated row active, one at a time. The pseudo-inverse of the
active rows is updated with each change, so that nothing is factorised.

A row whose multiplier reaches its penalty is given up. Its term is then linear, which is the same
as a constraint the other way round, so the row is *reversed*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.random import indices

#: A row holds if it is violated by no more than so many rounding errors.
_ROUNDINGS = 8

#: A row depends on the active ones if it is within so many rounding errors of their span.
_DEPENDENT = 300


class Solution(NamedTuple):
    """The minimum."""

    u: Array  # [n]
    multipliers: Array  # [rows]
    is_violated: Array  # bool[rows]


class _Search(NamedTuple):
    """There are n slots for active rows. Empty ones hold zeros."""

    u: Array
    active: Array  # int32[n], the row in each slot, or -1
    normals: Array  # [n, n], those rows
    inverse: Array  # [n, n], their pseudo-inverse, transposed
    multipliers: Array  # [n]
    signs: Array  # [rows], -1 where reversed
    entering: Array  # int32, the row that is being made active, or -1
    gathered: Array  # its multiplier so far
    steps_left: Array  # int32


def solved(slope: Array, rows: Array, limits: Array, is_soft: np.ndarray) -> Solution:
    """Rows that are soft may be violated, at a penalty far above the slope. The others must hold.

    A row is ignored if it is zero or not finite.
    """
    dim, eps = len(slope), np.finfo(slope.dtype).eps
    length = jnp.linalg.norm(rows, axis=1)
    counts = (length > 0) & jnp.isfinite(length + limits)
    unit = jnp.where(counts, 1 / length, 0)
    rows, limits = jnp.where(counts[:, None], rows * unit[:, None], 0), limits * unit
    limits = jnp.where(counts, limits, 0)
    size = jnp.linalg.norm(slope) + jnp.maximum(-jnp.min(limits), 0)
    penalty = jnp.where(is_soft, size / eps ** (1 / 3), np.inf)

    def step(old: _Search) -> _Search:
        u, active, normals, inverse, multipliers, signs, entering, gathered, steps_left = old
        is_used, holds = active >= 0, active[:, None] == indices(len(limits))[None]
        # Against rounding, the point is first put back on the active rows.
        u += dot(jnp.where(is_used, (signs * limits)[active] - dot(normals, u), 0), inverse)
        excess = signs * (dot(rows, u) - limits)
        rounding = _ROUNDINGS * eps * (jnp.linalg.norm(u) + jnp.abs(limits))
        is_new = entering < 0
        beyond = jnp.where(holds.any(axis=0), 0, excess - rounding)
        row = jnp.where(is_new, lax.argmax(beyond, 0, np.dtype(np.int32)), entering)
        normal, gathered = signs[row] * rows[row], jnp.where(is_new, 0, gathered)

        # Its part within the span of the active rows, and the rest. Twice is enough for rounding.
        within = dot(inverse, normal)
        rest = normal - dot(within, normals)
        again = dot(inverse, rest)
        within, rest = within + again, rest - dot(again, normals)
        square = dot(rest, rest)
        is_free = (square > (_DEPENDENT * eps) ** 2 * (1 + dot(within, within))) & ~is_used.all()

        # Its multiplier grows until the row holds, or some multiplier comes to an end of its range.
        room = jnp.where(within > 0, multipliers, multipliers - penalty[active]) / within
        room = jnp.where(is_used & (within != 0), room, np.inf)
        slot = lax.argmin(room, 0, np.dtype(np.int32))
        to_hold, to_penalty = (
            jnp.where(is_free, excess[row] / square, np.inf),
            penalty[row] - gathered,
        )
        growth = jnp.maximum(jnp.minimum(jnp.minimum(to_hold, to_penalty), room[slot]), 0)
        enters = to_hold <= jnp.minimum(to_penalty, room[slot])
        leaves = ~enters & (room[slot] < to_penalty)
        is_reversed = ~enters & (~leaves | (within[slot] < 0))
        is_reversed &= indices(len(signs)) == jnp.where(leaves, active[slot], row)

        is_taken = enters & (indices(dim) == lax.argmin(active, 0, np.dtype(np.int32)))
        is_emptied = leaves & (indices(dim) == slot)
        dual = jnp.where(enters, rest, inverse[slot])
        shares = jnp.where(enters, jnp.where(is_taken, -1, within), dot(inverse, dual))
        change = jnp.where(enters | leaves, shares[:, None] * (dual / dot(dual, dual))[None], 0)
        multipliers = jnp.where(is_taken, gathered + growth, multipliers - growth * within)
        new = _Search(
            u - jnp.where(is_free, growth * rest, 0),
            jnp.where(is_taken, row, jnp.where(is_emptied, -1, active)),
            jnp.where(is_taken[:, None], normal[None], jnp.where(is_emptied[:, None], 0, normals)),
            jnp.where(is_emptied[:, None], 0, inverse - change),
            jnp.where(is_emptied, 0, multipliers),
            jnp.where(is_reversed, -signs, signs),
            jnp.where(leaves, row, -1),
            gathered + growth,
            steps_left - 1,
        )
        goes_on = (~is_new | (beyond[row] > 0)) & (growth < np.inf)
        return choose(goes_on, new, old._replace(u=u, steps_left=jnp.int32(0)))

    empty, none = jnp.zeros((dim, dim), slope.dtype), jnp.full(dim, -1, jnp.int32)
    most = jnp.int32(6 * dim + 2 * len(limits))
    first = _Search(
        -slope, none, empty, empty, empty[0], jnp.ones_like(limits), none[0], empty[0, 0], most
    )
    last = lax.while_loop(lambda search: search.steps_left > 0, step, first)
    holds = last.active[:, None] == indices(len(limits))[None]
    multipliers = jnp.sum(jnp.where(holds, last.multipliers[:, None], 0), axis=0)
    is_reversed = last.signs < 0
    multipliers = jnp.where(is_reversed, penalty - multipliers, multipliers)
    return Solution(last.u, multipliers * unit, is_reversed & ~holds.any(axis=0))
