"""Which trials are left to run, and where the finished ones go. This one keeps them in memory."""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from evojax_robust.engine import hosts, placement, sizing
from evojax_robust.engine.batch import Arrays, Batch
from evojax_robust.engine.job import Job
from evojax_robust.engine.report import Piece, Report, merge

#: Some trials of a job, and how to read their saved state if they have one.
Work = tuple[Sequence[int], Callable[[], Arrays] | None]


class Ledger:
    """A context for one run of `jobs`."""

    #: Whether stopping early loses nothing.
    durable = False

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.numbers = jobs, {job: number for number, job in enumerate(jobs)}
        self.trials = jobs[0].settings.trials or 1
        self._held: list[Piece] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def batches(self) -> Iterator[Batch]:
        """This process's share of the work, dealt out over its devices."""
        (rank, count), settings = hosts.rank_and_count(), self.jobs[0].settings
        devices = placement.devices() if settings.jit and not settings.spread.devices else [None]
        work = (
            (job, *item)
            for job in self.jobs
            for item in self._work(job, self._width(job, count * len(devices)))
        )
        own = itertools.islice(work, rank, None, count)
        for (job, numbers, saved), device in zip(own, itertools.cycle(devices)):
            yield Batch(job, numbers, device, saved)

    def remaining(self) -> int:
        """How many trials are left, in all processes."""
        return len(self.jobs) * self.trials

    def add(self, batch: Batch) -> None:
        """Take the results of a batch that has ended."""
        self._held.append((self.numbers[batch.job], batch.report()))

    def keep(self, batch: Batch, now: bool = False) -> None:
        """Save a batch that is running, if that is possible and due."""

    def flush(self) -> None:
        """Save what has been added, if that is possible."""

    def gather(self) -> None:
        """Wait for the other processes, and learn their results."""
        if hosts.rank_and_count()[1] == 1:
            return
        buffer = io.BytesIO()
        arrays = {f"{job} {k}": v for job, r in by_job(self._held) for k, v in r.arrays().items()}
        np.savez(buffer, allow_pickle=False, **arrays)
        self._held = []
        for message in hosts.gathered(buffer.getvalue()):
            received = np.load(io.BytesIO(message))
            for job, names in itertools.groupby(received, lambda name: name.split()[0]):
                report = Report.from_arrays({name.split()[1]: received[name] for name in names})
                self._held.append((int(job), report))

    def pieces(self) -> Iterator[Piece]:
        """The results of every trial that has ended."""
        return iter(self._held)

    def _work(self, job: Job, width: int) -> Iterator[Work]:
        return ((range(i, min(i + width, self.trials)), None) for i in range(0, self.trials, width))

    def _width(self, job: Job, places: int) -> int:
        """Batches of equal size, as few as give every device one and fit its memory."""
        if not job.wide:
            return 1
        rounds = -(-self.trials // (places * sizing.at_once(job)))
        return -(-self.trials // (places * rounds))


def by_job(pieces: Sequence[Piece]) -> list[Piece]:
    """One piece for each job."""
    groups: dict[int, list[Report]] = {}
    for job, report in pieces:
        groups.setdefault(job, []).append(report)
    return [(job, merge(reports)) for job, reports in groups.items()]
