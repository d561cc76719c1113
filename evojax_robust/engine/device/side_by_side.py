"""A chunk of generations for lanes that run as one `vmap`.

Each lane has an equal share of the rows of the table of records.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics.pytree import inlined
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.strategy.status import RUNNING
from evojax_robust.engine.device import table
from evojax_robust.engine.device.table import Chunk, Table
from evojax_robust.engine.device.trial import Trial

T = TypeVar("T")

#: Functions of all lanes at once: one runs a generation, the other gives its records.
Generation = Callable[[Trial], Trial]
Measure = Callable[[Trial], Table]


def masked(
    generation: Callable[[Array, Trial], Trial],
    measure: Measure,
    trials: Trial,
    chunk: Chunk,
    blank: Table,
    stride: int = 1,
) -> tuple[Trial, Table]:
    """Run a chunk, and ask after each `stride` whether to go on.

    `generation` is told which lanes are due. It computes the others too, but keeps their states.
    """
    most, origins = _room(trials, chunk, blank, stride)
    until = chunk.until if stride == 1 else _within(most, trials, chunk)
    first = table.column(trials.state.generation + 1, chunk.thin)
    Carry = tuple[Array, Trial, Table]

    def goes_on(carry: Carry) -> Array:
        made, trials, _ = carry
        is_full = jnp.sum(trials.status == RUNNING) > chunk.fewest
        return (made < most) & jnp.any(is_due(trials, until)) & is_full

    def step(carry: Carry) -> Carry:
        made, before, filled = carry
        after = generation(is_due(before, until), before)
        places = origins + jnp.maximum(table.column(after.state.generation, chunk.thin) - first, 0)

        def put(rows: Array, row: Array) -> Array:
            at = rows.at[places]
            return at.set(row, indices_are_sorted=True, unique_indices=True, mode="clip")

        return made + 1, after, jax.tree.map(put, filled, measure(after))

    def one_stride(carry: Carry) -> Carry:
        return _repeated(stride, lambda _, carry: step(carry), carry)

    start = jnp.zeros_like(most), trials, blank
    return lax.while_loop(goes_on, step if stride == 1 else one_stride, start)[1:]


class _Lanes(NamedTuple):
    moving: Trial  # every lane, as if none had stopped
    kept: Trial  # those that are not due, as they were when they stopped
    due: Array


def in_strides(
    stride: int,
    in_pairs: bool,
    generation: Generation,
    measure: Measure,
    trials: Trial,
    chunk: Chunk,
    blank: Table,
) -> tuple[Trial, Table]:
    """As `masked`, with an inner loop of known length, which a GPU runs without the host.

    Masking would read and write the whole state in every generation. So here a lane that stops is
    copied aside. It keeps running, and its further results are discarded.

    XLA must copy survivors that are gathered from a loop's state back into it. If generations run
    `in_pairs`, they pass between two buffers instead.
    """
    most, origins = _room(trials, chunk, blank, stride)
    begun, until = trials.state.generation, _within(most, trials, chunk)
    first, step = table.column(begun + 1, chunk.thin), jnp.arange(stride, dtype=begun.dtype)

    def one(number: Array, carry: tuple[_Lanes, Table]) -> tuple[_Lanes, Table]:
        lanes, latest = carry
        moving = generation(lanes.moving)
        due = lanes.due & is_due(moving, until)
        ended = lanes.due & ~due
        kept = rarely(jnp.any(ended), functools.partial(select, ended, moving), lanes.kept)

        def put(rows: Array, row: Array) -> Array:
            if row.ndim > 1:
                return lax.dynamic_update_index_in_dim(rows, row, number, 0)
            return jnp.where(step[:, None] == number, row[None], rows)  # these share one kernel

        return _Lanes(moving, kept, due), jax.tree.map(put, latest, measure(moving))

    def goes_on(carry: tuple[_Lanes, Table]) -> Array:
        _, kept, due = carry[0]
        return jnp.any(due) & (jnp.sum(due | (kept.status == RUNNING)) > chunk.fewest)

    def one_stride(carry: tuple[_Lanes, Table]) -> tuple[_Lanes, Table]:
        before, filled = carry
        latest = jax.tree.map(
            lambda a: jnp.zeros((stride, len(begun), *a.shape[1:]), a.dtype), blank
        )
        after, latest = _repeated(stride, one, (before, latest), in_pairs)

        # Of the generations that share a column, only the last is written.
        made = before.moving.state.generation[None] + 1 + step[:, None]  # [stride, lanes]
        last = jnp.where(after.due, made[-1], after.kept.state.generation)[None]
        column = table.column(made, chunk.thin)
        closes = (made == last) | (table.column(made + 1, chunk.thin) > column)
        counts = before.due[None] & (made <= last) & closes

        def put(rows: Array, new: Array) -> Array:
            places = jnp.where(counts, (origins - first)[None] + column, len(rows))
            return rows.at[places].set(new, mode="drop")

        return after, jax.tree.map(put, filled, latest)

    start = _Lanes(trials, trials, is_due(trials, until))
    (moving, kept, due), filled = lax.while_loop(goes_on, one_stride, (start, blank))
    return select(due, moving, kept), filled


def select(chosen: Array, yes: T, no: T) -> T:
    """For each lane, its part of `yes` if it is `chosen`, and otherwise of `no`."""
    return jax.tree.map(functools.partial(jax.vmap(lax.select), chosen), yes, no)


def is_due(trials: Trial, until: Any) -> Array:
    """Which lanes are running, and have not reached the generation `until`."""
    return (trials.status == RUNNING) & (trials.state.generation < until)


def _repeated(stride: int, step: Callable[[Array, T], T], carry: T, in_pairs: bool = False) -> T:
    def pair(number: Array, carry: T) -> T:
        return once(2 * number + 1, lax.optimization_barrier(once(2 * number, carry)))

    once = inlined(step)
    name, count, body = ("pairs", stride // 2, pair) if in_pairs else ("stride", stride, step)
    with jax.named_scope(name):  # by these names benchmarks/gpu finds the loop
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)


def _within(most: Array, trials: Trial, chunk: Chunk) -> Array:
    """`chunk.until`, but no more than `most` generations from now."""
    begun = trials.state.generation
    return begun + jnp.minimum(chunk.until - begun, most)


def _room(trials: Trial, chunk: Chunk, blank: Table, stride: int) -> tuple[Array, Array]:
    """How many generations the chunk may run, and the first row of each lane's share."""
    width = len(trials.status)
    share = len(next(iter(blank.values()))) // width
    # A stride costs the same however few of its generations count, so a chunk is whole strides.
    wanted = chunk.generations if stride == 1 else jnp.maximum(chunk.generations, stride)
    most = jnp.minimum(wanted, table.generations_within(share, chunk.thin))
    if stride > 1:
        most -= jnp.where(most > stride, most % stride, 0)
    return most, share * jnp.arange(width, dtype=most.dtype)
