"""The generation loop: pure functions of a batch of trials, ready to be compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.random import Random, indices
from evojax_robust.core.space import Space, Start
from evojax_robust.core.strategy import State, Strategy
from evojax_robust.engine import records
from evojax_robust.engine.objective import Objective
from evojax_robust.engine.stopping import FINAL_OBSERVATIONS, RUNNING, Limits

#: A chunk's records take at most this many generations, and this many bytes for each trial.
_CHUNK_GENERATIONS, _CHUNK_BYTES = 2048, 1 << 22


class Trial(NamedTuple):
    """One search in progress. In a wide batch every leaf leads with an axis over trials."""

    state: State[Any]
    fitness: Array  # of state.asked
    on_target: Array  # under noise, the share of recent observations that reached the target
    status: Array


class Standing(NamedTuple):
    """What the host needs to know of a trial between chunks, in JAX or NumPy arrays."""

    status: Any
    generation: Any
    evaluations: Any


class Outcome(NamedTuple):
    """What a trial has found."""

    x: Array
    best_cost: Array
    survivors: Array
    survivor_cost: Array
    cautions: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a run: with the strategy's structure, it decides what is compiled."""

    objective: Objective
    recorded: tuple[str, ...]  # at every generation
    wide: bool  # trials as one vmap, or a single trial without that axis


def start(
    wide: bool, strategy: Strategy[Any], limits: Limits, space: Space, given: Start, keys: Array
) -> Trial:
    """Trials before their first generation."""

    def one(key: Array) -> Trial:
        state = strategy._start(Random(key, jnp.zeros((), jnp.uint32)), space, given)
        status = _status(strategy, limits, state, jnp.zeros((), bool))
        return Trial(state, jnp.zeros_like(state.asked[:, 0]), jnp.float32(0), status)

    return _each(wide, one)(keys)


def advance(
    plan: Plan, strategy: Strategy[Any], limits: Limits, trials: Trial, count: Array
) -> tuple[Trial, Standing, dict[str, Array]]:
    """Run `count` generations, or until every trial has stopped, or the records are full."""

    def generation(trial: Trial) -> Trial:
        asked = ask(strategy, trial)
        state = asked.state
        fitness = plan.objective.observe(
            state.space.layout, state.asked, state.repeats, state.random
        )
        told = _tell(plan, strategy, limits, asked, fitness)
        if not plan.wide:
            return told
        return jax.tree.map(functools.partial(lax.select, trial.status == RUNNING), told, trial)

    row = jax.eval_shape(lambda: snapshot(plan.wide, plan.recorded, strategy, trials))
    row_bytes = sum(a.size * a.dtype.itemsize for a in row.values()) // trials.status.size
    capacity = max(1, min(_CHUNK_GENERATIONS, _CHUNK_BYTES // row_bytes))
    Carry = tuple[Array, Trial, dict[str, Array]]

    def unfinished(carry: Carry) -> Array:
        done, trials, _ = carry
        return (done < jnp.minimum(count, capacity)) & jnp.any(trials.status == RUNNING)

    def step(carry: Carry) -> Carry:
        done, trials, table = carry
        trials = _each(plan.wide, generation)(trials)
        row = snapshot(plan.wide, plan.recorded, strategy, trials)
        table = {k: lax.dynamic_update_index_in_dim(table[k], row[k], done, 0) for k in row}
        return done + 1, trials, table

    table = {name: jnp.zeros((capacity, *a.shape), a.dtype) for name, a in row.items()}
    _, trials, table = lax.while_loop(unfinished, step, (jnp.int32(0), trials, table))
    return trials, _standing(trials), table


def ask(strategy: Strategy[Any], trial: Trial) -> Trial:
    """The first half of a generation."""
    return trial._replace(state=strategy._propose(trial.state))


def tell(
    plan: Plan, strategy: Strategy[Any], limits: Limits, trial: Trial, fitness: Array
) -> tuple[Trial, Standing, dict[str, Array]]:
    """The second half, for an objective evaluated outside JAX; it returns what `advance` would."""
    trial = _tell(plan, strategy, limits, trial, fitness)
    row = snapshot(False, plan.recorded, strategy, trial)
    return trial, _standing(trial), {name: value[None] for name, value in row.items()}


def snapshot(
    wide: bool, names: tuple[str, ...], strategy: Strategy[Any], trials: Trial
) -> dict[str, Array]:
    """The named records of the latest generation."""
    return _each(wide, lambda t: records.measure(names, strategy, t.state, t.fitness))(trials)


def outcome(wide: bool, stochastic: bool, strategy: Strategy[Any], trials: Trial) -> Outcome:
    """The recommendation: under noise the centre, since the best seen is only the luckiest."""

    def one(trial: Trial) -> Outcome:
        state = trial.state
        x = strategy._centre(state) if stochastic else state.best
        return Outcome(x, state.best_cost, *strategy._members(state), strategy._cautions(state))

    return _each(wide, one)(trials)


def judge(plan: Plan, trials: Trial, x: Array, count: Array) -> Array:
    """The mean of `count` fresh observations of each trial's `x`."""

    def one(state: State[Any], x: Array) -> Array:
        repeats = (indices(FINAL_OBSERVATIONS) < count).astype(jnp.int32)
        points = jnp.broadcast_to(x, (FINAL_OBSERVATIONS, len(x)))
        values = plan.objective.observe(state.space.layout, points, repeats, state.random.advance())
        return jnp.sum(values) / count.astype(values.dtype)

    return _each(plan.wide, one)(trials.state, x)


def _tell(
    plan: Plan, strategy: Strategy[Any], limits: Limits, trial: Trial, fitness: Array
) -> Trial:
    real, on_target = trial.state.repeats > 0, trial.on_target
    fitness = jnp.where(real, fitness, jnp.nan)
    state = strategy.tell(trial.state, fitness)
    if plan.objective.stochastic:  # the median observation, not the luckiest
        hits, rows = (jnp.sum(a).astype(jnp.float32) for a in (fitness <= limits.target, real))
        on_target += (hits - rows * on_target) / jnp.maximum(rows, FINAL_OBSERVATIONS)
        reached = on_target >= 0.5
    else:
        reached = state.best_fitness <= limits.target
    return Trial(state, fitness, on_target, _status(strategy, limits, state, reached))


def _status(strategy: Strategy[Any], limits: Limits, state: State[Any], reached: Array) -> Array:
    # Asking ahead is free: the compiler drops all of it that `repeats` does not depend on.
    next_cost = jnp.sum(strategy._propose(state).repeats, dtype=state.evaluations.dtype)
    return limits.status(reached, state.generation, state.evaluations, next_cost)


def _standing(trials: Trial) -> Standing:
    return Standing(trials.status, trials.state.generation, trials.state.evaluations)


def _each(wide: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function) if wide else function
