"""`minimize(asynchronous=True)`: each worker gets a new point as soon as it is free."""

import collections
import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from evojax_robust.core.basics import devices
from evojax_robust.core.numerics.random import as_key
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.engine.asynchronous import answer
from evojax_robust.engine.asynchronous.run import Run, checked_job
from evojax_robust.engine.evaluations.table import Row
from evojax_robust.engine.host import driver, processes
from evojax_robust.engine.objective.calls import Call
from evojax_robust.engine.results.result import Result
from evojax_robust.engine.results.verdict import FAILURE
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.storage import manifest
from evojax_robust.engine.storage.ownership import Claim
from evojax_robust.problems.problem import Problem

#: The budget, if the user has set no limit.
_DEFAULT_EVALUATIONS = 1000

#: If choosing points takes more than this share of the time, up to so many are chosen in advance.
_NOTICEABLE, _SPARE = 0.02, 6


def minimize(
    given: Problem,
    strategy: Strategy[Any] | None,
    settings: Settings,
    folder: Path | None,
    callback: Callable[[Result], object] | None,
    progress: bool | None,
    limit: driver.TimeLimit | None,
) -> tuple[Result, list[str]]:
    """The result, and the warnings that go with it."""
    if processes.rank_and_count()[1] > 1:
        raise ValueError(
            "asynchronous runs in one process: to use several hosts, pass an executor."
        )
    if settings.budget.is_default:
        budget = dataclasses.replace(settings.budget, evaluations=_DEFAULT_EVALUATIONS)
        settings = dataclasses.replace(settings, budget=budget)
    job = checked_job(given, strategy, settings, folder)
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(job.problem.x64))
        ownership = stack.enter_context(contextlib.ExitStack())  # ends after the workers
        stack.enter_context(settings.calls.workers)
        if folder is not None and (lock := Claim(folder, {"": job}, settings).made()):
            ownership.callback(lock.release)
        run = Run(job, settings, folder and manifest.journal(folder, 0, 0))
        bar = tqdm(
            total=job.budget.evaluations,
            initial=len(run.table.ended),
            disable=None if progress is None else not progress,
            file=sys.stderr,
            leave=bool(progress),
            unit=" evaluations",
        )
        try:
            with bar:
                reason = _Loop(run, callback, bar).finish(limit.deadline() if limit else math.inf)
        except KeyboardInterrupt as interrupt:
            driver.attach_result(interrupt, lambda: answer.result(run, status.RUNNING))
            raise
        errors = (row.outcome.error for row in run.table.ended if row.outcome and row.outcome.error)
        return answer.result(run, reason), [FAILURE + error for error in errors][:1]


class _Loop:
    """Hands out the points of a run, those that an earlier one has left pending first."""

    def __init__(self, run: Run, callback: Callable[[Result], object] | None, bar: tqdm) -> None:
        self._run, self._callback, self._bar = run, callback, bar
        self._workers = run.settings.calls.workers
        self._evaluation = run.settings.calls.evaluation(run.job.objective)
        self._ready = collections.deque(run.table.pending)
        self._choosing = self._evaluating = 0.0  # the seconds that each has taken in all

    def finish(self, deadline: float) -> int:
        """Run until the search stops, and return the reason. Points under way stay pending."""
        run, workers = self._run, self._workers
        every = min(max((run.job.budget.evaluations or 0) // 100, 1), 100)
        while run.stop != status.TARGET:
            if time.monotonic() >= deadline:
                return status.SECONDS
            self._hand_out()
            if not workers.running:
                break
            for call, (outcome,) in workers.wait(min(deadline, time.monotonic() + 1)):
                run.end(run.table.rows[call.ids[0]], outcome, is_stored=True)
                self._evaluating += outcome.seconds
                self._bar.update(outcome.status != "skipped")
                if self._callback and len(run.table.ended) % every == 0 and self._is_stopped():
                    return status.CALLBACK
        return run.stop

    def _hand_out(self) -> None:
        workers = self._workers
        while len(workers.running) < (workers.count or 1) and (self._ready or self._ask()):
            workers.submit(self._call(self._ready.popleft()))
        if workers.executor is None or not self._evaluating:
            return
        # A point that is chosen in advance knows of fewer results, so no more are than is needed.
        load = (workers.count or 1) * self._choosing / self._evaluating
        spare = min(math.ceil(_SPARE * load), _SPARE) if load > _NOTICEABLE else 0
        while len(self._ready) < spare and not workers.has_news and self._ask():
            pass

    def _ask(self) -> bool:
        began = time.monotonic()
        if (row := self._run.ask()) is not None:
            self._ready.append(row)
        self._choosing += time.monotonic() - began
        return row is not None

    def _call(self, row: Row) -> Call:
        run, problem = self._run, self._run.job.objective.problem
        size, lead = (1, np.newaxis) if problem.vectorized else (None, ())
        arguments = [run.solution(row.numbers[lead])]
        if problem.stochastic:
            seeds = np.random.SeedSequence(run.settings.seed, spawn_key=(2, row.id))
            arguments.append(as_key(seeds.generate_state(2)[lead]))
        return Call(self._evaluation, tuple(arguments), size, [row.id], run.table.journal)

    def _is_stopped(self) -> bool:
        so_far = answer.result(self._run, status.RUNNING)
        with devices.inside_users_mesh():
            return driver.is_true(self._callback(so_far))  # type: ignore[misc]
