"""The generation loop: pure functions of a batch of trials, ready to be compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.random import Random
from evojax_robust.core.space import Space, Start
from evojax_robust.core.state import State
from evojax_robust.core.status import RUNNING
from evojax_robust.core.strategy import Strategy
from evojax_robust.engine import records
from evojax_robust.engine.objective import Objective, Observed
from evojax_robust.engine.stopping import FINAL_OBSERVATIONS, Limits

#: A chunk's records take at most this many generations, and this many bytes for each trial.
CHUNK_GENERATIONS, CHUNK_BYTES = 2048, 1 << 22


class Trial(NamedTuple):
    """One search in progress. In a wide batch every leaf leads with an axis over trials."""

    state: State[Any]
    fitness: Array  # of state.asked
    recent: Array  # [2]; under noise, the shares of recent observations on target, and feasible
    status: Array


class Standing(NamedTuple):
    """What the host needs to know of a trial between chunks, in JAX or NumPy arrays."""

    status: Any
    generation: Any
    evaluations: Any


class Outcome(NamedTuple):
    """What a trial has found."""

    x: Array
    cost: Array
    feasible: Any
    survivors: Array
    survivor_cost: Array
    cautions: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a run: with the strategy's structure, it decides what is compiled."""

    objective: Objective
    recorded: tuple[str, ...]  # at every generation
    noisy: bool  # whether observations are: by the objective, or by the strategy
    wide: bool  # trials as one vmap, or a single trial without that axis


def start(
    wide: bool, strategy: Strategy[Any], limits: Limits, space: Space, given: Start, keys: Array
) -> Trial:
    """Trials before their first generation."""

    def one(key: Array) -> Trial:
        state = strategy._start(Random(key, jnp.zeros((), jnp.uint32)), space, given)
        status = _status(strategy, limits, state, jnp.zeros((), bool))
        return Trial(state, jnp.zeros_like(state.asked[:, 0]), jnp.zeros(2, jnp.float32), status)

    return _each(wide, one)(keys)


def advance(
    plan: Plan, strategy: Strategy[Any], limits: Limits, level: Any, trials: Trial, count: Array
) -> tuple[Trial, Standing, dict[str, Array]]:
    """Run `count` generations, or until every trial has stopped, or the records are full."""

    def generation(trial: Trial) -> Trial:
        asked = ask(strategy, trial)
        state = asked.state
        observed = plan.objective.observe(
            state.space.layout, state.asked, state.repeats, state.random, level
        )
        told = _tell(plan, strategy, limits, asked, observed)
        if not plan.wide:
            return told
        return jax.tree.map(functools.partial(lax.select, trial.status == RUNNING), told, trial)

    row = jax.eval_shape(lambda: snapshot(plan, plan.recorded, strategy, trials))
    row_bytes = sum(a.size * a.dtype.itemsize for a in row.values()) // trials.status.size
    capacity = max(1, min(CHUNK_GENERATIONS, CHUNK_BYTES // row_bytes))
    Carry = tuple[Array, Trial, dict[str, Array]]

    def unfinished(carry: Carry) -> Array:
        done, trials, _ = carry
        return (done < jnp.minimum(count, capacity)) & jnp.any(trials.status == RUNNING)

    def step(carry: Carry) -> Carry:
        done, trials, table = carry
        trials = _each(plan.wide, generation)(trials)
        row = snapshot(plan, plan.recorded, strategy, trials)
        table = {k: lax.dynamic_update_index_in_dim(table[k], row[k], done, 0) for k in row}
        return done + 1, trials, table

    table = {name: jnp.zeros((capacity, *a.shape), a.dtype) for name, a in row.items()}
    _, trials, table = lax.while_loop(unfinished, step, (jnp.int32(0), trials, table))
    return trials, standing(trials), table


def ask(strategy: Strategy[Any], trial: Trial) -> Trial:
    """The first half of a generation."""
    return trial._replace(state=strategy._propose(trial.state))


def tell(
    plan: Plan, strategy: Strategy[Any], limits: Limits, trial: Trial, observed: Observed
) -> tuple[Trial, Standing, dict[str, Array]]:
    """The second half, for an objective evaluated outside JAX; it returns what `advance` would."""
    trial = _tell(plan, strategy, limits, trial, observed)
    row = snapshot(plan, plan.recorded, strategy, trial)
    return trial, standing(trial), {name: value[None] for name, value in row.items()}


def snapshot(
    plan: Plan, names: tuple[str, ...], strategy: Strategy[Any], trials: Trial
) -> dict[str, Array]:
    """The named records of the latest generation."""

    def one(trial: Trial) -> dict[str, Array]:
        return records.measure(names, plan.objective, strategy, trial.state, trial.fitness)

    return _each(plan.wide, one)(trials)


def outcome(wide: bool, noisy: bool, strategy: Strategy[Any], trials: Trial) -> Outcome:
    """What each trial recommends, and its last population."""

    def one(trial: Trial) -> Outcome:
        state = trial.state
        answer = strategy._answer(state, noisy)
        return Outcome(*answer, *strategy._members(state), strategy._cautions(state))

    return _each(wide, one)(trials)


def judge(plan: Plan, level: Any, trials: Trial, x: Array, repeats: Array) -> Observed:
    """Fresh observations of each trial's `x`, in rows of `repeats` each."""

    def one(state: State[Any], x: Array) -> Observed:
        points = jnp.broadcast_to(x, (len(repeats), len(x)))
        objective = plan.objective.independent()
        return objective.observe(state.space.layout, points, repeats, state.random.advance(), level)

    return _each(plan.wide, one)(trials.state, x)


def _tell(
    plan: Plan, strategy: Strategy[Any], limits: Limits, trial: Trial, observed: Observed
) -> Trial:
    real, recent = trial.state.repeats > 0, trial.recent
    fitness = jnp.where(real, observed.fitness, jnp.nan)
    state = strategy.tell(trial.state, fitness, observed.feasible)
    if plan.noisy:  # the median observation, not the luckiest
        admitted, share = strategy._admits(trial.state, None), observed.feasible
        hits = (fitness <= limits.target) & (True if admitted is None else admitted)
        share = jnp.where(real, 1 if share is None else share, 0).astype(jnp.float32)
        sums = jnp.stack([jnp.sum(share, where=hits), jnp.sum(share)])
        rows = jnp.sum(real).astype(jnp.float32)
        recent += (sums - rows * recent) / jnp.maximum(rows, FINAL_OBSERVATIONS)
        reached = recent[0] >= 0.5 * jnp.maximum(recent[1], 0.5)
        if (required := strategy._traits().min_feasibility) is not None:
            reached &= recent[1] >= jnp.minimum(jnp.asarray(required).astype(jnp.float32), 0.999)
    else:
        reached = state.best_fitness <= limits.target
    return Trial(state, fitness, recent, _status(strategy, limits, state, reached))


def _status(strategy: Strategy[Any], limits: Limits, state: State[Any], reached: Array) -> Array:
    # Asking ahead is free: the compiler drops all of it that `repeats` does not depend on.
    next_cost = jnp.sum(strategy._propose(state).repeats, dtype=state.evaluations.dtype)
    return limits.status(state, reached, next_cost)


def standing(trials: Trial) -> Standing:
    """Where the trials stand."""
    return Standing(trials.status, trials.state.generation, trials.state.evaluations)


def _each(wide: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function) if wide else function
