"""Runs jobs chunk by chunk on every core, with a progress bar and a callback."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from evojax_robust.engine import placement
from evojax_robust.engine.batch import Batch
from evojax_robust.engine.job import Job
from evojax_robust.engine.report import Report, merge

T = TypeVar("T")

#: Chunks last about this long: short enough for Ctrl-C and the bar, long enough to cost nothing.
_CHUNK_SECONDS = 0.25


def run(
    jobs: Sequence[Job],
    present: Callable[[list[Report]], T],
    callback: Callable[[T], object] | None,
    progress: bool | None,
) -> T:
    """Run every trial of every job. `present` turns their reports into what the user sees."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the results so far, got {callback!r}.")
    batches = [_batches(job) for job in jobs]

    def reports() -> list[Report]:
        return [merge([batch.report() for batch in group]) for group in batches]

    def stop() -> bool:
        with jax.enable_x64(any(job.task.x64 for job in jobs)):
            answer: Any = callback and callback(present(reports()))
        if np.size(answer) != 1:
            raise ValueError("callback must return one truth value: use .all() or .any().")
        return bool(answer)

    total = sum(len(batch.numbers) for group in batches for batch in group)
    # A plain Python objective need not be thread-safe, so it runs in the caller's thread.
    # Nor may two programs that each span the devices run at once: they would wait for each other.
    alone = not jobs[0].settings.jit or jobs[0].settings.spread.devices
    threads = 1 if alone else min(placement.cores(), sum(map(len, batches)))
    with _Runner(total, threads, progress) as runner:
        if callback is None:
            runner.run(_compiled(batches), None)
        else:
            runner.run_in_step(list(_compiled(batches)), stop)
    final = reports()
    for message in {text for r in final for text, applies in r.cautions.items() if applies.any()}:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return present(final)


def _batches(job: Job) -> list[Batch]:
    trials = range(job.settings.trials or 1)
    return [Batch(job, trials)] if job.wide else [Batch(job, trials[i : i + 1]) for i in trials]


def _compiled(batches: list[list[Batch]]) -> Iterable[Batch]:
    """Every batch, lazily: one job compiles while those before it run."""
    for group in batches:
        group[0].compile()
        yield from group


class _Runner:
    """The threads, the bar and the pace of one run."""

    def __init__(self, trials: int, threads: int, progress: bool | None) -> None:
        self._pool = ThreadPoolExecutor(threads, "evojax_robust") if threads > 1 else None
        self._cancelled, self._lock = threading.Event(), threading.Lock()
        self._chunk: dict[Job, int] = {}
        self._bar = tqdm(
            total=trials,
            disable=None if progress is None else not progress,
            file=sys.stderr,
            leave=bool(progress),
            smoothing=0.05,
            bar_format="{percentage:3.0f}%|{bar}| {n:.1f}/{total} trials [{elapsed}<{remaining}]",
        )

    def __enter__(self) -> "_Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._bar.close()

    def run(self, batches: Iterable[Batch], until: int | None) -> None:
        """Advance each batch to generation `until`, or to its end."""
        if self._pool is None:
            for batch in batches:
                self._advance(batch, until)
        else:
            for future in [self._pool.submit(self._advance, batch, until) for batch in batches]:
                future.result()

    def run_in_step(self, batches: list[Batch], stop: Callable[[], object]) -> None:
        """Advance the batches together, asking after each stride whether to stop."""
        length = min(b.job.settings.budget.expected_generations(b.job.rows) for b in batches)
        stride, until = max(1, min(100, length // 100)), 0
        while any(batch.running for batch in batches):
            until += stride
            self.run([batch for batch in batches if batch.running], until)
            if stop():
                break
        for batch in batches:
            batch.finish()

    def _advance(self, batch: Batch, until: int | None) -> None:
        while batch.running and batch.generation != until and not self._cancelled.is_set():
            count = self._chunk.get(batch.job, 1)
            first, share, began = batch.generation, batch.share_done(), time.perf_counter()
            batch.advance(count if until is None else min(count, until - first))
            rate = (batch.generation - first) / (time.perf_counter() - began)
            with self._lock:
                self._chunk[batch.job] = max(1, int(rate * _CHUNK_SECONDS))
                gain = (batch.share_done() - share) * len(batch.numbers)
                self._bar.update(min(gain, self._bar.total - self._bar.n))
