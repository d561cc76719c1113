"""Begin again whenever a search has converged or stalled (IPOP: Auger and Hansen 2005)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.random import WRAPPER, Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.base import Rescoring, Strategy
from evojax_robust.core.strategy.state import Answer, State, Told
from evojax_robust.strategies.gaussian.base import Gaussian
from evojax_robust.strategies.gaussian.cmaes import CMAES
from evojax_robust.strategies.gaussian.growing import growing
from evojax_robust.strategies.stagnation import Stagnation
from evojax_robust.strategies.wrappers.base import Wrapper

_FUNCTION_TOLERANCE = 1e-11


class RestartState(NamedTuple):
    """The current run, and what is kept of the earlier ones."""

    inner: State[Any]
    progress: Stagnation | None  # for a strategy without stop criteria of its own
    restarts: Array  # int32
    origin: Array | None  # [1, n], the point that the user started from
    leader: Answer  # under noise, the answer of the best run that has ended, and its median cost


class Restart(Wrapper):
    """Run a strategy again and again, each time until it converges or stalls, and keep the best.

    A new run starts anywhere in the box or, where that is open, from `x0`. `CMAES`, `SepCMAES`,
    `DXNES` and `SNES` double their population each time (IPOP; Auger and Hansen 2005). Every ask
    keeps the first population's size, so a larger generation takes several; give the budget in
    evaluations.

    Args:
        strategy: Any strategy. Put other wrappers around `Restart`, not inside it, for the
            population to grow.
        doublings: How often the population may double; later runs keep that size.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=CMAES)
    doublings: int = dataclasses.field(default=5, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.doublings(self)

    @property
    def _inner(self) -> Strategy[Any]:
        return self._at(0)

    def _at(self, restarts: Array | int) -> Strategy[Any]:
        return growing(self.strategy, self.doublings, restarts)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, RestartState]:
        inner = self._inner._flat_init(random, space, start)
        return inner.asked, RestartState(
            inner,
            None if isinstance(self.strategy, Gaussian) else Stagnation.start(space.layout.dtype),
            jnp.int32(0),
            None if start.points is None else start.points[:1],
            Answer(inner.best, jnp.full_like(inner.best_cost, np.inf), jnp.zeros((), bool)),
        )

    def _tell(self, state: State[RestartState], told: Told) -> RestartState:
        search = state.search
        inner = self._told_on(search.inner, told.value, told.feasible)
        search, over = search._replace(inner=inner), inner.stopped
        if search.progress is not None:
            best, median = self._best_and_median(inner)
            progress = search.progress.after(best, median, _FUNCTION_TOLERANCE)
            progress = choose(self._inner._settled(inner), progress, search.progress)
            sizes = state.space.layout.size, len(inner.asked)
            over |= progress.verdict(*sizes, self._traits().for_noise) != status.RUNNING
            search = search._replace(progress=progress)
        return rarely(over, functools.partial(self._next_run, state), search)

    def _next_run(self, state: State[RestartState], search: RestartState) -> RestartState:
        space, restarts = search.inner.space, search.restarts + 1
        key, place = search.inner.random.words(WRAPPER + 1, (2,), space.lower.shape)
        start = Start(None, None)
        if search.origin is not None:
            anywhere = space.anywhere(place[None])
            start = Start(jnp.where(space.is_open[None], search.origin, anywhere), None)
        inner = self._at(restarts)._flat_init(Random(key, state.random.clock), space, start)
        inner = jax.tree.map(_in_shape_of, inner, search.inner)
        # `ask` sets these. Left as they are, they need not be copied past the branch.
        inner = inner.replace(repeats=search.inner.repeats, awaiting=search.inner.awaiting)
        progress = search.progress and Stagnation.start(space.layout.dtype)
        return RestartState(inner, progress, restarts, search.origin, self._leader(search))

    def _best_and_median(self, inner: State[Any]) -> list[Array]:
        cost, alive = self._inner._members(inner)[1], self._inner._alive(inner)
        middle = jnp.sum(alive, dtype=jnp.int32) // 2
        return ranking.at_places(cost, ranking.order(cost), 0, middle)

    def _leader(self, search: RestartState) -> Answer:
        """The answer under noise of the run, this one included, whose members were best."""
        x, _, feasible = self._inner._answer(search.inner, True)
        current = Answer(x, self._best_and_median(search.inner)[1], jnp.asarray(feasible))
        ahead = (search.restarts == 0) | (current.cost < search.leader.cost)
        return choose(ahead, current, search.leader)

    def _answer(self, state: State[RestartState], noisy: bool) -> Answer:
        answer = super()._answer(state, noisy)
        return self._leader(state.search)._replace(cost=answer.cost) if noisy else answer

    def _centre(self, state: State[RestartState]) -> Array:
        return self._leader(state.search).x

    def _rescored(self, state: State[RestartState], change: Rescoring) -> RestartState:
        search = super()._rescored(state, change)
        return search._replace(progress=search.progress and search.progress.without_records())

    def _stop(self, state: State[RestartState]) -> Array:
        return state.stop

    def _reports(self, state: State[RestartState]) -> dict[str, Array]:
        restarts = state.search.restarts.astype(state.asked.dtype)
        return super()._reports(state) | {"restarts": restarts}


def _in_shape_of(new: Array, old: Array) -> Array:
    """A strategy may keep the rows that it began with: several at first, and one at a restart."""
    return new if new.shape == old.shape else jnp.broadcast_to(new, old.shape)
