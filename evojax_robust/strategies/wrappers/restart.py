"""Begin again whenever a search has converged or stalled (IPOP: Auger and Hansen 2005)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.random import WRAPPER, Random
from evojax_robust.core.strategy import driver, status
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Centre, Rescoring, Task, Traits, Verdict
from evojax_robust.core.strategy.state import Answer, State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.gaussian.base import Gaussian
from evojax_robust.strategies.gaussian.cmaes import CMAES
from evojax_robust.strategies.stagnation import Stagnation
from evojax_robust.strategies.wrappers.surrogate import Surrogate

_FUNCTION_TOLERANCE = 1e-11


class RestartState(NamedTuple):
    """The current run, and what is kept of the earlier ones."""

    inner: State[Any]
    progress: Stagnation | None  # for a strategy without stop criteria of its own
    restarts: Array  # int32
    origin: Array | None  # [1, n], the point that the user started from
    leader: Answer  # under noise, the answer of the best run that has ended, and its median cost


class Restart(Wrapper):
    """Restart a strategy whenever it converges or stalls, and keep the best point of all runs.

    A new run starts at a random point within the bounds. Unbounded coordinates start from `x0`.
    `CMAES`, `SepCMAES`, `DXNES` and `SNES` double their population at each restart (IPOP; Auger and
    Hansen 2005). A doubled population is evaluated in two batches, and each batch counts as one
    generation, so give the budget in evaluations.

    Args:
        strategy: Any strategy. Its population does not grow if it is inside another built-in
            wrapper, so put other wrappers around `Restart`.
        doublings: How many times the population may double.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=CMAES)
    doublings: int = dataclasses.field(default=5, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.doublings(self)

    @property
    def _doublings(self) -> int | None:
        # Stored trials of Restart(Surrogate(...)) have no room for a larger population.
        grows = driver.traits(self.strategy).grows and not isinstance(self.strategy, Surrogate)
        return self.doublings if grows else None

    def configure(self, task: Task) -> Strategy[Any]:
        return super().configure(task.replace(doublings=self._doublings))

    def traits(self) -> Traits:
        return super().traits()._replace(grows=False, local=False, exhaustive=False)

    def start(self, context: Context) -> RestartState:
        inner = driver.start(self.strategy, context.replace(doublings=self._doublings, level=0))
        return RestartState(
            inner,
            None if isinstance(self.strategy, Gaussian) else Stagnation.start(inner.best.dtype),
            jnp.int32(0),
            None if context.x0 is None else context.x0[:1],
            Answer(inner.best, jnp.full_like(inner.best_cost, np.inf), jnp.zeros((), bool)),
        )

    def update(self, own: RestartState, context: Context) -> RestartState:
        own = super().update(own, context)
        inner, over = own.inner, own.inner.stopped
        if own.progress is not None:
            progress = own.progress.after(*self._best_and_median(inner), _FUNCTION_TOLERANCE)
            progress = choose(driver.verdict(self.strategy, inner).settled, progress, own.progress)
            sizes = context.space.size, len(inner.asked)
            over |= progress.verdict(*sizes, driver.traits(self).for_noise) != status.RUNNING
            own = own._replace(progress=progress)
        return rarely(over, functools.partial(self._next_run, context.stream.clock), own)

    def _next_run(self, clock: Array, own: RestartState) -> RestartState:
        space, restarts, x0 = own.inner.space, own.restarts + 1, None
        key, place = own.inner.random.words(WRAPPER + 1, (2,), space.lower.shape)
        if own.origin is not None:
            x0 = jnp.where(space.is_open[None], own.origin, space.anywhere(place[None]))
        context = Context(space, Random(key, clock), x0, level=restarts, doublings=self._doublings)
        inner = driver.start(self.strategy, context).shaped_like(own.inner)
        # `ask` sets these. Left as they are, they need not be copied past the branch.
        inner = inner.replace(repeats=own.inner.repeats, awaiting=own.inner.awaiting)
        progress = own.progress and Stagnation.start(space.layout.dtype)
        return RestartState(inner, progress, restarts, own.origin, self._leader(own))

    def _best_and_median(self, inner: State[Any]) -> list[Array]:
        _, cost, alive, _ = driver.members(self.strategy, inner)
        middle = jnp.sum(alive, dtype=jnp.int32) // 2
        return ranking.at_places(cost, ranking.order(cost), 0, middle)

    def _leader(self, own: RestartState) -> Answer:
        """The answer under noise of the run, this one included, whose members were best."""
        x, feasible, _ = driver.centre(self.strategy, own.inner, final=True)
        current = Answer(x, self._best_and_median(own.inner)[1], jnp.asarray(feasible))
        return choose((own.restarts == 0) | (current.cost < own.leader.cost), current, own.leader)

    def centre(self, own: RestartState, context: Context) -> Centre:
        x, _, feasible = self._leader(own)
        return Centre(x, feasible, super().centre(own, context).nearest)

    def rescore(self, own: RestartState, change: Rescoring, context: Context) -> RestartState:
        own = super().rescore(own, change, context)
        return own._replace(progress=own.progress and own.progress.without_records())

    def converged(self, own: RestartState, context: Context) -> Verdict:
        inner = super().converged(own, context)
        return Verdict(settled=inner.settled, warnings=inner.warnings)

    def records(self, own: RestartState, context: Context) -> dict[str, Array]:
        return super().records(own, context) | {"restarts": own.restarts.astype(context.best.dtype)}
