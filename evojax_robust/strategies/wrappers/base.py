"""What every wrapper hands on to the strategy inside it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import ranking
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Rescoring, Strategy, require_strategy
from evojax_robust.core.strategy.state import Answer, Constraint, State, Traits
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import FunctionTracer


class WrapperState(NamedTuple):
    """The state of a wrapper that keeps nothing of its own."""

    inner: State[Any]


class Wrapper(Strategy[Any]):
    """A strategy around another. Its own state is a named tuple, with the other's as `inner`."""

    strategy: Strategy[Any]

    def __post_init__(self) -> None:
        require_strategy(self.strategy)

    @property
    def _inner(self) -> Strategy[Any]:
        """The strategy that `inner` is the state of."""
        return self.strategy

    def _told_on(self, inner: State[Any], cost: Array, feasible: Array | None = None) -> State[Any]:
        """The inner state once it has been told `cost`."""
        return self._inner._flat_tell(inner, ranking.to_fitness(cost), feasible)

    def _around(self, strategy: Strategy[Any]) -> Self:
        return self if strategy is self.strategy else dataclasses.replace(self, strategy=strategy)

    def _check(self, space: Space) -> None:
        self._inner._check(space)

    def _with_budget(self, space: Space, generations: int | None, evaluations: int | None) -> Self:
        return self._around(self.strategy._with_budget(space, generations, evaluations))

    def _knowing(self, **facts: Any) -> Self:
        return self._around(self.strategy._knowing(**facts))

    def _shown(self) -> Strategy[Any]:
        return self._around(self.strategy._shown())

    def _with_constraints(self, inequality: Constraint, equality: Constraint) -> Self:
        return self._around(self.strategy._with_constraints(inequality, equality))

    def _functions(self) -> dict[str, Any]:
        return {f"strategy.{name}": f for name, f in self.strategy._functions().items()}

    def _recognised(self, tracer: FunctionTracer) -> Self:
        return self._around(self.strategy._recognised(tracer))

    def _with_each_function(self, change: Callable[[Traced], Traced]) -> Self:
        return self._around(self.strategy._with_each_function(change))

    def _traits(self) -> Traits:
        return self.strategy._traits()

    def _warm(self, state: State[Any], points: Array, cost: Array) -> State[Any]:
        inner = state.search.inner  # it has been told already
        return state.having_seen(inner.best, inner.best_cost)

    def _ask(self, state: State[Any]) -> State[Any]:
        inner = self._inner._flat_ask(state.search.inner)
        search = state.search._replace(inner=inner)
        return state.replace(asked=inner.asked, repeats=inner.repeats, search=search)

    def _admits(self, state: State[Any], feasible: Array | None) -> Array | None:
        return self._inner._admits(state.search.inner, feasible)

    def _stop(self, state: State[Any]) -> Array:
        return state.search.inner.stop

    def _settled(self, state: State[Any]) -> Array:
        return self._inner._settled(state.search.inner)

    def _rescored(self, state: State[Any], change: Rescoring) -> Any:
        inner = state.search.inner
        return state.search._replace(
            inner=inner.replace(search=self._inner._rescored(inner, change))
        )

    def _answer(self, state: State[Any], noisy: bool) -> Answer:
        inner = self._inner._answer(state.search.inner, noisy)
        own = inner.feasible | ranking.is_finite(state.best_cost)
        cost = jnp.where(own, state.best_cost, inner.cost)
        if noisy:
            return inner._replace(cost=cost)
        return Answer(jnp.where(own, state.best, inner.x), cost, own)

    def _members(self, state: State[Any]) -> tuple[Array, Array]:
        return self._inner._members(state.search.inner)

    def _alive(self, state: State[Any]) -> Array:
        return self._inner._alive(state.search.inner)

    def _centre(self, state: State[Any]) -> Array:
        return self._inner._centre(state.search.inner)

    def _reports(self, state: State[Any]) -> dict[str, Array]:
        return self._inner._reports(state.search.inner)

    def _cautions(self, state: State[Any]) -> dict[str, Array]:
        return self._inner._cautions(state.search.inner)
