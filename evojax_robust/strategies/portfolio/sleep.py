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
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.auto import Chosen
from evojax_robust.strategies.portfolio.portfolio import Asleep, Portfolio, PortfolioState

T = TypeVar("T")


class OneAwake(Portfolio):
    """A portfolio whose other members are `Asleep`. If it `is_sure`, x0 has been evaluated."""

    is_sure: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    def _in_turn(self, number: int, own: PortfolioState, change: Callable[[T], T], value: T) -> T:
        return change(value) if self.is_sure else super()._in_turn(number, own, change, value)

    def _asked(self, own: PortfolioState, context: Context) -> PortfolioState:
        return own

    def propose(self, own: PortfolioState, context: Context) -> tuple[Any, PortfolioState]:
        if not self._awake:
            return own.pending, own
        ((number, member),) = self._awake

        def ask(carry: tuple[State[Any], Any]) -> tuple[State[Any], Any]:
            run = driver.ask(member, carry[0])
            if self.is_sure:  # a run from a store has been asked already
                run = choose(carry[0].awaiting, carry[0], run)
            return run, self._padded(run, len(context.points))

        run, proposal = self._in_turn(number, own, ask, (own.inner[number], own.pending))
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
    return rows(strategy.strategy) if isinstance(strategy, Wrapper) else strategy.population


def with_awake(chosen: Any, number: int | None, is_sure: bool = False) -> Strategy[Any]:
    """The strategy with every member asleep but that one."""
    each = (
        member if i == number else Asleep(driver.traits(member), rows(member))
        for i, member in enumerate(chosen.strategy.strategies)
    )
    portfolio = object.__new__(OneAwake)  # its hyperparameters may be traced, and were checked
    vars(portfolio).update(vars(chosen.strategy), strategies=tuple(each), is_sure=is_sure)
    return parts.replaced(chosen, strategy=portfolio)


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
    return chosen.strategy._begun(number, inner.space, opening, jnp.int32(0))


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


def with_points_of(other: State[Any], state: State[Any]) -> State[Any]:
    """`state` with the wrappers' copies of the latest points from `other`. Nothing reads those."""
    inner = state.search.inner.replace(asked=other.search.inner.asked)
    return state.replace(asked=other.asked)._with_own(state.search._replace(inner=inner))


def _context(state: State[Any]) -> Context:
    inner = state.search.inner
    return Context(inner.space, inner.random, population=inner.asked)


def _own(state: State[Any]) -> PortfolioState:
    return state.search.inner.search


def _with_own(state: State[Any], own: PortfolioState) -> State[Any]:
    return state._with_own(state.search._replace(inner=state.search.inner._with_own(own)))
