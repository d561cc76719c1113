"""A collector on disk, from which a run goes on where it stopped."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from evojax_robust.engine.evaluations.table import Table
from evojax_robust.engine.host import processes
from evojax_robust.engine.host.collector import Collector, SavedTiles
from evojax_robust.engine.host.tile import Tile
from evojax_robust.engine.results.trials import TrialResults, merge
from evojax_robust.engine.spec.groups import Group, Lanes
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.storage import files, manifest
from evojax_robust.engine.storage.ownership import Claim
from evojax_robust.engine.storage.results import require_libraries
from evojax_robust.engine.storage.running import RunningFiles

#: Saves come after this many seconds at first, and ever more seldom, up to the second figure.
_FIRST_INTERVAL, _LAST_INTERVAL = 1.0, 60.0

#: The most bytes of results that wait to be written, each piece counting for at least so many.
_BUFFER, _LEAST_BYTES = 1 << 22, 1 << 12


class Store(Collector):
    """Finished lanes go to files in pieces/, and those in flight now and then to running/."""

    durable = True

    def __init__(
        self,
        folder: Path,
        groups: Sequence[Group],
        jobs: Mapping[str, Job],
        frame: dict[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        """`jobs` are those of the groups, by label; `frame` is the layout of a sweep's dataset."""
        super().__init__(groups)
        self.folder, self._claim = folder, Claim(folder, jobs, self._settings, frame, overwrite)
        self._running = RunningFiles(folder, groups)
        self._writer: Any = None
        self._lock = threading.RLock()
        self._waiting_bytes, self._slowest = 0, 0.0
        self._began = self._flushed_at = time.monotonic()

    def __enter__(self) -> Self:
        try:
            unstarted, self._suspended = processes.by_first(self._open)
        except BaseException:
            self.__exit__()
            raise
        self._unstarted = dict(zip(self.groups, unstarted, strict=True))
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer is not None:
            self._writer.release()

    def unstarted(self, group: Group) -> list[list[int]]:
        return self._unstarted[group]

    def saved(self) -> Iterator[SavedTiles]:
        for entry in self._suspended:
            with self._lock:
                tiles = self._running.tiles(*entry)
            yield tiles

    def has_saved(self, group: Group) -> bool:
        return any(np.isin(jobs, group.numbers).any() for _, _, jobs, _ in self._suspended)

    def remaining(self) -> int:
        return super().remaining() + sum(len(rows) for _, rows, _, _ in self._suspended)

    def add(self, group: Group, results: TrialResults) -> None:
        with self._lock:
            super().add(group, results)
            self._waiting_bytes += _LEAST_BYTES + sum(a.nbytes for a in results.arrays().values())
        if self._waiting_bytes > _BUFFER or self._is_due(self._flushed_at):
            self.flush()

    def keep(self, tile: Tile, now: bool = False) -> None:
        if tile.unsaved and (now or self._is_due(tile.saved_at)):
            began = time.monotonic()
            written = self._running.write(tile)
            tile.unsaved, tile.saved_at = False, time.monotonic()
            self._slowest = tile.saved_at - began
            with self._lock:
                if written is not None:
                    self._running.moved(*written)
                self.flush()

    def flush(self) -> None:
        with self._lock:
            for held in filter(None, self._held.values()):
                piece = merge(held)
                name = f"{manifest.name(piece.jobs, piece.trials)}.npz"
                files.write_arrays(self.folder / manifest.PIECES / name, piece.arrays())
                held.clear()
                self._running.moved(Lanes(piece.jobs, piece.trials), None)
                is_plain_sweep = not (self._settings.jit or self._settings.keep_survivors)
                if is_plain_sweep:  # its results have no table
                    for lane in zip(piece.jobs, piece.trials, strict=True):
                        manifest.journal(self.folder, *lane).unlink()
            self._waiting_bytes, self._flushed_at = 0, time.monotonic()

    def keep_last(self, tile: Tile) -> None:
        if self._settings.keep_survivors:
            self._running.write_last(tile)

    def tables(self) -> dict[int, Table]:
        for (_, lane), path in manifest.journals(self.folder).items():
            if lane not in self._tables:
                self._tables[lane] = Table(path)
        return self._tables

    def _table(self, job: int, lane: int) -> Table | None:
        if self._settings.keep_survivors and lane in self._tables:
            return self._tables[lane]
        return Table(manifest.journal(self.folder, job, lane))

    def gather(self) -> None:
        processes.gathered(b"")

    def results(self) -> Iterator[TrialResults]:
        yield from manifest.pieces(self.folder)
        yield from super().results()

    def _is_due(self, since: float) -> bool:
        now = time.monotonic()
        interval = min(max(_FIRST_INTERVAL, (now - self._began) / 20), _LAST_INTERVAL)
        return now - since >= max(interval, 20 * self._slowest * bool(interval))

    def _open(self) -> tuple[list[Any], list[Any]]:
        """Claim the folder. Returns each group's unstarted lanes, and the suspended ones."""
        if self._claim.frame is not None:
            require_libraries()
        self._writer = self._claim.made()
        return self._survey()

    def _survey(self) -> tuple[list[Any], list[Any]]:
        taken = np.zeros((len(self._claim.jobs), self._settings.lanes), bool)
        for _, arrays in manifest.contents(self.folder / manifest.PIECES, repair=True):
            taken[arrays["jobs"], arrays["trials"]] = True
        suspended = self._running.survey(taken)
        rows = (taken[group.numbers].ravel() for group in self.groups)
        edges = (np.flatnonzero(np.diff(row, prepend=True, append=True)) for row in rows)
        return [edge.reshape(-1, 2).tolist() for edge in edges], suspended
