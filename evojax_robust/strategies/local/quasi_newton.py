"""A quasi-Newton method in batches: the asks that `bfgs.py` and `line_search.py` need."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.memory import require_population
from evojax_robust.core.basics.pytree import choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import dot, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Task, Traits, Verdict
from evojax_robust.strategies import scales
from evojax_robust.strategies.gaussian.folding import fold, margins, unfold
from evojax_robust.strategies.local import compass
from evojax_robust.strategies.local.bfgs import FAILURE, Descent, Memory
from evojax_robust.strategies.local.line_search import Line

#: Beyond this many coordinates B is diagonal, and by default so many steps are remembered.
_DENSE, _MEMORY = 1000, 30

#: It has converged after so many iterations in a row without gain.
_FAILURES = 3

#: A run is taken to gain no more than so many times what an iteration has of late.
_HOPE = 100


class QuasiNewtonState(NamedTuple):
    """An iteration probes every direction, in as many asks as it takes, then searches a line."""

    descent: Descent
    probed: Array  # [2n + 1], the costs at the point, forwards and backwards
    cursor: Array  # int32, the next of those; -1 during the line search
    line: Line
    direction: Array  # [n], of the line
    margin: Array | None
    first_step: Array  # [n]


class QuasiNewton(Strategy[QuasiNewtonState]):
    """BFGS (Nocedal and Wright 2006) by finite differences: the quickest way to a smooth minimum.

    It finds the scale of each coordinate by itself, and backs away from NaN and +inf. It stops
    when it gains no more, which on a multimodal or noisy objective is soon. Integers and choices
    move to whichever of their probes gains most.

    Args:
        population: The most rows in an ask; by default n + 1, up to 64. Spare rows are padding.
        step_lengths: How many the line search tries at once. More take fewer generations, and
            more evaluations.
        init_step: The first probes: a number, a vector or a pytree. By default a tenth of |x0|,
            and at most a tenth of the box.
        memory: If given, it is L-BFGS with so many steps, and takes memory linear in n. With 0 it
            takes conjugate gradients. Beyond 1000 coordinates the default is 30, or 0 in an
            ask-and-tell loop.
    """

    population: int | None = static(None)
    _: dataclasses.KW_ONLY
    step_lengths: int = static(1)
    init_step: PyTree = None
    memory: int | None = static(None)

    def __post_init__(self) -> None:
        checks.counts(self, population=1, step_lengths=1, memory=0)
        if self.init_step is not None:
            checks.positive("init_step", self.init_step)

    def _size(self, space: Space) -> int:
        return self.population or max(min(space.layout.size + 1, 64), self.step_lengths)

    def configure(self, task: Task) -> Self:
        if self.init_step is not None:
            task.space.layout.spread("init_step", self.init_step)
        require_population("population", self._size(task.space), task.space.layout)
        if self.memory is None and task.space.size > _DENSE:
            return parts.replaced(self, memory=_MEMORY if task._is_new else 0)
        if self.memory:
            require_population("memory", 2 * self.memory, task.space.layout)
        return self

    def traits(self) -> Traits:
        return Traits(local=True)

    def start(self, context: Context) -> First:
        space, random, start = context.space, context.stream, context.given
        x = start.point(space, random)
        step = self._first_step(space, None if start.points is None else x)
        margin, dim = margins(space, x, step), len(x)
        lengths = jnp.where(space.lower < space.upper, step, 0)
        zeros, unknown = jnp.zeros_like(x), jnp.full((), np.inf, x.dtype)
        y = unfold(space, margin, x[None])[0]
        if space.lattice is None:
            descent = Descent.start(y, lengths, self.memory)
        else:
            descent = compass.begun(space, y, lengths, self.memory)
        probed = jnp.full(2 * dim + 1, unknown)
        line = Line.start(zeros[0], zeros[0], zeros[0])
        search = QuasiNewtonState(descent, probed, jnp.int32(0), line, zeros, margin, step)
        return First(jnp.broadcast_to(x, (self._size(space), dim)), search)

    def _first_step(self, space: Space, x0: Array | None) -> Array:
        if self.init_step is not None:
            return space.spread("init_step", self.init_step)
        return space.step if x0 is None else scales.relative(space, x0)

    def propose(self, own: QuasiNewtonState, context: Context) -> tuple[Any, QuasiNewtonState]:
        (size, dim) = context.points.shape
        descent, row = own.descent, indices(size)
        place, count = own.cursor + row, min(self.step_lengths, size)
        which = lax.rem(place + (dim - 1), np.int32(dim))
        sign = jnp.where(place > dim, -1, jnp.minimum(place, 1)).astype(descent.y.dtype)
        probes = (sign * rows(descent.probe, which))[:, None] * _rows(descent.basis, which)
        lengths = own.line.trials(count)[np.arange(size) % count]
        on_line = own.cursor < 0
        offsets = jnp.where(on_line, lengths[:, None] * own.direction[None], probes)
        points = fold(context.space, own.margin, descent.y[None] + offsets)
        real = jnp.where(on_line, row < count, place < _probes(descent))
        return Proposal(jnp.where(jnp.isnan(points), context.best[None], points), real), own

    def update(self, own: QuasiNewtonState, context: Context) -> QuasiNewtonState:
        search, size = own, len(context.cost)
        cost = ranking.comparable(context.cost)

        def along_line(_: QuasiNewtonState) -> QuasiNewtonState:
            line, over = search.line.after(
                cost[: min(self.step_lengths, size)], search.descent.cost
            )
            moved = search.descent.moved(
                line.lengths[1], line.costs[1], search.direction, search.first_step
            )
            cursor = jnp.where(over, 1, search.cursor)
            return search._replace(
                descent=choose(over, moved, search.descent), cursor=cursor, line=line
            )

        def probing(_: QuasiNewtonState) -> QuasiNewtonState:
            offset = indices(len(search.probed)) - search.cursor
            new = rows(cost, jnp.clip(offset, 0, size - 1))
            probed = jnp.where(offset >= 0, new, search.probed)
            return search._replace(probed=probed, cursor=search.cursor + size)

        search = lax.cond(search.cursor < 0, along_line, probing, search)
        complete = search.cursor >= _probes(search.descent)
        complete &= own.cursor >= 0
        return rarely(complete, lambda probed: _aimed(context, probed), search)

    def converged(self, own: QuasiNewtonState, context: Context) -> Verdict:
        done = own.descent.strikes >= _FAILURES * FAILURE
        if context.space.lattice is not None:
            done &= compass.is_narrowest(context.space, own.descent)
        return Verdict(lower_bound=own.descent.cost - _HOPE * own.descent.gain).stop_if(done)

    def members(self, own: QuasiNewtonState, context: Context) -> tuple[Array, Array]:
        return context.best[None], context.best_cost[None]


def _probes(descent: Descent) -> Array:
    """How many entries of `probed` this iteration fills."""
    dim = len(descent.y)
    return jnp.where(descent.central, np.int32(2 * dim + 1), np.int32(dim + 1))


def _rows(basis: Any, which: Array) -> Array:
    basis = basis.diagonal if isinstance(basis, Memory) else basis
    if basis.ndim == 2:
        return rows(basis, which)
    return jnp.where(which[:, None] == indices(len(basis))[None], basis[None], 0)


def _aimed(context: Context, search: QuasiNewtonState) -> QuasiNewtonState:
    """Once all probes are in: the gradient, the update of B, and the line to search."""
    old, space, dim = search.descent, context.space, len(search.direction)
    cost = jnp.where(old.cost < np.inf, old.cost, search.probed[0])
    # Neither a probe nor the first trial goes further than across the box, or far beyond the point.
    reach = 5 * space.step + jnp.where(space.is_open, 10 * jnp.abs(old.y), 0)
    up, down = (search.probed[1:] - cost).reshape(2, dim)
    smooth = space.lattice is None or ~space.lattice.is_discrete
    descent, direction = old._replace(cost=cost).differenced(up, down, reach, smooth)
    if space.lattice is not None:
        descent = compass.narrowed(space, old, descent)

    # The first length is the whole step or, if less, the one that gains as much as of late.
    slope = dot(descent.slope, descent.step)
    guess = 1 / jnp.maximum(jnp.max(jnp.abs(direction) / reach), 1)
    guess = jnp.where(old.central, guess, jnp.minimum(guess, -2 * old.gain / slope))
    line = Line.start(cost, slope, guess)
    aimed = search._replace(descent=descent, cursor=jnp.int32(-1), line=line, direction=direction)

    # Without a slope there is no line: probe again, at other distances. Without a finite value at
    # the point, begin again from the best that has been seen, or else probe further out.
    lost, has_seen = cost == np.inf, ranking.comparable(context.best_cost) < np.inf
    seen = unfold(space, search.margin, context.best[None])[0]
    again = old._replace(
        y=jnp.where(lost & has_seen, seen, old.y),
        cost=cost,
        probe=jnp.where(lost, jnp.where(has_seen, 1, 3 * old.probe), descent.probe),
        step=jnp.zeros_like(old.step),
        central=jnp.ones((), bool),
        strikes=old.strikes + jnp.where(descent.unsure, 1, jnp.int32(FAILURE)),
        basis=descent.basis,
    )
    retried = search._replace(descent=again, cursor=(~lost).astype(jnp.int32))
    search = choose((slope < 0) & (guess > 0), aimed, retried)
    if space.lattice is None:
        return search
    jumped = compass.jumped(space, search.margin, old, search.probed[1:].reshape(2, dim))
    return choose(jumped.cost < cost, search._replace(descent=jumped, cursor=jnp.int32(1)), search)
