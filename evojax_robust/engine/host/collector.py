"""Which lanes are left to run, and where their results go. This one keeps them in memory."""

import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from evojax_robust.engine.evaluations.generation import MOST_COORDINATES, Entries, Room
from evojax_robust.engine.evaluations.table import Table
from evojax_robust.engine.host import processes
from evojax_robust.engine.host.tile import Resumption, Tile
from evojax_robust.engine.results.trials import TrialResults, merge
from evojax_robust.engine.spec.groups import Group, Lanes

#: Suspended lanes that must stay with one process, in parts that each fit a tile.
SavedTiles = list[tuple[Group, Lanes, Resumption]]


class Collector:
    """A context for one run of `groups`."""

    #: Whether stopping early loses nothing.
    durable = False

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups, self._settings = groups, groups[0].settings
        self._tables, self._room = dict[int, Table](), Room()
        self._held: dict[Group, list[TrialResults]] = {group: [] for group in groups}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def unstarted(self, group: Group) -> list[list[int]]:
        """The lanes of `group` that have not begun, as [start, stop) of `Group.lanes`' places."""
        return [[0, group.size]]

    def saved(self) -> Iterator[SavedTiles]:
        """The lanes that go on from where an earlier run left them."""
        return iter(())

    def has_saved(self, group: Group) -> bool:
        """Whether any of those lanes is of `group`."""
        return False

    def remaining(self) -> int:
        """How many lanes are left, in all processes."""
        return sum(stop - start for group in self.groups for start, stop in self.unstarted(group))

    def add(self, group: Group, results: TrialResults) -> None:
        """Take the results of lanes that have ended."""
        self._held[group].append(results)

    def keep(self, tile: Tile, now: bool = False) -> None:
        """Save a tile's lanes in flight, if that is possible and due."""

    def keep_last(self, tile: Tile) -> None:
        """Save the state in which a plain objective's trial has ended, if that is possible."""

    def entries(self, tile: Tile, generation: int) -> Entries | None:
        """Where the lane of a plain objective notes its evaluations; None if they are not kept."""
        job, lane = (int(numbers[0]) for numbers in tile.lanes)
        if tile.group.problem.space.size > MOST_COORDINATES:
            return None
        if (table := self._table(job, lane)) is None:
            return None
        if self._settings.keep_survivors:
            self._tables[lane] = table
        return Entries(table, generation, self._room if self._settings.keep_survivors else Room())

    def tables(self) -> dict[int, Table]:
        """Those of the lanes of a call of `minimize`."""
        return self._tables

    def _table(self, job: int, lane: int) -> Table | None:
        return Table() if self._settings.keep_survivors else None

    def flush(self) -> None:
        """Save what has been added, if that is possible."""

    def gather(self) -> None:
        """Wait for the other processes, and learn their results."""
        if processes.rank_and_count()[1] == 1:
            return
        buffer = io.BytesIO()
        arrays: dict[str, np.ndarray] = {}
        for number, held in enumerate(self._held.values()):
            if held:
                arrays |= {f"{number} {name}": a for name, a in merge(held).arrays().items()}
                held.clear()
        np.savez(buffer, allow_pickle=False, **arrays)
        for message in processes.gathered(buffer.getvalue()):
            received = np.load(io.BytesIO(message))
            for place, names in itertools.groupby(received, lambda name: name.split()[0]):
                own = {name.partition(" ")[2]: received[name] for name in names}
                self._held[self.groups[int(place)]].append(TrialResults.from_arrays(own))

    def results(self) -> Iterator[TrialResults]:
        """Those of every lane that has ended."""
        return itertools.chain.from_iterable(self._held.values())
