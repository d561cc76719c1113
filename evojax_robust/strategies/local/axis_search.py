"""A global search along every axis at once: Brent-STEP (Baudiš and Pošík 2015), in batches.

Every probe changes one coordinate of a common point. If the objective is a sum of functions of one
coordinate each, the changes of cost add up, and the best of every axis can be combined. Each sweep
evaluates one combination, which both moves the common point and checks that they do add up.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import STATIC, choose, static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.numerics.random import FIRST_POPULATION, indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Task, Traits, Verdict

#: By what share of the changes a combination may miss their sum: the first, and the later ones.
_FIRST_TOLERANCE, _TOLERANCE = 0.02, 0.5

#: The shorter part of the golden section.
_GOLDEN = 0.381966

#: In every so many sweeps the best dip is refined, even if it promises no new best.
_REFINE_EVERY = 10


class AxisState(NamedTuple):
    """The common point, and the cost along each axis through it."""

    x: Array  # [n]
    cost: Array
    places: Array  # [n, probes + 1], ascending; +inf where there is none yet
    changes: Array  # the same shape: the cost there, less that of the common point
    openings: Array  # [3, n], the first places: one at random, and both ends
    turn: Array  # int32, rows so far. A sweep is the combination, and then each axis
    promised: Array  # [n], the changes that the latest combination is made of
    coupled: Array  # whether the changes have failed to add up


class AxisSearch(Strategy[AxisState]):
    """Brent-STEP (Baudiš and Pošík 2015): a global search along each axis.

    It finds the minimum of a separable objective, however multimodal.
    It refines dips by parabolas, and otherwise halves the interval that could most easily hide a
    new best. It covers the box or, where that is open, x0 ± 5 max(|x0|, 1). If the coordinates
    prove to interact, which as a rule takes two sweeps, it stops as "stagnated".

    Args:
        population: The most rows in an ask; by default n + 1, up to 64. Spare rows are padding.
        probes: How many points it tries on each axis, before it stops as "converged".
    """

    population: int | None = static(None)
    probes: int = dataclasses.field(default=200, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.counts(self, population=1, probes=4)

    def _size(self, space: Space) -> int:
        return self.population or min(space.layout.size + 1, 64)

    def configure(self, task: Task) -> Self:
        memory.require_population("population", self._size(task.space), task.space.layout)
        memory.require_population("probes", 2 * self.probes, task.space.layout)
        return self

    def traits(self) -> Traits:
        return Traits(local=True, exhaustive=True)

    def start(self, context: Context) -> First:
        space, random, start = context.space, context.stream, context.given
        x = start.point(space, random)
        reach = jnp.where(space.is_open, 50 * space.step, np.inf)
        low, high = jnp.maximum(x - reach, space.lower), jnp.minimum(x + reach, space.upper)
        share = samplers.uniform(*random.words(FIRST_POPULATION + 1, x.shape)).astype(x.dtype)
        openings = jnp.stack([(1 - share) * low + share * high, low, high])
        return First(jnp.broadcast_to(x, (self._size(space), len(x))), self._through(x, openings))

    def _through(self, x: Array, openings: Array) -> AxisState:
        is_first, zeros = np.arange(self.probes + 1)[None] == 0, jnp.zeros_like(x)
        places, changes = (jnp.where(is_first, a[:, None], np.inf) for a in (x, zeros))
        unknown, no = jnp.full((), np.inf, x.dtype), jnp.zeros((), bool)
        return AxisState(x, unknown, places, changes, openings, jnp.int32(0), zeros, no)

    def propose(self, own: AxisState, context: Context) -> tuple[Any, AxisState]:
        (size, dim) = context.points.shape
        sweep, axis = _turns(own, size)
        line = jnp.maximum(axis, 0)
        place = _next_places(rows(own.places, line), rows(own.changes, line), sweep)
        place = jnp.where(sweep < 3, own.openings[jnp.minimum(sweep, 2), line], place)
        probes = jnp.where(axis[:, None] == indices(dim)[None], place[:, None], own.x[None])

        # The first test combines the random places, since the best may all be the point's own.
        is_test = jnp.any((axis < 0) & (sweep == 1))
        wanted = jnp.where(is_test, own.places == own.openings[0][:, None], True)
        wanted = wanted & (own.changes < np.inf)
        best = jnp.argmin(jnp.where(wanted, own.changes, np.inf), axis=1)[:, None]
        at, promised = (jnp.take_along_axis(a, best, 1)[:, 0] for a in own[2:4])
        found = jnp.any(wanted, axis=1)
        combination = jnp.where(found, at, own.x)
        points = jnp.where(axis[:, None] < 0, combination[None], probes)
        proposal = Proposal(context.space.clip(points), indices(size) <= dim)
        return proposal, own._replace(promised=jnp.where(found, promised, 0))

    def update(self, own: AxisState, context: Context) -> AxisState:
        old, (size, dim) = own, context.points.shape
        cost = ranking.comparable(context.cost)
        sweep, axis = _turns(old, size)
        base = jnp.where(old.turn == 0, cost[0], old.cost)

        # Each probe takes its place on its axis.
        line, count = jnp.maximum(axis, 0), len(axis[: dim + 1])
        place = context.points[indices(size), line][:, None]
        places, changes = rows(old.places, line), rows(old.changes, line)
        is_new = (axis >= 0) & (indices(size) <= dim) & jnp.all(places != place, axis=1)
        target = jnp.where(is_new, axis, dim)

        def inserted(whole: Array, some: Array, value: Array) -> Array:
            before = jnp.pad(places[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf) < place
            later = jnp.where(before, value, jnp.roll(some, 1, axis=1))
            return whole.at[target].set(jnp.where(places < place, some, later), mode="drop")

        change = jnp.where(base < np.inf, cost - base, np.inf)
        places, changes = (
            inserted(old.places, places, place),
            inserted(old.changes, changes, change[:, None]),
        )

        # The combination, if this ask had one.
        row = jnp.argmin(axis[:count])
        checked = (axis[row] < 0) & (change[row] < np.inf)
        miss = jnp.abs(change[row] - jnp.sum(old.promised))
        allowed = jnp.where(sweep[row] == 1, _FIRST_TOLERANCE, _TOLERANCE).astype(miss.dtype)
        spread = jnp.max(jnp.where(changes < np.inf, jnp.abs(changes), 0)) + jnp.abs(base)
        allowed = allowed * jnp.linalg.norm(old.promised) + 100 * np.finfo(miss.dtype).eps * spread
        moves = checked & (change[row] < 0)
        new = old._replace(
            x=jnp.where(moves, context.points[row], old.x),
            cost=jnp.where(moves, cost[row], base),
            places=places,
            changes=changes - jnp.where(moves, old.promised, 0)[:, None],
            turn=old.turn + count,
            coupled=old.coupled | (checked & (miss > allowed)),
        )

        # Nothing can be measured against a point whose value is not finite: take another.
        best = jnp.argmin(cost)
        share = samplers.uniform(*context.stream.words(0, (dim,))).astype(cost.dtype)
        anywhere = (1 - share) * old.openings[1] + share * old.openings[2]
        other = jnp.where(cost[best] < np.inf, context.points[best], anywhere)
        return choose(base < np.inf, new, self._through(other, old.openings))

    def converged(self, own: AxisState, context: Context) -> Verdict:
        done = own.turn > self.probes * (len(own.x) + 1)
        return Verdict().stop_if(done).stop_if(own.coupled, "stagnated")

    def members(self, own: AxisState, context: Context) -> tuple[Array, Array]:
        return context.best[None], context.best_cost[None]


def _turns(search: AxisState, size: int) -> tuple[Array, Array]:
    """For each row of an ask, its sweep and its axis; -1 for the combination."""
    turn, period = search.turn + indices(size), np.int32(len(search.x) + 1)
    return lax.div(turn, period), lax.rem(turn, period) - 1


def _next_places(places: Array, changes: Array, sweep: Array) -> Array:
    """The next probe for each row of sorted `places`."""
    eps, known = np.finfo(places.dtype).eps, changes < np.inf
    lowest = jnp.min(changes, axis=1, keepdims=True)
    highest = jnp.max(jnp.where(known, changes - lowest, 0), axis=1, keepdims=True)
    height = jnp.where(known, changes - lowest, 2 * highest)
    width = places[:, 1:] - places[:, :-1]
    is_wide = (width < np.inf) & (width > 100 * eps * jnp.abs(places[:, 1:]))

    # STEP: the interval through which the flattest parabola reaches just below the best.
    root = jnp.sqrt(height + 1e-8 * highest + np.finfo(places.dtype).tiny)
    ease = jnp.where(is_wide, width / (root[:, 1:] + root[:, :-1]), -1)
    # Values that are not finite, beside the best, would act as a wall even if they are lone
    # failures. So then, now and again, the widest interval with such an end is halved.
    due = lax.rem(sweep, np.int32(_REFINE_EVERY)) == 0
    at_wall = is_wide & ~(known[:, 1:] & known[:, :-1])
    is_beside = (known[:, 1:] != known[:, :-1]) & (jnp.minimum(height[:, 1:], height[:, :-1]) == 0)
    has_wall = due & jnp.any(is_beside & (width < np.inf), axis=1) & jnp.any(at_wall, axis=1)
    ease = jnp.where(has_wall[:, None], jnp.where(at_wall, width, -1), ease)
    halved = _at(places[:, :-1] + width / 2, jnp.argmax(ease, axis=1))

    # Brent: the dip of three neighbours whose parabola goes lowest.
    slope, middle = (height[:, 1:] - height[:, :-1]) / width, height[:, 1:-1]
    left, right = width[:, :-1], width[:, 1:]
    bend = (slope[:, 1:] - slope[:, :-1]) / (left + right)
    shift = -(left + slope[:, :-1] / bend) / 2
    is_dip = is_wide[:, :-1] & is_wide[:, 1:] & (slope[:, :-1] < 0) & (slope[:, 1:] > 0)
    depth = jnp.where(is_dip, middle - bend * shift * shift, np.inf)
    golden = _GOLDEN * jnp.where(right > left, right, -left)
    step = jnp.where(jnp.abs(shift) < jnp.minimum(left, right) / 2, shift, golden)
    dip = jnp.argmin(depth, axis=1)
    deepest = _at(depth, dip)
    refines = (deepest < -eps * highest[:, 0]) | (due & (deepest < np.inf))
    refines &= ~has_wall
    place = jnp.where(refines, _at(places[:, 1:-1] + step, dip), halved)
    return jnp.where(jnp.isfinite(place), place, places[:, 0])


def _at(table: Array, column: Array) -> Array:
    return table.at[indices(len(table)), column].get(mode="promise_in_bounds")
