"""Filling the executor's width in a run of the default that goes by generations.

Many of the portfolio's asks hold a few points and much padding. Points of a `Modelled` search take
the place of some padding, so that every worker has one. They count as evaluations and may become
the best point, but the portfolio's members never hear of them.
"""

import itertools

import numpy as np

from evojax_robust.engine.evaluations.generation import Entries
from evojax_robust.engine.host.modelled import Modelled, Seen
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.strategies.portfolio.auto import Auto

#: A longer run is no longer filled. By then most asks are those of populations, which are full.
_MOST_EVALUATIONS = 20_000

#: Beyond this dimension a gradient alone fills most executors, and the model costs more time.
_MOST_DIM = 100


def suits(job: Job) -> bool:
    """Whether it is the default for one objective without noise, whose asks are not full."""
    is_portfolio = type(job.described) is Auto and not (job.noisy or job.objective.signs)
    return is_portfolio and job.problem.space.size <= _MOST_DIM


class Filler:
    """That of one trial. It follows the table, so a resumed run gets the same points."""

    def __init__(self, job: Job, seed: list[int], entries: Entries) -> None:
        self._search, self._entries, self._width = Modelled(job, seed), entries, job.planned.width
        self._layout, self._seen = job.problem.space.layout, Seen(job.problem.space.layout)
        self._learnt = 0  # rows

    @property
    def is_active(self) -> bool:
        """Whether it still fills, and so needs every evaluation in the table."""
        return self._learnt < _MOST_EVALUATIONS

    def filled(
        self, points: np.ndarray, repeats: np.ndarray, room: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """An ask with as many new points as the workers can share equally, within the `room`."""
        self._catch_up()
        new = sum(map(self._seen.add, self._layout.numbers(points[repeats > 0])))
        count = int(max(min(-new % self._width, room - repeats.sum()), 0))
        points, repeats = points.copy(), repeats.copy()
        for place, row in enumerate(np.flatnonzero(repeats == 0)[:count]):
            if found := self._seen.first_new(self._search.candidates(self._learnt + place)):
                points[row], repeats[row] = found[0], 1
        return points, repeats

    def _catch_up(self) -> None:
        """Learn each generation that has ended."""
        table, generation = self._entries.table, self._entries.generation
        later = (table.rows.get(id) for id in range(self._learnt, table.next_id))
        past = [row for row in later if row is not None and row.note < generation]
        for _, group in itertools.groupby(past, lambda row: row.note):
            rows = list(group)
            for row in rows:
                self._seen.add(row.numbers)
                row.horizon = rows[-1].id + 1  # the table may know of a later generation already
            self._search.learn([row for row in rows if row.outcome is not None])
            self._learnt = rows[-1].id + 1
