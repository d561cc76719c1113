"""The default's points for workers that would be idle: those of a `ModelSearch` over a table."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.strategy import status
from evojax_robust.engine.evaluations.table import Row
from evojax_robust.engine.objective.scores import Scores, equalities
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.strategies.steady.domain import Domain

#: The coordinates of a point, and the note for its row.
Candidate = tuple[np.ndarray, Any]


class Modelled:
    """All that it needs to go on is the seed, the rows that it has learnt, and the next id."""

    stop = status.RUNNING  # it restarts for ever

    def __init__(self, job: Job, seed: Sequence[int]) -> None:
        from evojax_robust.strategies.steady import search, trade_offs  # SciPy is slow to import

        self._objective, self._seed, self._tolerance = job.objective, seed, job.tolerance
        self._layout = jax.device_get(job.problem.space.layout)
        x0 = None if job.problem.given.points is None else np.asarray(job.problem.given.points)[0]
        self._domain = domain = Domain(job.problem.space, x0)
        start, is_equality = None if x0 is None else domain.scaled(x0), equalities(job.objective)
        self._search: search.ModelSearch | trade_offs.TradeOffSearch | None = None
        if domain.size and job.objective.signs:
            self._search = trade_offs.TradeOffSearch(domain, start, is_equality)
        elif domain.size:
            self._search = search.ModelSearch(domain, start, seed, job.noisy, is_equality)

    def learn(self, rows: Sequence[Row]) -> None:
        """Take in rows that have ended, with one new fit of the model."""
        if self._search is None or not rows:
            return
        scores = Scores.of(self._objective, [row.outcome for row in rows], self._tolerance)
        points = self._domain.scaled(self._layout.coordinates(np.array([r.numbers for r in rows])))
        ids, horizon = np.array([row.id for row in rows]), max(row.horizon for row in rows)
        self._search.learn(ids, points, scores, horizon)

    def candidates(self, id: int) -> Iterator[Candidate]:
        """Points for the row with that id, the best first."""
        random = np.random.default_rng([*self._seed, 1, id])
        points = [np.zeros(0)] if self._search is None else self._search.candidates(random)
        return ((self._domain.coordinates(point), None) for point in points)

    def take(self, row: Row) -> None:
        """Hear that a row has been handed out, which changes nothing here."""

    def centre(self) -> np.ndarray:
        """The coordinates to recommend under noise."""
        return self._domain.coordinates(self._search.centre() if self._search else np.zeros(0))


class Seen:
    """The points that have been handed out, by the numbers that the objective gets."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._keys = jax.device_get(layout), set[bytes]()

    def add(self, numbers: np.ndarray) -> bool:
        """Note a point. Returns whether it is new."""
        count = len(self._keys)
        self._keys.add(key(numbers))
        return len(self._keys) > count

    def first_new(self, candidates: Iterable[Candidate]) -> Candidate | None:
        """The first that is new, which is then noted; None if there is none."""
        return next((one for one in candidates if self.add(self._layout.numbers(one[0]))), None)


def key(numbers: np.ndarray) -> bytes:
    """What is equal for equal points."""
    return (numbers.astype(float) + 0.0).tobytes()  # the sum makes 0 of -0
