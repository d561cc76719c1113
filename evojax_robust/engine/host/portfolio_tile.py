"""A tile of the default's portfolio, whose members are compiled when their turns come."""

from typing import Any

import jax
import numpy as np

from evojax_robust.core.strategy import status
from evojax_robust.engine.device import building, exchange, hardware
from evojax_robust.engine.device.lanes import Progress
from evojax_robust.engine.device.trial import Trial
from evojax_robust.engine.host.stepped_tile import Packed, SteppedTile
from evojax_robust.engine.host.tile import Call
from evojax_robust.strategies.portfolio import sleep


class PortfolioTile(SteppedTile):
    """Each member has a program of its own, in which the others sleep.

    Between chunks they all sleep, so no other program of the tile holds any member.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._awake, self._runs = 0, dict[int, Any]()

    def _prepare_steps(self, prepare: Call, trials: Trial) -> None:
        # Without a target all will be needed, and XLA can compile one while the next is traced.
        count = sleep.members(self.group.whole) if self.group.budget.target is None else 1
        for number in range(count):
            prepare(*self._step_call(self._woken(trials, number), trials))

    def _packed(self, trials: Trial, strategy: Any = None) -> Packed:
        return self._woken(trials, self._awake)

    def _run(self, due: np.ndarray, generations: int, until: int | None) -> tuple[Progress, Any]:
        made = super()._run(due, generations, until)
        self._trials = self._put_to_sleep(self._trials)
        return made

    def _handed_over(self, asked: Packed, told: Packed) -> Packed | None:
        places = told.packing.places
        turn = int(told.read(sleep.turn(places.state)))
        if turn in (-1, self._awake) or told.read(places.status) != status.RUNNING:
            return None
        before, after = asked.trials, self._put_to_sleep(told.trials)
        self._awake = turn
        return self._woken(
            before._replace(state=sleep.handed_over(before.state, after.state)), turn
        )

    def _put_to_sleep(self, trials: Trial) -> Trial:
        self._runs |= sleep.runs_in(trials.state)
        return trials._replace(state=sleep.with_run(trials.state))

    def _woken(self, trials: Trial, number: int) -> Packed:
        strategy, state = sleep.with_awake(self.group.whole, number), sleep.with_run(trials.state)
        if number not in self._runs:
            with hardware.tracing(self.group.programs.is_brief):
                shapes = building.shapes(exchange.some_run, (number,), strategy, state)
            self._runs[number] = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        state = sleep.with_run(state, number, self._runs[number])
        return super()._packed(trials._replace(state=state), strategy)
