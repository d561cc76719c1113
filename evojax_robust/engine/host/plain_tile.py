"""A tile of one lane, whose objective is called as plain Python."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojax_robust.core.numerics.random import Random
from evojax_robust.core.strategy import status
from evojax_robust.engine.device import exchange, table
from evojax_robust.engine.device import lanes as programs
from evojax_robust.engine.device.lanes import Progress
from evojax_robust.engine.device.table import Table
from evojax_robust.engine.device.trial import Trial
from evojax_robust.engine.host.tile import CHUNK_SECONDS, Tile
from evojax_robust.engine.objective import plain
from evojax_robust.engine.objective.objective import Objective, Observed
from evojax_robust.engine.results import verdict


class PlainTile(Tile):
    """In each generation the host evaluates the points, and one compiled call tells and asks."""

    _error: BaseException | None = None

    def _run(self, due: np.ndarray, generations: int, until: int | None) -> tuple[Progress, Any]:
        """If the objective raises, return the finished generations, and raise in the next call."""
        if self._error is not None:
            raise self._error
        first, ends = int(self._progress.generation[0]), time.monotonic() + CHUNK_SECONDS
        count = min(generations, int(self._waits(until)[0]) - first)
        made: tuple[Any, ...] = ()  # the latest arrays, and then each generation's records
        function, static, *args = self._loop_call(self._trials)
        try:
            for arrays, row in self._generations(function, static, *args):
                made = arrays, *made[1:], row
                if len(made) > count or time.monotonic() > ends:
                    break
        except BaseException as error:
            if not made:
                raise
            self._error = error
        self.unsaved = False  # until the history has caught up with the state
        self._trials, rows = static[1].unpacked(made[0])[0], made[1:]
        columns = table.column(first + 1 + np.arange(len(rows)), self.group.settings.thin)
        kept = np.flatnonzero(np.diff(columns, append=-1))  # the last of each column
        filled = {name: np.concatenate([rows[i][name] for i in kept]) for name in rows[0]}
        return programs.progress(self._trials), filled

    def _generations(
        self, function: Any, static: tuple[Any, ...], arrays: list[Any], *nothing: Any
    ) -> Iterator[tuple[list[Any], Table]]:
        """Yield the packed state and the records after each generation, until the trial stops."""
        key = (self.device, 1), function, static
        program = self.group.programs.compiled(key, (arrays, *nothing))
        places = static[1].places[0]
        objective, is_told = self.group.problem.objective, jax.device_put(np.True_, self.device)
        reply = program(arrays, *nothing)
        room = (self.group.budget.evaluations or np.inf) - self._progress.evaluations[0]
        while True:
            arrays = _changed(arrays, reply.asked)
            asked = arrays[places.state.asked] if reply.points is None else reply.points
            points, repeats = np.asarray(asked)[0], np.asarray(arrays[places.state.repeats])[0]
            random = None
            if objective.stochastic:
                random = _only(jax.tree.map(arrays.__getitem__, places.state.random))
            observe = functools.partial(self._observe, objective, random=random)
            told = np.zeros_like(nothing[0])
            if self._known is None:
                told[:2] = observe(points, repeats)
            else:
                told[:2], told[2, 0] = self._known.observe(observe, points, repeats, room)
                room -= repeats.sum() - int(told[2, 0])
            reply = program(arrays, told, is_told)
            arrays = _changed(arrays, reply.told)
            if self._known is not None and self._known.is_exhausted:
                arrays[places.status] = np.full(1, status.CONVERGED, np.int32)
            yield arrays, reply.row
            if np.asarray(arrays[places.status])[0] != status.RUNNING:
                return

    def _loop_call(self, trials: Trial, *_: Any) -> tuple[Any, ...]:
        tree = trials, self._parameters.strategy, self.group.limits
        packing = exchange.Packing.of(tree)
        nothing = np.zeros((3, trials.fitness.shape[1]), trials.fitness.dtype), np.False_
        return exchange.tell_and_ask, (self.group.config, packing), packing.packed(tree), *nothing

    def _judge(self, slots: np.ndarray, x: jax.Array) -> Observed:
        repeats, random = verdict.final_repeats(self.group), _only(self._trials.state.random)
        points = np.broadcast_to(x, (len(repeats), x.shape[1]))
        objective = self.group.problem.objective.independent()
        return Observed(
            *(a[None] for a in self._observe(objective, points, repeats, random.advance()))
        )

    def _observe(self, objective: Objective, points: Any, repeats: Any, random: Any) -> Observed:
        """Always gives feasible shares, since a plain function may return a flag only at times."""
        layout, calls = self.group.problem.space.layout, self.group.settings.calls
        (fitness, feasible), failure = plain.observe(
            objective, calls, layout, points, repeats, random
        )
        self._flagged |= feasible is not None
        self._failure = self._failure or failure
        return Observed(fitness, np.ones_like(fitness) if feasible is None else feasible)


def _changed(arrays: list[Any], changes: exchange.Changes) -> list[Any]:
    return [changes.get(place, array) for place, array in enumerate(arrays)]


def _only(random: Random) -> Random:
    return jax.tree.map(lambda a: np.asarray(a)[0], random)
