"""The default's portfolio with at most one member awake, so that only that one is compiled.

The other members are `Asleep`, and their states are None. When the turn passes to one of them, the
generation ends without a proposal. The caller then wakes that member, and tells the same costs to
the state from `handed_over`. That gives the state that the whole portfolio would have reached.
"""

from typing import Any

import jax.numpy as jnp

from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.auto import Chosen
from evojax_robust.strategies.portfolio.portfolio import Asleep, Portfolio, PortfolioState


def members(strategy: Strategy[Any]) -> int:
    """How many members could sleep: those of the default's portfolio, and otherwise none."""
    if isinstance(strategy, Chosen) and isinstance(strategy.strategy, Portfolio):
        return len(strategy.strategy.strategies)
    return 0


def with_awake(chosen: Any, number: int | None) -> Strategy[Any]:
    """The strategy with every member asleep but that one."""
    each = (
        member if i == number else Asleep(driver.traits(member), rows(member))
        for i, member in enumerate(chosen.strategy.strategies)
    )
    return parts.replaced(chosen, strategy=parts.replaced(chosen.strategy, strategies=tuple(each)))


def rows(strategy: Any) -> int:
    """The size of a proposal, for what `Auto` chose or a part of it. Each has a `population`."""
    if isinstance(strategy, Portfolio):
        return max(map(rows, strategy.strategies))
    return rows(strategy.strategy) if isinstance(strategy, Wrapper) else strategy.population


def turn(state: State[Any]) -> Any:
    """The number of the member that proposes next; -1 while x0 is evaluated."""
    return _own(state).turns.active


def runs_in(state: State[Any]) -> dict[int, State[Any]]:
    """The state of the member that is awake, if any, by its number."""
    return {i: run for i, run in enumerate(_own(state).inner) if run is not None}


def with_run(state: State[Any], number: int | None = None, run: Any = None) -> State[Any]:
    """`state` with the `run` of that member, and none of any other."""
    own = _own(state)
    inner = tuple(run if i == number else None for i in range(len(own.inner)))
    return _with_own(state, own._replace(inner=inner))


def some_run(number: int, chosen: Any, state: State[Any]) -> State[Any]:
    """A state of that member, for its shapes."""
    inner = state.search.inner
    opening = runs.Opening(inner.random, inner.best, inner.space.step, inner.space.step)
    return chosen.strategy._begun(number, inner.space, opening, jnp.int32(0))


def handed_over(asked: State[Any], told: State[Any]) -> State[Any]:
    """The state from before a tell, which knows whether that has ended the member's run."""
    own = _own(asked)
    running = own.turns.running & _own(told).turns.running
    return _with_own(asked, own._replace(turns=own.turns._replace(running=running)))


def _own(state: State[Any]) -> PortfolioState:
    return state.search.inner.search


def _with_own(state: State[Any], own: PortfolioState) -> State[Any]:
    return state._with_own(state.search._replace(inner=state.search.inner._with_own(own)))
