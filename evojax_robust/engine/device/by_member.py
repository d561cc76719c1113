"""Lanes of the default's portfolio on an accelerator, where a chunk runs only one member.

Under `vmap` every lane pays for each branch that any lane takes. So a chunk is for the lanes whose
turn it is with one member. They begin their runs together at its start. A lane waits for a later
chunk as soon as its run ends or its turn passes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import ranking
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.status import RUNNING
from evojax_robust.engine.device import lanes, side_by_side, trial
from evojax_robust.engine.device.lanes import Parameters
from evojax_robust.engine.device.side_by_side import select
from evojax_robust.engine.device.table import Chunk, Table
from evojax_robust.engine.device.trial import Limits, LoopConfig, Progress, Trial
from evojax_robust.strategies.gaussian.growing import Gathered
from evojax_robust.strategies.portfolio import sleep

#: The status of a lane that waits, within a chunk.
_WAITING = -1

#: A chunk ends once this share of its lanes has come to wait.
_IDLE_SHARE = 0.25


def advance(
    config: LoopConfig,
    rows: int,
    stride: int,
    number: int,
    is_from_store: bool,
    trials: Trial,
    parameters: Parameters,
    limits: Limits,
    chunk: Chunk,
) -> tuple[Trial, Progress, Table]:
    """As `lanes.advance`, for the member with that `number`; or, if it is -1, to evaluate x0.

    In a lane that `is_from_store` the member has been asked already.
    """
    strategy = sleep.with_awake(parameters.strategy, number, is_sure=not is_from_store)
    (active, begins), runs = sleep.turn(trials.state), sleep.runs_in(trials.state)
    is_ready = (active == number) & side_by_side.is_due(trials, chunk.until)
    state = before = sleep.with_runs(trials.state, {number: runs[number]} if number >= 0 else {})
    if number >= 0:
        # The other lanes get a new run too, so that the objective sees only points that are valid.
        is_new = (begins & ~runs[number].awaiting) | ~is_ready
        state = jax.vmap(functools.partial(sleep.begun, number))(strategy, state, is_new)
    moving = trials._replace(state=state, status=jnp.where(is_ready, trials.status, _WAITING))

    def generation(due: Array, old: Trial) -> Trial:
        one = functools.partial(trial.generation, config, limits)
        new = jax.vmap(one)(sleep.held(strategy, ~due), parameters.level, old)
        waits = (new.status == RUNNING) & sleep.waits(number, *sleep.turn(new.state))
        state = sleep.with_points_of(old.state, new.state)  # so that they are not written at all
        new = new._replace(state=state, status=jnp.where(waits, _WAITING, new.status))
        return _held(due, new, old)

    records = jax.vmap(functools.partial(trial.measure, None, config.recorded))
    measure = functools.partial(records, strategy)
    fewest = ((1 - _IDLE_SHARE) * jnp.sum(is_ready, dtype=jnp.float32)).astype(jnp.int32)
    blank = lanes.blank_table(config, rows, strategy, moving)
    chunk = chunk._replace(fewest=fewest)
    moved, filled = side_by_side.masked(generation, measure, moving, chunk, blank, stride)
    moved = moved._replace(status=jnp.where(moved.status == _WAITING, RUNNING, moved.status))
    trials = select(is_ready, moved, trials._replace(state=before))
    state = sleep.with_runs(trials.state, runs | sleep.runs_in(trials.state))
    trials = trials._replace(state=state)
    return config.objective.spread.everywhere(trials), lanes.progress(trials), filled


def prepared(strategy: Any, trials: Trial) -> Trial:
    """The trials as they are stored.

    A store checks the objective against the latest points and their fitness. A chunk does not keep
    those points, so the population stands in for them.
    """
    state = jax.vmap(sleep.prepared)(strategy, trials.state)
    members = jax.vmap(driver.members)(strategy, state)
    fitness = ranking.to_fitness(members.cost)
    return trials._replace(state=state.replace(asked=members.points), fitness=fitness)


def _held(due: Array, new: Trial, old: Trial) -> Trial:
    """As `select`, but large arrays are left to change if a waiting lane will never read them.

    Those are a member's points once they have been told, and a part that it has not counted. The
    portfolio holds the points of its population itself.
    """

    def held(new: Any, old: Any) -> Any:
        if isinstance(new, Gathered):
            return select(due, new, old)._replace(z=new.z)
        return new if new is old else select(due, new, old)

    old = old._replace(state=sleep.with_population_of(new.state, old.state))
    return jax.tree.map(held, new, old, is_leaf=lambda node: isinstance(node, Gathered))
