"""A named strategy that is asked for further generations before it has been told the earlier ones.

Each generation is told as a whole and in its turn, with the points that were really evaluated.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from evojax_robust.core.numerics.random import Random
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.state import State, inner_of, with_inner
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.engine.evaluations.table import Row
from evojax_robust.engine.host.modelled import Candidate, key
from evojax_robust.engine.objective.scores import Scores
from evojax_robust.engine.spec import seeds
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.strategies import DXNESUE, Constrained, LowRankES, OnePlusOne, Portfolio
from evojax_robust.strategies.gaussian.injection import injected
from evojax_robust.strategies.wrappers.reported import Reported

#: It has nothing to propose once so many generations in a row have had no new point.
_MOST_IDLE = 200

#: These choose which points to evaluate, or how far to step, by their very latest results.
_STAGED = Wrapper, Portfolio, OnePlusOne, DXNESUE, LowRankES


@dataclasses.dataclass
class _Batch:
    """One generation that has been asked for."""

    number: int
    basis: int  # how many generations had been told then
    points: np.ndarray
    waiting: list[int]  # the places of the points that have not been handed out
    rows: dict[int, Row]  # those of the others


class Ahead:
    """It has the methods of `Modelled`. A row's note is [generation, place, basis]."""

    def __init__(self, job: Job, seed: Sequence[int]) -> None:
        self._job, self._strategy, self._seed = job, job.strategy, tuple(seed)
        self._layout = jax.device_get(job.problem.space.layout)
        self._batches, self._known = collections.deque[_Batch](), dict[bytes, Row]()
        self._state, self._asked, self._told = self._started(0), 0, 0

    @property
    def stop(self) -> int:
        """The strategy's own reason to end, if it has one."""
        return int(self._state.stop)

    def learn(self, rows: Sequence[Row]) -> None:
        """Nothing is due: a generation is told when the next point is wanted."""

    def candidates(self, id: int) -> Iterator[Candidate]:
        """The next point that has not been evaluated, if there is one."""
        for _ in range(_MOST_IDLE):
            self._tell_those_due()
            if self.stop:
                return
            if not self._batches or not self._batches[-1].waiting:
                self._ask()
            batch = self._batches[-1]
            while batch.waiting and not self._job.noisy and self._is_known(batch, batch.waiting[0]):
                batch.waiting.pop(0)
            if batch.waiting:
                yield batch.points[batch.waiting[0]], [batch.number, batch.waiting[0], batch.basis]
                return
            if len(self._batches) > _MOST_IDLE:  # only a result can change that
                return

    def take(self, row: Row) -> None:
        """Hear that a row has been handed out: just now, or in an earlier run."""
        self._known[key(row.numbers)] = row
        if not isinstance(row.note, list):
            return
        number, place, basis = row.note
        while self._asked <= number:
            while self._told < min(basis, self._asked):
                self._tell()
            self._ask()
        batch = self._batches[-1]
        if key(self._layout.numbers(batch.points[place])) != key(row.numbers):  # by other rounding
            batch.points[place] = self._layout.coordinates(row.numbers)
        batch.rows[place], batch.waiting = row, [later for later in batch.waiting if later > place]

    def centre(self) -> np.ndarray:
        """The coordinates to recommend under noise."""
        self._tell_those_due()
        return np.asarray(driver.answer(self._strategy, self._state, True).x)

    def _started(self, number: int) -> State[Any]:
        problem, (words,) = self._job.problem, seeds.keys(self._seed, np.array([number]))
        random = Random(words, np.uint32(0))  # type: ignore[arg-type]
        context = Context.first(problem.space, random, problem.given, len(problem.objective.signs))
        return driver.start(self._strategy, context)

    def _is_known(self, batch: _Batch, place: int) -> bool:
        if (row := self._known.get(key(self._layout.numbers(batch.points[place])))) is not None:
            batch.rows[place] = row
        return row is not None

    def _ask(self) -> None:
        """With the random numbers that this generation will have when its turn comes."""
        state, lead = self._state, self._asked - self._told
        if lead and not state.scored:  # it would only repeat its first population
            state = self._started(self._asked)
        state = driver.ask(self._strategy, _later(state, lead))
        waiting = np.flatnonzero(state.repeats).tolist()
        self._batches.append(_Batch(self._asked, self._told, np.array(state.asked), waiting, {}))
        self._asked += 1

    def _tell_those_due(self) -> None:
        """A generation waits for its slowest evaluation, but not for one that seems to be lost."""
        while self._batches and not self._batches[0].waiting:
            rows = {row for batch in self._batches for row in batch.rows.values()}
            patience = 4 * sum(row.outcome is None for row in rows) + 3 * len(self._state.asked)
            if len(rows) <= patience and not all(r.outcome for r in self._batches[0].rows.values()):
                return
            self._tell()

    def _tell(self) -> None:
        batch, job = self._batches.popleft(), self._job
        state = driver.ask(self._strategy, self._state)
        if batch.basis < batch.number:
            state = injected(state, batch.points)
        for place in set(np.flatnonzero(state.repeats).tolist()) - batch.rows.keys():
            self._is_known(batch, place)
        ended = {place: row.outcome for place, row in batch.rows.items() if row.outcome}
        scores = Scores.of(job.objective, list(ended.values()), job.tolerance)
        count, size = len(job.objective.signs) or 1, len(batch.points)
        told: Any = np.full((size, count + scores.excess.shape[1]), np.nan, batch.points.dtype)
        with np.errstate(over="ignore"):
            told[list(ended)] = np.column_stack([scores.cost, scores.excess])
        fitness = told[:, :count] if count > 1 else told[:, 0]
        table = told[:, count:] if isinstance(self._strategy, Reported) else None
        self._state = driver.tell(self._strategy, state, fitness, None, None, table)
        self._told += 1


def _later(state: State[Any], generations: int) -> State[Any]:
    """The state with the clock of its random numbers put forward, and that of any inner one."""
    if (inner := inner_of(state._own)) is not None:
        state = state._with_own(with_inner(state._own, _later(inner, generations)))
    return state.replace(
        random=Random(state.random.key, state.random.clock + np.uint32(generations))
    )


def require_suitable(job: Job) -> None:
    """Refuse a strategy whose next points make no sense without the results of its last ones."""
    for _, part in parts.walk(job.fitted):
        traits = driver.traits(part)
        is_staged = isinstance(part, _STAGED) or traits.local or traits.exhaustive or traits.repeats
        if is_staged and not isinstance(part, Constrained):
            raise ValueError(
                f"{type(part).__name__} needs the results of each generation before it proposes "
                "the next, so it cannot run asynchronously. Leave strategy out, or name one with "
                "a plain population, such as CMAES() or DE()."
            )
    if parts.functions(job.fitted).keys() & {"inequality", "equality"}:
        raise ValueError("In an asynchronous search, pass the constraints as constraints=.")
