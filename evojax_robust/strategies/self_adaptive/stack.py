"""The redundant stack of step sizes (Matsumura 2002, §3.2).

Each coordinate has one active step size, in slot 0, and m inactive ones. All values here are
log(η / η_max).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.backends import by_backend
from evojax_robust.core.numerics.kernels import elementwise, materialize, take
from evojax_robust.core.numerics.random import indices

MAX_INACTIVE = 255

#: Up to so many slots, an accelerator reads them all instead of storing their sums.
_FEW_SLOTS = 14


class Trace(NamedTuple):
    """How one slot of an offspring's stack comes about."""

    row: Array  # the row of the parent's `_with_sums` that the moves bring into the slot
    share: Array  # the factor on that value: 1, or a uniform draw for a log-uniform refill
    touches: Array  # how many operators touched the slot, each perturbing it once


class Operators(NamedTuple):
    """Duplication, deletion and inversion (eq. 3.4 to 3.6), drawn independently, in that order."""

    inactive: int  # m
    probabilities: Array  # of each, [3]
    log_uniform: bool

    def draw(self, word: Array) -> Array:
        """The moves of one coordinate of one offspring, packed into an int32.

        Bit 0 is duplication and bit 1 deletion. The next 8 hold l₀, the slot that inversion swaps
        with the active one (0 for no inversion), and the last 21 a uniform draw for the refill.
        """
        (duplicate, delete, invert), u = samplers.decide(samplers.uniform(word), self.probabilities)
        whole = jnp.floor(u * self.inactive)
        fields = (
            duplicate,
            delete,
            jnp.where(invert, whole + 1, 0),
            (u * self.inactive - whole) * 2**21,
        )
        a, b, c, d = (field.astype(jnp.int32) for field in fields)
        return a | b << 1 | c << 2 | d << 10

    def trace(self, moves: Array, slot: Array | int) -> Trace:
        """Undo the moves, last first: so one slot is built without building the others."""
        duplicate, delete, partner = moves & 1, (moves >> 1) & 1, (moves >> 2) & MAX_INACTIVE
        swapped = (partner > 0) & ((slot == 0) | (slot == partner))
        row = jnp.where(swapped, partner - slot, slot) + delete
        refilled = row > self.inactive
        row = jnp.where(refilled, row + duplicate, jnp.maximum(row - duplicate, 0))
        uniform = (moves >> 10).astype(jnp.float32) * 2.0**-21
        share = jnp.where(refilled & self.log_uniform, uniform, 1.0)
        touches = duplicate + delete + swapped.astype(jnp.int32)
        return Trace(row, share, touches.astype(jnp.float32))


def inherited(stack: Array, row: Array, donor: Array) -> Array:
    """`_with_sums(stack)[row, donor, column]`, for `row` [..., members, w].

    `donor` is [members, 1], or [members, w] if it differs from column to column.
    """
    depth, parents, width = stack.shape

    def from_a_table() -> Array:
        cell = jnp.broadcast_to(donor * width + indices(width)[None], row.shape)
        return take(_with_sums(stack), row * (parents * width) + cell)

    def from_the_donor() -> Array:
        # Each value fetches its donor's slots for itself, or XLA would store them.
        at = stack.at[:, jnp.broadcast_to(donor[:, 0], row.shape[:-1])]
        slots = list(at.get(mode="promise_in_bounds", wrap_negative_indices=False))
        total = _log_sum(jnp.where(row == depth, slots[-1], slots[0]), *slots[1:-1])
        return lax.select_n(jnp.minimum(row, depth), *slots, jnp.minimum(total, 0.0))

    if depth > _FEW_SLOTS or donor.shape[1] > 1:
        return from_a_table()
    return by_backend(cpu=from_a_table, accelerator=from_the_donor)


def _with_sums(stack: Array) -> Array:
    """Append to `stack` [1 + m, ...] the capped sum of eq. 3.5: without, then after, duplication.

    A duplication makes the active value inactive and drops the last one.
    """

    def capped(*parts: Array) -> Array:
        return elementwise(lambda *logs: jnp.minimum(_log_sum(*logs), 0.0), *parts)

    def sharing_the_middle() -> Array:
        middle = [elementwise(_log_sum, *stack[1:-1])] if len(stack) > 2 else []
        parts = stack, capped(stack[-1], *middle), capped(stack[0], *middle)
        return materialize(jnp.concatenate([part.ravel() for part in parts])).reshape(shape)

    def in_one_pass() -> Array:
        return jnp.concatenate([stack, capped(*stack[1:])[None], capped(*stack[:-1])[None]])

    shape = len(stack) + 2, *stack.shape[1:]
    return by_backend(cpu=sharing_the_middle, accelerator=in_one_pass)


def _log_sum(*logs: Array) -> Array:
    top = functools.reduce(jnp.maximum, logs)
    return top + jnp.log(functools.reduce(jnp.add, [jnp.exp(log - top) for log in logs]))
