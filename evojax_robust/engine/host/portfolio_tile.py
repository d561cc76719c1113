"""Tiles of the default's portfolio, whose members are compiled and run one at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_robust.core.strategy import status
from evojax_robust.engine.device import building, by_member, exchange, hardware
from evojax_robust.engine.device.trial import Progress, Trial
from evojax_robust.engine.host.stepped_tile import Packed, SteppedTile
from evojax_robust.engine.host.tile import Call, Suspended
from evojax_robust.engine.host.vmapped_tile import VmappedTile
from evojax_robust.strategies.portfolio import sleep


class SteppedPortfolio(SteppedTile):
    """Each member has two programs, which begin its runs and step them.

    In a lean mode, a program holds no other member, and between chunks the trial holds none. So a
    member costs nothing until its turn comes.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._awake, self._runs, self._prepared = 0, dict[int, Any](), set[int]()
        self._beginnings: dict[int, Callable[..., exchange.Changes]] = {}

    def _prepare_steps(self, prepare: Call, trials: Trial) -> None:
        # Only a target is likely to spare a member. Compiling one midway could overrun `seconds`.
        group = self.group
        may_wait = group.budget.target is not None and group.settings.seconds is None
        for number in range(1 if may_wait else sleep.members(self._parameters.strategy)):
            self._prepare_member(prepare, number, self._woken(trials, number), trials)

    def _prepare_member(self, prepare: Call, number: int, packed: Packed, trials: Trial) -> None:
        if number not in self._prepared:
            self._prepared.add(number)
            prepare(*self._step_call(packed, trials))
            prepare(exchange.begin, (number, packed.packing), packed.arrays)

    def _packed(self, trials: Trial, strategy: Any = None) -> Packed:
        self._awake = max(int(np.asarray(sleep.turn(trials.state)[0])[0]), 0)
        return self._woken(trials, self._awake)

    def _run(self, due: np.ndarray, generations: int, until: int | None) -> tuple[Progress, Any]:
        made = super()._run(due, generations, until)
        self._trials = self._put_aside(self._trials)
        return made

    def _resumed(self, told: Packed) -> Packed | None:
        places = told.packing.places
        active, begins = map(told.read, sleep.turn(places.state))
        if active < 0 or not sleep.waits(self._awake, active, begins):
            return None
        if self.group.mode.is_lean and told.read(places.status) != status.RUNNING:
            return None
        if active != self._awake:
            told = self._packed(self._put_aside(told.trials))
            with self._compiling() as prepare:
                self._prepare_member(prepare, self._awake, told, self._trials)
        if not begins:
            return told
        if self._awake not in self._beginnings:
            static = self._awake, told.packing
            self._beginnings[self._awake] = self._program(exchange.begin, static, told.arrays)
        return told.changed(self._beginnings[self._awake](told.arrays))

    def suspended(self) -> tuple[np.ndarray, Suspended]:
        slots, lanes = super().suspended()
        if not self._is_running().any():  # an ask would be cut short by the budget that is spent
            return slots, lanes
        with jax.enable_x64(self.group.problem.x64):
            packed = self._packed(lanes.trials)
            asked = packed.changed(self._only_ask(self._step(packed), packed).asked).trials
        state = sleep.with_ask_of(asked.state, lanes.trials.state)
        return slots, lanes._replace(trials=lanes.trials._replace(state=state))

    def _put_aside(self, trials: Trial) -> Trial:
        if not self.group.mode.is_lean:
            return trials
        self._runs |= sleep.runs_in(trials.state)
        return trials._replace(state=sleep.with_runs(trials.state, {}))

    def _woken(self, trials: Trial, number: int) -> Packed:
        if not self.group.mode.is_lean:
            strategy = sleep.with_awake(self._parameters.strategy, number, keep=True)
            return super()._packed(trials, strategy)
        strategy = sleep.with_awake(self.group.whole, number)
        if number not in self._runs:
            with hardware.tracing(self.group.programs.is_brief):
                shapes = building.shapes(exchange.some_run, (number,), strategy, trials.state)
            self._runs[number] = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        state = sleep.with_runs(trials.state, {number: self._runs[number]})
        return super()._packed(trials._replace(state=state), strategy)


class VmappedPortfolio(VmappedTile):
    """Each chunk runs the member whose turn it is in most lanes."""

    def _prepare_loop(self, prepare: Call, trials: Trial) -> None:
        # All at once, since their sizes decide how many lanes fit.
        for number in range(-1, sleep.members(self._parameters.strategy)):
            prepare(*self._member_call((number, False), trials, np.arange(1), 0, None))

    def _loop_call(self, trials: Trial, due: np.ndarray, *rest: Any) -> tuple[Any, ...]:
        active = np.asarray(sleep.turn(trials.state)[0])[due]
        number = -1 if active.min() < 0 else int(np.bincount(active).argmax())
        run = sleep.runs_in(trials.state).get(number)
        is_from_store = bool(self._resumption and run and np.asarray(run.awaiting)[due].any())
        return self._member_call((number, is_from_store), trials, due, *rest)

    def _member_call(self, member: tuple[int, bool], *arguments: Any) -> tuple[Any, ...]:
        _, static, trials, _, *rest = super()._loop_call(*arguments)
        return by_member.advance, (*static, *member), trials, *rest

    def suspended(self) -> tuple[np.ndarray, Suspended]:
        slots, lanes = super().suspended()
        with jax.enable_x64(self.group.problem.x64):
            trials = self._call(by_member.prepared, (), self._parameters.strategy, lanes.trials)
        return slots, lanes._replace(trials=trials)
