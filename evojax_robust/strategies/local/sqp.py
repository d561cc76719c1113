"""Sequential quadratic programming by finite differences, in a trust region (Fletcher 1987).

An iteration probes each coordinate, and then tries minima of the model, one point at a time. They
are judged by a *merit*: the cost, plus each violation times a little more than its multiplier. So
neither the objective nor a constraint needs scaling. If a trial shows that the constraints curve,
the model is shifted to fit there, and its minimum is tried again: a second-order correction.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, choose, static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import dot, rows, running_count
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import (
    ConstraintCounts,
    First,
    Proposal,
    Task,
    Traits,
    Verdict,
)
from evojax_robust.strategies.local.constrained_model import Model, Step
from evojax_robust.strategies.local.trust_region import Region

#: A violation costs so many times its multiplier. That grows by the second factor whenever a step
#: has led to where the model's constraints cannot be met.
_WEIGHT, _CAUTION = 1.5, 4

#: A trial is corrected if the constraints' curvature has cost this share of its promise; but only
#: so often, and only while each correction halves the error.
_CURVED, _CORRECTIONS = 0.05, 5

#: After so many failures it probes again; and it stops after so many iterations without gain.
_FAILURES, _STRIKES = 6, 3

#: A run is taken to gain no more than so many times what an iteration has of late.
_HOPE = 100

#: How many random roundings of the integers are compared.
_ROUNDINGS = 5


class Trials(NamedTuple):
    """What has been tried since the trust region last changed."""

    step: Step  # the latest, with the multipliers of the first
    weight: Array  # the cost of a violation, over its multiplier
    margin: Array  # [constraints], how far inside it aims
    shift: Array  # [constraints], the model's error at the trial before
    promise: Array  # of the first, in merit
    error: Array  # of the one before, in merit
    corrections: Array  # int32, how many came before the latest
    best: Step
    best_values: Array
    best_merit: Array

    @classmethod
    def none(cls, model: Model) -> Self:
        """Before the first."""
        zeros, unknown = jnp.zeros_like(model.values[1:]), jnp.full_like(model.values[0], np.inf)
        step = Step(model.x, jnp.zeros_like(model.x), zeros, is_short=jnp.ones((), bool))
        weight, best = jnp.full_like(unknown, _WEIGHT), (step, model.values, unknown)
        return cls(step, weight, zeros, zeros, unknown, unknown, jnp.int32(0), *best)


class SQPState(NamedTuple):
    """It is probing while any point is `wanted`."""

    model: Model
    region: Region
    trials: Trials
    wanted: Array  # bool[1 + n]: the point itself, and the probe of each coordinate
    is_backward: Array  # bool[n], whether a probe has failed, and is tried the other way
    before: Array  # [n], the gradient of the Lagrangian before the latest step
    is_fresh: Array  # whether the Hessian is to be set anew
    gain: Array  # in an iteration, of late
    strikes: Array  # int32


class SQP(Strategy[SQPState]):
    """A local search that models the constraints. `Auto` uses it.

    Args:
        population: The most rows in an ask.
        init_step: The scale of each coordinate.
        counts: How many constraints it is told of. Each equality comes as two inequalities.
    """

    population: int = dataclasses.field(metadata=STATIC)
    init_step: PyTree = None
    counts: ConstraintCounts = static(ConstraintCounts(0, 0))

    def configure(self, task: Task) -> Self:
        if task._constraints is None:
            raise ValueError("SQP needs constraints from minimize or sweep: leave strategy out.")
        return parts.replaced(self, counts=task._constraints)

    def traits(self) -> Traits:
        return Traits(local=True)

    def start(self, context: Context) -> First:
        space = context.space
        x = context.given.point(space, context.stream)
        x = x if space.lattice is None else space.lattice.snapped(x)
        step = space.step if self.init_step is None else space.spread("init_step", self.init_step)
        region, zeros = Region.start(space, x, step), jnp.zeros_like(x)
        values, no = jnp.zeros(1 + len(self._twins), x.dtype), jnp.zeros((), bool)
        model = Model(x, values, zeros[:, None] * values[None], zeros[:, None] * zeros[None])
        trials, unknown = Trials.none(model), values[0] + np.inf
        wanted = jnp.append(True, region.is_probed(space, x))
        own = SQPState(model, region, trials, wanted, zeros > 0, zeros, ~no, unknown, jnp.int32(0))
        return First(jnp.broadcast_to(x, (self.population, len(x))), own)

    @property
    def _twins(self) -> np.ndarray:
        """For each inequality, the other side of its equality; or else itself."""
        first = self.counts.inequalities + np.arange(self.counts.equalities)
        return np.r_[: self.counts.inequalities, first + len(first), first].astype(np.int32)

    def propose(self, own: SQPState, context: Context) -> tuple[Any, SQPState]:
        x, is_asked = own.model.x, self._asked(own)
        ends = own.region.probes(context.space, x, own.is_backward)
        probes = jnp.where(is_asked[:, 1:], ends[None], x[None])
        is_probing = own.wanted.any()
        real = jnp.where(is_probing, is_asked.any(axis=1), indices(self.population) == 0)
        return Proposal(jnp.where(is_probing, probes, own.trials.step.x[None]), real), own

    def _asked(self, own: SQPState) -> Array:
        """bool[rows, 1 + n]: which of the wanted points each row holds."""
        row = running_count(own.wanted) - 1
        return own.wanted[None] & (row[None] == indices(self.population)[:, None])

    def update(self, own: SQPState, context: Context) -> SQPState:
        cost = ranking.comparable(context.value)[:, None]
        values = jnp.concatenate([cost, context._constraints], axis=1)
        was_probing = own.wanted.any()
        judged = self._judged(own, context.space, values[0])
        own = choose(was_probing, self._probed(own, context.points, values), judged)
        # A point without a value, though its constraints have theirs, may lie beyond one of them.
        is_beyond = (cost[:, 0] == np.inf) & (jnp.max(values[:, 1:], axis=1) < np.inf)
        is_fenced = own.region.is_fenced | jnp.any(is_beyond & (context.repeats > 0))
        own = own._replace(region=own.region._replace(is_fenced=is_fenced))
        return rarely(~own.wanted.any(), lambda own: self._aimed(own, was_probing, context), own)

    def _probed(self, own: SQPState, points: Array, values: Array) -> SQPState:
        is_asked, model = self._asked(own), own.model
        is_in, row = is_asked.any(axis=0), jnp.argmax(is_asked[:, 1:], axis=0)
        base = jnp.where(is_in[0], values[0], model.values)
        offset = points[row, indices(len(row))] - model.x
        slopes = (rows(values, row) - base[None]) / offset[:, None]
        is_known = jnp.isfinite(slopes)
        retries = is_in[1:] & jnp.any(~is_known & (base < np.inf)[None], axis=1) & ~own.is_backward
        slopes = jnp.where(is_in[1:, None] & is_known, slopes, model.slopes)
        # Without a value it can only seek the feasible region.
        is_lost = (jnp.max(base[1:]) == np.inf) | ((base[0] == np.inf) & (jnp.max(base[1:]) <= 0))
        return own._replace(
            model=model._replace(values=base, slopes=slopes),
            wanted=(own.wanted & ~is_in) | jnp.append(False, retries),
            is_backward=own.is_backward | retries,
            strikes=jnp.where(is_lost, _STRIKES, own.strikes),
        )

    def _aimed(self, own: SQPState, has_new_slopes: Array, context: Context) -> SQPState:
        """With the next point to try."""
        model, region, trials, space = own.model, own.region, own.trials, context.space
        change = model.gradient(trials.best.multipliers) - own.before
        u = jnp.where(has_new_slopes & ~trials.best.is_short, trials.best.u, 0)
        model = choose(own.is_fresh, model.scaled(region.unit), model.learnt(u, change))

        is_first = trials.corrections == 0
        is_inequality = np.arange(len(self._twins)) < self.counts.inequalities
        margin = jnp.where(is_inequality, region.margin(model.x, model.slopes[:, 1:]), 0)
        lower, upper = region.box(space, model.x)
        if (lattice := space.lattice) is None:
            step = model.minimum(margin + trials.shift, lower, upper)
        else:  # a correction keeps the integers
            is_held = lattice.is_discrete & ~is_first
            lower, upper = (jnp.where(is_held, trials.step.x, side) for side in (lower, upper))
            words = context.stream.words(0, (_ROUNDINGS, space.size))
            shares = samplers.uniform(*words).astype(lower.dtype)
            step = model.minimum_on(lattice, shares, margin + trials.shift, lower, upper)
        has_strayed = has_new_slopes & step.is_short & ~trials.best.is_short
        weight = jnp.where(has_strayed, _CAUTION * trials.weight, trials.weight)
        first = trials._replace(step=step, weight=weight, margin=margin)
        start, end = (self._merit(model, first, v) for v in (model.values, model.at(step.x)))
        later = trials._replace(step=trials.step._replace(x=step.x, u=step.u))
        trials = choose(is_first, first._replace(promise=start - end), later)
        return own._replace(model=model, trials=trials, is_fresh=model.values[0] == np.inf)

    def _weights(self, trials: Trials) -> Array:
        multipliers = trials.step.multipliers
        return trials.weight * jnp.maximum(multipliers, multipliers[self._twins])

    def _merit(self, model: Model, trials: Trials, values: Array) -> Array:
        """The cost does not count while the model's own point has none."""
        excess = jnp.maximum(values[1:] + trials.margin, 0)
        cost = jnp.where(model.values[0] < np.inf, values[0], 0)
        merit = cost + dot(self._weights(trials), excess)
        return jnp.where(jnp.isnan(merit), np.inf, merit)

    def _judged(self, own: SQPState, space: Space, values: Array) -> SQPState:
        """After a trial with these `values`: correct it, move, or shrink the trust region."""
        model, region, old = own.model, own.region, own.trials
        start, merit = (self._merit(model, old, v) for v in (model.values, values))
        is_best = (merit < old.best_merit) | (old.corrections == 0)
        best, best_values, lowest = choose(is_best, (old.step, values, merit), old[-3:])
        trials = old._replace(best=best, best_values=best_values, best_merit=lowest)

        # Whether to correct this trial.
        linear = model.at(old.step.x)
        shift, has_none = values[1:] - linear[1:], values[0] == np.inf
        error = dot(self._weights(old), jnp.abs(shift - old.shift))
        could_gain = self._merit(model, old, linear.at[0].set(values[0])) < start
        corrects = jnp.where(old.corrections == 0, could_gain, is_best & (error < old.error / 2))
        corrects &= error > _CURVED * old.promise
        corrects |= has_none & (model.values[0] < np.inf) & (jnp.max(values[1:]) > 0)
        corrects &= (old.corrections < _CORRECTIONS) & (jnp.max(values[1:]) < np.inf)
        corrected = trials._replace(shift=shift, error=error, corrections=old.corrections + 1)

        # If not, it moves to the best trial, or tries a shorter step, or gives the model up.
        gain, moves = start - lowest, lowest < start
        rounding = 4 * np.finfo(gain.dtype).eps * jnp.abs(start)
        is_done = ~(old.promise > rounding) & (jnp.max(values[1:]) <= 0) & ~region.is_fenced
        violation = start - jnp.where(model.values[0] < np.inf, model.values[0], 0)
        is_idle = gain <= jnp.where(best.is_short, 1e-4 * violation, rounding)
        # A slope that has vanished altogether may only have been lost in the last digit.
        is_blind = ~model.slopes[:, 0].any() & own.before.any() & (own.strikes == 0)
        is_done &= ~is_blind
        gives_up = ~moves & (is_blind | (region.failures + 1 >= _FAILURES))
        after = region.after(space, model.x, best.x, gain / old.promise, moves)
        region = choose(gives_up, region.coarser(model.x), after)
        x, values = choose(moves, (best.x, best_values), (model.x, model.values))
        strikes = jnp.where(moves & ~is_idle, 0, own.strikes + (moves | gives_up).astype(jnp.int32))
        recent = jnp.where(own.gain < np.inf, jnp.maximum(gain, 0.3 * own.gain), gain)
        best = best._replace(u=jnp.where(moves, best.u, 0))
        ended = SQPState(
            model._replace(x=x, values=values),
            region,
            trials._replace(shift=jnp.zeros_like(shift), corrections=jnp.int32(0), best=best),
            wanted=jnp.append(False, (moves | gives_up) & region.is_probed(space, x)),
            is_backward=jnp.zeros_like(own.is_backward),
            before=model.gradient(best.multipliers),
            is_fresh=own.is_fresh | (gives_up & (own.strikes > 0)),
            gain=jnp.where(moves, recent, own.gain),
            strikes=jnp.where(is_done, _STRIKES, strikes),
        )
        return choose(corrects & ~is_done, own._replace(trials=corrected), ended)

    def converged(self, own: SQPState, context: Context) -> Verdict:
        hope = _HOPE * jnp.maximum(own.gain, own.trials.promise)
        lower_bound = jnp.where(hope < np.inf, own.model.values[0] - hope, -np.inf)
        lower_bound = jnp.where(own.model.values[0] < np.inf, lower_bound, -np.inf)
        return Verdict(lower_bound=lower_bound).stop_if(own.strikes >= _STRIKES)

    def members(self, own: SQPState, context: Context) -> tuple[Array, Array]:
        return context.best[None], context.best_cost[None]
