"""Many short runs of BFGS from random points, until they keep finding the same minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, choose, static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.random import Random, indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.status import CONVERGED
from evojax_robust.strategies import scales
from evojax_robust.strategies.gaussian.folding import fold, margins, unfold
from evojax_robust.strategies.local.descents import DESCENDING, FORWARD, Run

#: It has converged once so many runs have ended at the best value, out of at least so many. Those
#: that begin near zero often agree for that reason alone, so some must have begun elsewhere.
_AGREEING, _AGREEING_ELSEWHERE, _FEWEST = 5, 3, 16

#: The rarer the best minimum, the likelier a better one. So for every so many further runs one more
#: must agree, until it is twice as many.
_PER_EXTRA = 8

#: Values are the same within this share of the way from the best sample to the best minimum. A
#: close fit has a minimum near zero, and they must then also be within the second share of that.
_SAME, _SAME_NEAR_ZERO = 1e-5, 1e-3

#: A run is taken to gain no more than so many times what its next iteration promises.
_HOPE = 100

#: After so many runs, half of the later ones begin near the best point.
_GLOBAL_RUNS = 32

#: The share of global runs that begin around x0. Without one, the share that begin nearer to zero
#: than the box is wide, by up to so many decades.
_NEAR_X0, _SHRUNK, _DECADES = 1 / 4, 1 / 3, 4

#: It gives up after so many generations without a finite value.
_BLIND = 100

#: A run begins near the best point, near zero, or anywhere. The last two kinds are *global*.
_LOCAL, _NEAR_ZERO, _BROAD = range(3)


class MultiStartState(NamedTuple):
    """The runs in progress, and what those before them have found."""

    runs: Run  # each leaf leads with an axis over them
    kind: Array  # int32, for each: where it began
    first_cost: Array  # for each, that of its best sample
    ended: Array  # int32, global runs so far
    agreeing: Array  # int32[2], those that descended to `lowest`: all, and those of kind `_BROAD`
    lowest: Array  # the cost at which any run has ended
    sampled: Array  # the lowest `first_cost` of a global run
    origin: Array | None  # [n], x0
    margin: Array | None


class MultiStart(Strategy[MultiStartState]):
    """Several runs of BFGS at a time, each from the best of n + 1 random points. `Auto` uses it.

    A run is dropped as soon as it is unlikely to beat the best point.

    Args:
        population: The rows of an ask, n + 1 for each of the runs that go side by side.
        evidence: With 1 it stops once its runs keep finding the same minimum. With 2 it wants twice
            as many runs, which agree to twice as many digits. With 0 it goes on.
        most_runs: After how many runs it stops all the same.
    """

    population: int = dataclasses.field(metadata=STATIC)
    evidence: int = dataclasses.field(metadata=STATIC)
    most_runs: int | None = static(None)

    def traits(self) -> Traits:
        return Traits(local=True, exhaustive=True)

    def start(self, context: Context) -> First:
        space, random, x0 = context.space, context.stream, context.x0
        origin, dtype = None if x0 is None else x0[0], space.layout.dtype
        x = 0.5 * space.lower + 0.5 * space.upper if origin is None else origin
        margin, unknown = margins(space, x, space.step), jnp.full((), np.inf, dtype)
        is_global = (indices(self.population // (space.size + 1)) > 0) | (origin is None)
        samples, kind = _samples(space, random, origin, x, is_global, is_first=True)
        runs = jax.vmap(lambda rows: Run.among(unfold(space, margin, rows)))(samples)
        counts = jnp.int32(0), jnp.zeros(2, jnp.int32)
        own = MultiStartState(runs, kind, runs.cost, *counts, unknown, unknown, origin, margin)
        return First(samples.reshape(-1, space.size), own)

    def propose(self, own: MultiStartState, context: Context) -> tuple[Any, MultiStartState]:
        rows = jax.vmap(lambda run: run.points)(own.runs).reshape(context.points.shape)
        points = fold(context.space, own.margin, rows)
        points = jnp.where(jnp.isnan(points), context.best[None], points)
        return jnp.where(context.generation == 0, context.points, points), own

    def update(self, own: MultiStartState, context: Context) -> MultiStartState:
        space = context.space
        cost = ranking.comparable(context.cost).reshape(-1, space.size + 1)
        # On a bound the fold has no slope, so a run begins a little inside.
        inset = 0 if own.margin is None else 0.8 * own.margin
        sides = jnp.stack([space.lower, space.upper]) + np.array([[-1], [1]], cost.dtype) * inset

        def advanced(run: Run, cost: Array) -> Run:
            run = choose(run.phase == DESCENDING, run.descended(cost), run.opened(cost, *sides))
            return run.aimed(
                jnp.where(space.is_open, 5 * space.step + abs(run.y), 1.5 * space.step)
            )

        runs = jax.vmap(advanced)(own.runs, cost)
        first_cost = jnp.where(runs.phase == FORWARD, runs.cost, own.first_cost)
        own = own._replace(runs=runs, first_cost=first_cost)
        best = jnp.minimum(context.best_cost, jnp.min(cost))
        is_over = jax.vmap(lambda run: _is_over(run, own.lowest, self._tolerance(own), best))(runs)
        return rarely(is_over.any(), lambda own: self._renewed(own, is_over, context), own)

    def converged(self, own: MultiStartState, context: Context) -> Verdict:
        verdict = Verdict()
        if self.most_runs is not None:
            verdict = verdict.stop_if(own.ended >= self.most_runs, "stagnated")
        if not self.evidence:
            return verdict
        is_blind = (context.generation >= _BLIND) & ~ranking.is_finite(context.best_cost)
        wanted = self.evidence * np.array([_AGREEING, _AGREEING_ELSEWHERE], np.int32)
        more = jnp.clip((own.ended - self.evidence * _FEWEST) // _PER_EXTRA, 0, _AGREEING)
        agree = jnp.all(own.agreeing >= wanted + more * np.array([1, 0], np.int32))
        agree &= own.ended >= self.evidence * _FEWEST
        agree &= context.best_cost >= own.lowest - self._tolerance(own)
        agree &= jnp.min(own.runs.cost) >= own.lowest  # or a run is still improving on it
        return verdict.stop_if(is_blind, "stagnated").stop_if(agree)

    def members(self, own: MultiStartState, context: Context) -> tuple[Array, Array]:
        return context.best[None], context.best_cost[None]

    def has_confirmed(self, state: State[MultiStartState], best_cost: Array) -> Array:
        """Whether it has converged, and at a cost as low as `best_cost`."""
        is_as_low = state.best_cost <= best_cost + self._tolerance(state.search)
        return (state.stop == CONVERGED) & is_as_low

    def _tolerance(self, own: MultiStartState) -> Array:
        """Within how much of `lowest` a cost is the same."""
        rounding = 100 * float(np.finfo(own.lowest.dtype).eps)
        share, size = max(_SAME ** max(self.evidence, 1), rounding), jnp.abs(own.lowest)
        way = jnp.maximum(own.sampled - own.lowest, 0)
        tolerance = jnp.clip(_SAME_NEAR_ZERO * size, share**2 * way, share * way) + rounding * size
        return jnp.where(tolerance < np.inf, tolerance, 0)

    def _renewed(self, own: MultiStartState, is_over: Array, context: Context) -> MultiStartState:
        """With the runs that are over counted, and new ones in their places."""
        space, cost, before = context.space, own.runs.cost, own.lowest
        counts = is_over & (own.kind != _LOCAL)
        own = own._replace(
            lowest=jnp.minimum(before, jnp.min(jnp.where(is_over, cost, np.inf))),
            sampled=jnp.minimum(own.sampled, jnp.min(jnp.where(counts, own.first_cost, np.inf))),
            ended=own.ended + jnp.sum(counts, dtype=jnp.int32),
        )
        # Runs that agree only because they began on one plateau are no evidence.
        same = own.lowest + self._tolerance(own)
        agrees = counts & (cost <= same) & (cost < own.first_cost)
        new = jnp.sum(jnp.stack([agrees, agrees & (own.kind == _BROAD)]), axis=1, dtype=jnp.int32)

        is_global = (own.ended < _GLOBAL_RUNS) | (own.kind == _LOCAL)
        is_global |= ~ranking.is_finite(context.best_cost)
        samples, kind = _samples(space, context.stream, own.origin, context.best, is_global)
        fresh = jax.vmap(lambda rows: Run.among(unfold(space, own.margin, rows)))(samples)
        return own._replace(
            runs=jax.vmap(choose)(is_over, fresh, own.runs),
            kind=jnp.where(is_over, kind, own.kind),
            agreeing=jnp.where(before <= same, own.agreeing, 0) + new,
        )


def _is_over(run: Run, lowest: Array, tolerance: Array, best: Array) -> Array:
    """Whether a run has converged, has come to a known minimum, or will not get below `best`."""
    eps, promise = np.finfo(best.dtype).eps, run.promise
    has_converged = promise <= eps * (4 * jnp.abs(run.cost) + eps * tolerance)
    is_known = (lowest <= run.cost) & (run.cost <= lowest + tolerance) & (promise < tolerance / 10)
    is_behind = run.cost - _HOPE * promise > best
    return run.has_failed | ((run.phase == DESCENDING) & (has_converged | is_known | is_behind))


def _samples(
    space: Space,
    random: Random,
    origin: Array | None,
    best: Array,
    is_global: Array,
    is_first: bool = False,
) -> tuple[Array, Array]:
    """For each run, n + 1 points [runs, n + 1, n] to choose its start from; and its kind.

    A global run's are anywhere in the box or, where that is open, around x0. A local run's differ
    from `best` mostly in some of the coordinates; but the first is about x0, and includes it.
    """
    dim, dtype = space.size, space.layout.dtype
    (words,) = random.words(0, (len(is_global), dim + 3, max(dim, 3)))

    def one(u: Array, is_global: Array) -> tuple[Array, Array]:
        (dice, size, share), chance, u = u[0, :3], u[1:2, :dim], u[2:, :dim]
        v, step = 2 * u - 1, scales.relative(space, best)[None]
        x = (1 - u) * space.lower[None] + u * space.upper[None]
        is_shrunk = (dice < _SHRUNK) & (origin is None)
        if origin is None:  # generous bounds are often far from the minimum, and zero is not
            zero = space.clip(jnp.zeros_like(best))[None]
            shrink = 10 ** (-_DECADES * (size + chance) / 2)
            x = jnp.where(is_shrunk, zero + (x - zero) * shrink, x)
        else:  # a guess may be wrong by a factor, or by a multiple of itself
            decades, home = 0.2 + 1.3 * size, origin[None]
            shifted = home + v * scales.relative(space, origin)[None] * 10 ** (0.7 + 0.7 * decades)
            around = jnp.where((share < 0.5) & (home != 0), home * 10 ** (decades * v), shifted)
            x = jnp.where(space.is_open[None] | (dice < _NEAR_X0), around, x)
        if is_first:
            near = best[None] + jnp.where(indices(dim + 1)[:, None] > 0, v * step, 0)
        else:
            step = jnp.where(space.is_open[None], step, space.step[None])
            moves = (chance < share * share) | (chance == jnp.min(chance))
            near = best[None] + jnp.where(moves, 5, 0.05) * 10 ** (-6 * size**3) * v * step
        kind = jnp.where(is_global, jnp.where(is_shrunk, _NEAR_ZERO, _BROAD), _LOCAL)
        return space.reflect(jnp.where(is_global, x, near).astype(dtype)), kind.astype(jnp.int32)

    return jax.vmap(one)(samplers.uniform(words).astype(dtype), is_global)
