"""A batch of trials in flight, and what the host has collected of them."""

from typing import Any

import jax
import numpy as np

from evojax_robust.core import ranking, status
from evojax_robust.engine import loop, records
from evojax_robust.engine.job import Job
from evojax_robust.engine.objective import Objective, Observed
from evojax_robust.engine.report import Report
from evojax_robust.engine.verdict import final_repeats, verdict


class Batch:
    """Trials that advance together: one on CPU, all of a job's on an accelerator."""

    def __init__(self, job: Job, numbers: range) -> None:
        self.job, self.numbers = job, numbers
        self.generation = 0
        self.running = True
        self._trials: Any = None
        self._standing = loop.Standing(*np.zeros((3, len(numbers)), int))
        self._history: dict[str, np.ndarray] = {}  # [generation or snapshot, trial, ...]
        self._flagged = job.task.objective.flagged
        self._final: Report | None = None

    def compile(self) -> None:
        """Compile all that the job's batches will call, in the caller's thread and JAX context."""
        job, strategy = self.job, self.job.strategy
        with jax.enable_x64(job.task.x64):
            trials = self._start()
            if job.settings.jit:
                args = strategy, job.limits, trials, np.int32(0)
                job.compile(loop.advance, (job.plan,), *args, donate=True)
            for name, when in job.schedule.items():
                if when is not None:
                    job.compile(loop.snapshot, (job.plan, (name,)), strategy, trials)
            x = self._outcome(trials).x
            if job.reserved and job.settings.jit:
                job.compile(loop.judge, (job.plan,), trials, x, final_repeats(job))

    def advance(self, count: int) -> None:
        """Run up to `count` more generations; fewer if a snapshot is due or the records fill."""
        job, first = self.job, self.generation
        due = [g - first for when in job.schedule.values() for g in when or () if g > first]
        with jax.enable_x64(job.task.x64):
            if self._trials is None:
                self._trials = self._start()
                self._make_room_for_snapshots()
            self._trials, *collected = self._run(min([count, *due]))
            standing, table = jax.device_get(collected)
            self._standing = loop.Standing(*map(np.atleast_1d, standing))
            self.generation = int(self._standing.generation.max())
            for name, rows in table.items():
                self._append(name, first, rows[: self.generation - first])
            self._take_snapshots()
        if not np.any(self._standing.status == status.RUNNING):
            self.finish()

    def finish(self) -> None:
        """End the trials, those still running as stopped by the callback, and free the device."""
        if self.running:
            self._final, self._trials, self.running = self._report(final=True), None, False
            self._history = {}

    def report(self) -> Report:
        """The results, or those so far."""
        return self._final or self._report(final=False)

    def share_done(self) -> float:
        """How much of the budget is spent, from 0 to 1."""
        budget, standing = self.job.settings.budget, self._standing
        generations = self.generation / (budget.generations or np.inf)
        evaluations = standing.evaluations.max() / (budget.evaluations or np.inf)
        return float(max(generations, evaluations)) if self.running else 1.0

    def _start(self) -> loop.Trial:
        job = self.job
        keys = np.stack([job.settings.key(number) for number in self.numbers])
        args = job.strategy, job.limits, job.task.space, job.task.given
        trials = job.call(loop.start, (job.wide,), *args, keys if job.wide else keys[0])
        return job.settings.spread.everywhere(trials)

    def _run(self, count: int) -> Any:
        job, strategy = self.job, self.job.strategy
        if job.settings.jit:
            args = strategy, job.limits, self._trials, np.int32(count)
            return job.call(loop.advance, (job.plan,), *args, donate=True)
        asked = job.call(loop.ask, (), strategy, self._trials)
        state = asked.state
        observed = self._observe_on_host(
            job.task.objective, state.asked, state.repeats, state.random
        )
        return job.call(loop.tell, (job.plan,), strategy, job.limits, asked, observed)

    def _observe_on_host(self, objective: Objective, *args: Any) -> Observed:
        """Observations with shares, flags or not: a plain function may return one only at times."""
        task, executor = self.job.task, self.job.settings.executor
        fitness, feasible = objective.observe_on_host(executor, task.space.layout, *args)
        self._flagged |= feasible is not None
        return Observed(fitness, np.ones_like(fitness) if feasible is None else feasible)

    def _outcome(self, trials: loop.Trial) -> loop.Outcome:
        job = self.job
        return job.call(loop.outcome, (job.wide, job.plan.noisy), job.strategy, trials)

    def _append(self, name: str, first: int, rows: np.ndarray) -> None:
        rows = rows if self.job.wide else rows[:, None]
        kept = self._history.get(name, rows[:0].copy())
        if len(kept) < first + len(rows):  # doubling keeps a long run linear
            kept = np.concatenate(
                [kept, np.empty((max(len(kept), len(rows)), *rows.shape[1:]), rows.dtype)]
            )
        kept[first : first + len(rows)] = rows
        self._history[name] = kept

    def _make_room_for_snapshots(self) -> None:
        for name, when in self.job.schedule.items():
            if when is not None:
                value = self._snapshot(name)
                self._history[name] = np.full((len(when), *value.shape), np.nan, value.dtype)

    def _take_snapshots(self) -> None:
        for name, when in self.job.schedule.items():
            if when is not None and self.generation in when:
                self._history[name][when.index(self.generation)] = self._snapshot(name)

    def _snapshot(self, name: str) -> np.ndarray:
        job = self.job
        value = job.call(loop.snapshot, (job.plan, (name,)), job.strategy, self._trials)[name]
        return np.asarray(value) if job.wide else np.asarray(value)[None]

    def _report(self, final: bool) -> Report:
        job, standing, sign = self.job, self._standing, self.job.task.objective.sign
        with jax.enable_x64(job.task.x64):
            found = self._outcome(self._trials)
            judged = self._judge(found.x) if final and job.reserved else None
        found, judged = jax.tree.map(
            lambda a: np.array(a if job.wide else np.asarray(a)[None]), (found, judged)
        )
        fun, feasibility, code = verdict(job, found, judged, self._flagged)
        ended = np.where(standing.status == status.RUNNING, status.CALLBACK, standing.status)
        code = np.where(code == status.RUNNING, ended, code) if final else standing.status
        return Report(
            x=found.x,
            fun=sign * fun,
            evaluations=standing.evaluations.astype(np.int64) + (job.reserved if final else 0),
            generations=standing.generation.astype(np.int64),
            status=np.array(status.NAMES)[code],
            survivors=found.survivors,
            survivor_fitness=sign * ranking.to_fitness(found.survivor_cost),
            history={name: self._collected(name) for name in job.schedule},
            cautions=found.cautions,
            feasibility=feasibility,
        )

    def _judge(self, x: jax.Array) -> Observed:
        job, repeats = self.job, final_repeats(self.job)
        if job.settings.jit:
            return job.call(loop.judge, (job.plan,), self._trials, x, repeats)
        points = np.broadcast_to(x, (len(repeats), len(x)))
        objective, random = job.task.objective.independent(), self._trials.state.random.advance()
        return self._observe_on_host(objective, points, repeats, random)

    def _collected(self, name: str) -> np.ndarray:
        """A record as [trial, generation, ...]; a diagnostic is NaN once its trial has stopped."""
        when: Any = self.job.schedule[name]
        values = self._history[name]
        if when is None:
            when = self.job.settings.kept_generations(self.generation)
            values = values[when - 1]
        values = values.swapaxes(0, 1).copy()
        if self.job.schedule[name] is not None or not records.RECORDS[name].held:
            values[np.array(when) > self._standing.generation[:, None]] = np.nan
        if records.RECORDS[name].is_fitness:
            values *= self.job.task.objective.sign
        return values.astype(np.int64) if name == "evaluations" else values
