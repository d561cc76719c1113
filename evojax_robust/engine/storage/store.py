"""A collector on disk, from which a run goes on where it stopped."""

import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from evojax_robust.engine import errors
from evojax_robust.engine.host import processes
from evojax_robust.engine.host.collector import Collector, SavedTiles
from evojax_robust.engine.host.tile import Tile
from evojax_robust.engine.results.trials import TrialResults, merge
from evojax_robust.engine.spec.groups import Group, Lanes
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.storage import files, lock, manifest
from evojax_robust.engine.storage.identity import Identity
from evojax_robust.engine.storage.results import require_libraries
from evojax_robust.engine.storage.running import RunningFiles

#: Saves come after this many seconds at first, and ever more seldom, up to the second figure.
_FIRST_INTERVAL, _LAST_INTERVAL = 1.0, 60.0

#: The most bytes of results that wait to be written, each piece counting for at least so many.
_BUFFER, _LEAST_BYTES = 1 << 22, 1 << 12


class OtherResultsError(errors.RefusedError):
    """A folder holds what a different run computed."""


def as_folder(argument: str, path: Any) -> Path | None:
    """The user's argument as a path."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise TypeError(f"{argument} must be the path of a folder, got {path!r}.")
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{argument} must be a folder, but {folder} is a file.")
    return folder


def seed_for(seed: Any, folder: Path | None) -> Any:
    """`seed`; for None, the one that the store began with, or one that all processes share."""

    def chosen() -> list[int]:
        stored = folder and manifest.read(folder)
        fresh = np.random.default_rng().integers(2**32, size=2).tolist()
        return stored["configuration"]["seed"] if stored else fresh

    return tuple(processes.by_first(chosen)) if seed is None else seed


def is_legacy(folder: Path | None) -> bool:
    """Whether `folder` holds a store that was begun in format 1 or 2.

    Then a `Portfolio` did not tell its members about the problem, and `Perturb` handed on its whole
    budget. `Auto` inside those chose by that, so a stored trial fits only if they still do.
    """
    return folder is not None and processes.by_first(
        lambda: _first_format(manifest.read(folder)) < 3
    )


def _first_format(stored: dict[str, Any] | None) -> int:
    return (
        stored.get("first_format", stored["format_version"]) if stored else manifest.FORMAT_VERSION
    )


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
        settings = groups[0].settings
        self.folder, self._frame, self._overwrite = folder, frame, overwrite
        self._jobs, self._trials, self._settings = len(jobs), settings.trials or 1, settings
        self._identity = Identity(jobs, settings, frame["axes"] if frame else {})
        self._running = RunningFiles(folder / manifest.RUNNING, groups)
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
            self._waiting_bytes, self._flushed_at = 0, time.monotonic()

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
        if self._frame is not None:
            require_libraries()
        self.folder.mkdir(parents=True, exist_ok=True)
        # Before the lock, whose file would be a change.
        before = {} if self._overwrite else self._require_own()
        identity = {} if before else self._identity.described()
        self._writer = lock.claim(self.folder)
        if self._overwrite:
            manifest.clear(self.folder)
        if (manifest.read(self.folder) or {}) != before:  # another run has written meanwhile
            before = self._require_own()
            identity = {} if before else self._identity.described()

        for kind in manifest.PIECES, manifest.RUNNING:
            (self.folder / kind).mkdir(exist_ok=True)
        for kind in ".", manifest.PIECES, manifest.RUNNING:
            for partial in (self.folder / kind).glob(f".*{files.PARTIAL}"):
                partial.unlink(missing_ok=True)
        used = [v for v in before.get("versions", []) if v != manifest.versions()]
        if used and used == before["versions"]:
            warnings.warn(
                f"{self.folder} was begun with {used[0]}. Trials computed from now on may differ "
                "in their last bits from what those versions would give.",
                RuntimeWarning,
                stacklevel=1,
            )
        content = {"trials": self._trials, "versions": [*used, manifest.versions()]}
        content |= {"items": self._settings.items}
        content |= {"first_format": _first_format(before), "methods": self._identity.methods()}
        manifest.write(self.folder, before | content | identity | {"frame": self._frame})
        return self._survey()

    def _require_own(self) -> dict[str, Any]:
        """The manifest, if the folder is a store of this run; or nothing, if it is free."""
        stored = manifest.read(self.folder)
        if stored is None and not (self.folder / manifest.RESULTS).exists():
            return {}
        if stored is None:
            reason = f"it has a {manifest.RESULTS} and no {manifest.MANIFEST}"
        elif (stored["frame"] is None) != (self._frame is None):
            reason = f"it was written by {'sweep' if stored['frame'] else 'minimize'}"
        elif (items := stored.get("items")) != self._settings.items:
            reason = f"it has {items:,} items" if items else "it was run without Each"
        elif stored["trials"] > self._trials:
            reason = f"trials was {stored['trials']}, and can only be raised"
        elif not (reason := self._identity.difference(stored, self.folder) or ""):
            return stored
        raise OtherResultsError(
            f"{self.folder} holds a different run: {reason}. Choose another folder."
        )

    def _survey(self) -> tuple[list[Any], list[Any]]:
        taken = np.zeros((self._jobs, self._settings.lanes), bool)
        for _, arrays in manifest.contents(self.folder / manifest.PIECES, repair=True):
            taken[arrays["jobs"], arrays["trials"]] = True
        suspended = self._running.survey(taken)
        rows = (taken[group.numbers].ravel() for group in self.groups)
        edges = (np.flatnonzero(np.diff(row, prepend=True, append=True)) for row in rows)
        return [edge.reshape(-1, 2).tolist() for edge in edges], suspended
