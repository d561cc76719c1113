"""A search whose points its user evaluates."""

import contextlib
import numbers
import os
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces import preparing
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.archive import FRONT_SIZE
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.engine.asynchronous import answer
from evojax_robust.engine.asynchronous.run import ADDED, Run, checked_job
from evojax_robust.engine.evaluations.table import Outcome, Row
from evojax_robust.engine.results.result import Result
from evojax_robust.engine.spec.problems import as_problem
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.storage import lock, manifest, ownership
from evojax_robust.engine.storage.reevaluation import by_hand
from evojax_robust.problems.problem import Problem

#: It waits so many seconds for another process that is using its folder.
_PATIENCE = 600.0


class Pending(NamedTuple):
    """A point that waits for its value."""

    id: int
    x: PyTree


class Search:
    """A search whose points you evaluate yourself: in a lab, through a queue, or by a program.

    Ask for as many points as you can work on, and tell their values in any order. With a
    `checkpoint` every call is saved at once, and other processes can use the same search, later or
    at the same time.

    >>> import evojax_robust as er
    >>> with er.Search(bounds={"heat": (20, 90)}, evaluations=40) as search:
    ...     while job := search.ask():
    ...         search.tell(job.id, (job.x["heat"] - 65) ** 2)
    >>> round(search.result().x["heat"], 2)
    65.0

    Args:
        evaluations: How many points `ask` hands out; by default there is no limit.
        noisy: Whether two evaluations of one point can differ. The last few points are then all the
            answer, and the result's `fun` is their mean.
        constraints: As in `minimize`. Their functions are called by this object.
        x0, bounds, objectives, front_size, strategy, seed, maximize, dtype, checkpoint: As in
            `minimize`.
    """

    def __init__(
        self,
        x0: PyTree = None,
        *,
        bounds: Any = None,
        constraints: Any = None,
        objectives: int | Sequence[str] = 1,
        front_size: int = FRONT_SIZE,
        strategy: Strategy[Any] | None = None,
        evaluations: int | None = None,
        noisy: bool = False,
        seed: int | jax.Array | None = 0,
        maximize: bool | Sequence[bool] = False,
        dtype: DTypeLike | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        checks.flag("noisy", noisy)
        folder = ownership.as_folder("checkpoint", checkpoint)
        self._folder = folder = folder and folder.absolute()
        settings = Settings.checked(
            evaluations=evaluations,
            seed=ownership.seed_for(seed, folder),
            maximize=maximize,
            front_size=front_size,
            dtype=dtype,
            jit=False,
            keep_survivors=True,
            asynchronous=True,
        )
        problem = Problem(by_hand, stochastic=noisy, objectives=objectives)
        self._given = as_problem(problem, x0, bounds, constraints)
        job = checked_job(self._given, strategy, settings.with_items([self._given]), folder)
        self._lock = threading.Lock()
        with jax.enable_x64(job.problem.x64), contextlib.ExitStack() as stack:
            if folder and (held := ownership.Claim(folder, {"": job}, settings).made(_PATIENCE)):
                stack.callback(held.release)
            self._run = Run(job, settings, folder and manifest.journal(folder, 0, 0))
            self._evaluation = settings.calls.evaluation(job.objective)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """It holds nothing open between calls."""

    @property
    def pending(self) -> list[Pending]:
        """The points that were asked for and have not been told, each with its `id` and `x`."""
        with self._turn() as run:
            return [Pending(row.id, run.solution(row.numbers)) for row in run.table.pending]

    def ask(self) -> Pending | None:
        """A new point, with its `id` and `x`; or None if the budget is spent or none is left."""
        with self._turn() as run:
            while (row := run.ask()) is not None:
                constraints = self._evaluation.constraints
                if constraints is not None and constraints.limits.keeps_feasible:
                    computed, inside = self._evaluation.computed(run.solution(row.numbers), None)
                    if not inside[0]:
                        run.end(row, self._evaluation.outcomes([], computed, inside)[0], False)
                        continue
                return Pending(row.id, run.solution(row.numbers))
        return None

    def tell(self, id: int, value: Any) -> None:
        """Report the result for a pending point.

        Args:
            id: That of the point.
            value: What an objective would return there. If the evaluation has failed, tell NaN or
                the exception.
        """
        with self._turn() as run:
            row = self._pending_row(id)
            outcome = self._outcome(row.numbers, value, row.asked, time.time() - row.asked)
            run.end(row, outcome, is_stored=False)

    def add(self, x: PyTree, value: Any) -> None:
        """Report the result for a point within the bounds that was never asked for.

        The search learns from it, and it does not use up the budget.
        """
        with self._turn() as run:
            point = self._numbers(x)
            run.enter(point, self._outcome(point, value), ADDED)

    def result(self) -> Result:
        """The result so far. Its status is "running" until every point has been asked and told."""
        with self._turn() as run:
            return answer.result(run, status.RUNNING if run.table.pending else run.stop)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Run]:
        """The run, with what other processes have done, and for this thread alone."""
        with self._lock, jax.enable_x64(self._run.job.problem.x64), contextlib.ExitStack() as stack:
            if self._folder and (held := lock.claim(self._folder, _PATIENCE)):
                stack.callback(held.release)
            self._run.table.catch_up()
            self._run.update()
            yield self._run
            self._run.table.sync()

    def _pending_row(self, id: Any) -> Row:
        if not isinstance(id, numbers.Integral) or isinstance(id, bool):
            raise TypeError(
                f"id must be the integer `job.id` of what ask returned; got {id!r:.80}."
            )
        table = self._run.table
        if (row := table.rows.get(int(id))) is None:
            pending = [row.id for row in table.pending]
            raise ValueError(
                f"No point has the id {id}; those pending are {pending!r:.200}. "
                "For a point that was never asked for, call add(x, value)."
            )
        if row.outcome is not None:
            raise ValueError(
                f"The id {id} has already been told, with the value {row.outcome.value}. To report "
                "another evaluation of its point, call add(x, value)."
            )
        return row

    def _outcome(self, point: np.ndarray, value: Any, *times: float) -> Outcome:
        evaluation = self._evaluation
        if isinstance(value, BaseException):
            return evaluation.failure("error", f"{value!r:.200}", *times)
        computed, _ = evaluation.computed(self._run.solution(point), None)
        try:
            return evaluation.outcomes([value], computed, [True], *times)[0]
        except (TypeError, ValueError) as error:
            raise type(error)(f"value must be what an objective would return. {error}") from None

    def _numbers(self, x: PyTree) -> np.ndarray:
        """Those of a point of the user's, checked as `x0` is."""
        run = self._run
        try:
            layout, flat = preparing.flattened(x, self._given.bounds, run.layout.dtype, False)
            preparing.require_valid(layout, flat)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("x0", "x")) from None
        shapes = ([leaf[:2] for leaf in own.searched] for own in (layout, run.layout))
        if x is None or next(shapes) != next(shapes) or layout.treedef != run.layout.treedef:
            raise ValueError(f"x must be one point, shaped like those of ask; got {x!r:.200}.")
        return run.layout.numbers(np.asarray(flat.points)[0])
