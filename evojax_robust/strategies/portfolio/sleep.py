"""The default's portfolio with at most one member awake, so that only that one is compiled and run.

A whole portfolio prepares its next proposal in `update`, whoever is to make it. With one member
awake, `update` stops short of that, and the member is asked in `propose`. So after each generation
the engine must look whether the search `waits`. If so it wakes the member whose `turn` it is, and
has its run `begun` if that is due. The proposals are then those of the whole portfolio.

The functions here take the strategy that `Auto` has chosen, and its state.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.numerics.backends import if_any_lane, rarely
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Proposal
from evojax_robust.core.strategy.state import State
from evojax_robust.strategies.members import Scored
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.auto import Chosen
from evojax_robust.strategies.portfolio.portfolio import Asleep, Portfolio, PortfolioState

T = TypeVar("T")


class OneAwake(Portfolio):
    """A portfolio in which only the member with that `number` is asked and told.

    Attributes:
        is_sure: It is known to be that member's turn, and the member has not been asked yet.
        is_held: The caller will discard this generation. The points of the population then stay as
            they are, which spares the caller a pass over them.
    """

    number: int = dataclasses.field(default=-1, kw_only=True, metadata=STATIC)
    is_sure: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)
    is_held: Any = dataclasses.field(default=None, kw_only=True)

    def _in_turn(self, number: int, own: PortfolioState, change: Callable[[T], T], value: T) -> T:
        if number != self.number:
            return value
        return change(value) if self.is_sure else super()._in_turn(number, own, change, value)

    def _asked(self, own: PortfolioState, context: Context) -> PortfolioState:
        return own

    def _latest(self, own: PortfolioState, context: Context, winner: Array) -> Scored:
        new, old = super()._latest(own, context, winner), own.latest
        if self.is_held is None:
            return new
        if not (self.is_sure and self.number >= 0 and driver.traits(self._member).local):
            return new._replace(x=jnp.where(self.is_held, old.x, new.x))
        # Once there are no empty rows only one point comes in, so the rest need not be touched.
        fills = ~self.is_held & (context.repeats > 0) & (old.cost == np.inf)
        x = if_any_lane(fills.any(), lambda x: jnp.where(fills[:, None], context.points, x), old.x)
        row = jnp.where(self.is_held, len(x), context.generation % len(x))
        return new._replace(x=x.at[row].set(context.points[winner], mode="drop"))

    @property
    def _member(self) -> Any:
        return self.strategies[self.number]

    def propose(self, own: PortfolioState, context: Context) -> tuple[Any, PortfolioState]:
        if (number := self.number) < 0:
            return own.pending, own
        old, size = own.inner[number], len(context.points)

        def ask(_: Any) -> tuple[State[Any], Proposal]:
            run = driver.ask(self._member, old)
            return run, self._padded(run, size)

        # A run that comes from a store has been asked already.
        is_due = (own.turns.active == number) & ~old.awaiting
        run, proposal = ask(None) if self.is_sure else rarely(is_due, ask, (old, own.pending))
        return proposal, own._replace(inner=(*own.inner[:number], run, *own.inner[number + 1 :]))


def members(strategy: Any) -> int:
    """How many members could sleep: those of the default's portfolio, and otherwise none."""
    if isinstance(strategy, Chosen) and isinstance(strategy.strategy, Portfolio):
        return len(strategy.strategy.strategies)
    return 0


def rows(strategy: Any) -> int:
    """The size of a proposal, for what `Auto` chose or a part of it. Each has a `population`."""
    if isinstance(strategy, Portfolio):
        return max(map(rows, strategy.strategies))
    return strategy.population if hasattr(strategy, "population") else rows(strategy.strategy)


def with_awake(chosen: Any, number: int, is_sure: bool = False, keep: bool = False) -> Any:
    """The strategy in which only that member runs, or none for -1.

    The others are replaced by `Asleep`, unless it is to `keep` them for their records.
    """
    each = (
        member if keep or i == number else Asleep(driver.traits(member), rows(member))
        for i, member in enumerate(chosen.strategy.strategies)
    )
    portfolio = object.__new__(OneAwake)  # its hyperparameters may be traced, and were checked
    vars(portfolio).update(vars(chosen.strategy), strategies=tuple(each))
    vars(portfolio).update(number=number, is_sure=is_sure, is_held=None)
    return parts.replaced(chosen, strategy=portfolio)


def held(chosen: Any, is_held: Array) -> Any:
    """The strategy with one member awake, for a generation that may be discarded."""
    return parts.replaced(chosen, strategy=parts.replaced(chosen.strategy, is_held=is_held))


def resting(chosen: Any, state: State[Any]) -> list[State[Any]]:
    """The states that it holds of members that do not run."""
    return [run for i, run in runs_in(state).items() if i != chosen.strategy.number]


def turn(state: State[Any]) -> tuple[Any, Any]:
    """Which member proposes next, or -1 while x0 is evaluated; and whether it begins a run."""
    turns = _own(state).turns
    return turns.active, turns.begins


def waits(number: int, active: Any, begins: Any) -> Any:
    """Whether a generation with that member awake has ended so that it cannot simply go on."""
    return begins | (active != number)


def runs_in(state: State[Any]) -> dict[int, State[Any]]:
    """The members' states that it holds, by their numbers."""
    return {i: run for i, run in enumerate(_own(state).inner) if run is not None}


def with_runs(state: State[Any], given: dict[int, State[Any]]) -> State[Any]:
    """`state` with these states of members, and none of any other."""
    own = _own(state)
    return _with_own(state, own._replace(inner=tuple(map(given.get, range(len(own.inner))))))


def some_run(number: int, chosen: Any, state: State[Any]) -> State[Any]:
    """A state of that member, for its shapes."""
    inner = state.search.inner
    opening = runs.Opening(inner.random, inner.best, inner.space.step, inner.space.step)
    return chosen.strategy._begun(number, inner.space, opening, jnp.int32(0), _own(state).given)


def begun(number: int, chosen: Any, state: State[Any], due: Array) -> State[Any]:
    """`state` with a new run of that member, if that is `due`."""
    own = _own(state)
    own = own._replace(turns=own.turns._replace(begins=due))
    renewed = chosen.strategy._renewal(own, _context(state))
    return with_runs(state, runs_in(state) | {number: renewed(number, own.inner[number])})


def prepared(chosen: Any, state: State[Any]) -> State[Any]:
    """The state as the whole portfolio would have left it, which is how it is stored."""
    own, portfolio = _own(state), chosen.strategy
    is_asked: Array = jnp.any(jnp.stack([run.awaiting for run in own.inner]))
    return _with_own(state, choose(is_asked, own, portfolio._asked(own, _context(state))))


def with_ask_of(asked: State[Any], state: State[Any]) -> State[Any]:
    """As `prepared`, given what an ask with one member awake has made of `state`."""
    pending = Proposal(asked.search.inner.asked, asked.search.inner.repeats)
    return _with_own(state, _own(asked)._replace(pending=pending))


def with_points_of(other: State[Any], state: State[Any]) -> State[Any]:
    """`state` with the wrappers' copies of the latest points from `other`. Nothing reads those."""
    inner = state.search.inner.replace(asked=other.search.inner.asked)
    return state.replace(asked=other.asked)._with_own(state.search._replace(inner=inner))


def with_population_of(other: State[Any], state: State[Any]) -> State[Any]:
    """`state` with the points of the population, and those of its members' asks, from `other`."""
    own, asks = _own(state), runs_in(other)
    state = _with_own(state, own._replace(latest=own.latest._replace(x=_own(other).latest.x)))
    return with_runs(state, {i: r.replace(asked=asks[i].asked) for i, r in runs_in(state).items()})


def _context(state: State[Any]) -> Context:
    inner = state.search.inner
    return Context(inner.space, inner.random, population=inner.asked)


def _own(state: State[Any]) -> PortfolioState:
    return state.search.inner.search


def _with_own(state: State[Any], own: PortfolioState) -> State[Any]:
    return state._with_own(state.search._replace(inner=state.search.inner._with_own(own)))
