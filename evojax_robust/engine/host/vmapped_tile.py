"""A tile on an accelerator, where a lane that has stopped costs as much as one that runs."""

from typing import Any

import numpy as np

from evojax_robust.engine.device import lanes as programs
from evojax_robust.engine.device.trial import Progress
from evojax_robust.engine.host.tile import Resumption, Tile
from evojax_robust.engine.spec import tiling
from evojax_robust.engine.spec.groups import Group, Lanes

#: Below this many operations a generation, over all slots, narrowing does not repay its compiling.
_WORTH_NARROWING = 4e6


class VmappedTile(Tile):
    """As many lanes as fit run side by side, and the others wait.

    Once a quarter of the slots have stopped, waiting lanes take them. When none is left waiting and
    three quarters have stopped, the tile is narrowed to those that run.
    """

    def __init__(
        self,
        group: Group,
        lanes: Lanes,
        device: Any = None,
        resumption: Resumption | None = None,
        collector: Any = None,
    ) -> None:
        count = len(lanes.jobs)
        rounds = 1 if resumption else -(-count // tiling.most_lanes(group))
        width = -(-count // rounds)
        self._waiting = lanes.at(slice(width, None))
        super().__init__(group, lanes.at(np.arange(width)), device, resumption, collector)

    def _fewest(self) -> int:
        if len(self._waiting.jobs):
            return 3 * self.width // 4
        return self.width // 4 if self.width * self.group.flops >= _WORTH_NARROWING else 0

    def _is_time_to_harvest(self, due: int, until: int | None) -> bool:
        return bool(self._is_running().sum() <= self._fewest())

    def _reuse_slots(self) -> None:
        if len(self._waiting.jobs):
            self._refill()
        if 0 < self._occupied.sum() <= self._fewest():
            self._narrow()

    def _refill(self) -> None:
        slots = np.flatnonzero(~self._occupied)[: len(self._waiting.jobs)]
        for own, waiting in zip(self.lanes, self._waiting, strict=True):
            own[slots] = waiting[: len(slots)]
        self._waiting = self._waiting.at(slice(len(slots), None))
        self._place_parameters()
        args = self._trials, self._start(slots), np.isin(np.arange(self.width), slots)
        self.unsaved = False  # the state's buffers are donated, so it is lost if the call fails
        self._trials = self._call(programs.refill, (), *args)
        self._note(programs.progress(self._trials))
        self._occupied[slots] = self.unsaved = True

    def _narrow(self) -> None:
        # The width is only ever halved, so that few widths occur and few programs are compiled.
        width = self.width
        while width > 1 and -(-width // 2) >= self._occupied.sum():
            width = -(-width // 2)
        kept = np.argsort(~self._occupied, kind="stable")[:width].astype(np.int32)
        key = (self.device, self.width, width), programs.narrow, ()
        args = self._trials, kept
        self._trials = self.group.programs.compiled(key, args)(*args)
        self.width, self.lanes, self._occupied = width, self.lanes.at(kept), self._occupied[kept]
        self._progress = Progress(*(values[kept] for values in self._progress))
        self._history.narrow(kept)
        self._place_parameters()
