"""Explicit constraints, g(x) ≤ 0 and h(x) = 0, for any strategy."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.state import Answer, Constraint, State, Told
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import FunctionTracer
from evojax_robust.strategies.wrappers import constraints
from evojax_robust.strategies.wrappers.base import Wrapper
from evojax_robust.strategies.wrappers.lagrangian import Lagrangian


class Values(NamedTuple):
    """The constraints at some points."""

    inequality: Array  # g, [rows, inequalities]
    equality: Array  # h, [rows, equalities]

    @property
    def joined(self) -> tuple[Array, np.ndarray]:
        """Both as one array, and which of its columns are equalities."""
        joined = jnp.concatenate(self, axis=1)
        return joined, np.arange(joined.shape[1]) >= self.inequality.shape[1]


class Nearest(NamedTuple):
    """The point that has come nearest to being feasible."""

    x: Array
    cost: Array
    violation: Array


class ConstrainedState(NamedTuple):
    """The wrapped search, and what is known of the constraints."""

    inner: State[Any]
    asked: Values
    nearest: Nearest
    lagrangian: Lagrangian | None


class Constrained(Wrapper):
    """Make a strategy respect `inequality(x) <= 0` and `equality(x) == 0`.

    It ranks by feasibility (Deb 2000), or uses an augmented Lagrangian (Kim and Myung 1997).
    The answer is the best feasible point seen. If there was none it is the one that violates the
    constraints least, and the status is "infeasible". The objective is evaluated at infeasible
    points too; evaluations of the constraints are not counted.

    Args:
        strategy: Any strategy.
        inequality, equality: Each maps one solution to a number, an array or a list of them. By
            default, those of the `Problem`. They get the `args` of `minimize` if they take them.
        method: "ranking" puts feasible points first, by value, and the others after them, by their
            total violation. "lagrangian" adds a penalty that first grows and then becomes an
            augmented Lagrangian. The default is "lagrangian" if there are equalities.
        tolerance: How far from 0 an equality may be. Inequalities hold exactly.
    """

    inequality: Constraint = static(None)
    equality: Constraint = static(None)
    _: dataclasses.KW_ONLY
    method: str | None = static(None)
    tolerance: ArrayLike = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("inequality", self.inequality)
        checks.function("equality", self.equality)
        checks.choice("method", self.method, (None, "ranking", "lagrangian"))
        checks.single("tolerance", self.tolerance)
        checks.non_negative("tolerance", self.tolerance)

    @property
    def _inner(self) -> Strategy[Any]:
        return self.strategy._knowing(penalised=True)

    def _knowing(self, **facts: Any) -> Self:
        return super()._knowing(**facts | {"penalised": True})

    def _with_constraints(self, inequality: Constraint, equality: Constraint) -> Self:
        inequality = constraints.joined(self.inequality, inequality)
        equality = constraints.joined(self.equality, equality)
        return dataclasses.replace(self, inequality=inequality, equality=equality)

    def _functions(self) -> dict[str, Any]:
        return super()._functions() | self._constraints()

    def _recognised(self, tracer: FunctionTracer) -> Self:
        own: dict[str, Any] = {
            name: constraints.recognised(name, function, tracer)
            for name, function in self._constraints().items()
        }
        return dataclasses.replace(super()._recognised(tracer), **own)

    def _with_each_function(self, change: Callable[[Traced], Traced]) -> Self:
        own: dict[str, Any] = {
            k: change(f) for k, f in self._constraints().items() if isinstance(f, Traced)
        }
        return dataclasses.replace(super()._with_each_function(change), **own)

    def _constraints(self) -> dict[str, Any]:
        given = {"inequality": self.inequality, "equality": self.equality}
        return {name: function for name, function in given.items() if function is not None}

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, ConstrainedState]:
        method = self.method or ("lagrangian" if self.equality else "ranking")
        unknown = jnp.full((), np.inf, space.layout.dtype)
        nearest, lagrangian = Nearest(space.clip(space.step[None])[0], unknown, unknown), None
        if method == "lagrangian":
            lagrangian = Lagrangian.blank(self._values(space, nearest.x[None]).joined[0])
        if start.points is not None and start.cost is not None:
            values = self._values(space, start.points)
            nearest = self._nearer(nearest, start.points, start.cost, values)
            lagrangian = lagrangian and lagrangian.first(start.cost, values.joined[0])
            cost = self._costs(lagrangian, start.cost, values)
            order = ranking.order(cost)
            start = Start(start.points[order], cost[order])
        inner = self._inner._flat_init(random, space, start)
        nearest = nearest._replace(x=jnp.where(nearest.violation < np.inf, nearest.x, inner.best))
        return inner.asked, ConstrainedState(
            inner, self._values(space, inner._points), nearest, lagrangian
        )

    def _warm(
        self, state: State[ConstrainedState], points: Array, cost: Array
    ) -> State[ConstrainedState]:
        x, cost, violation = state.search.nearest
        return state.having_seen(x, ranking.rejected(cost, violation > 0))

    def _ask(self, state: State[ConstrainedState]) -> State[ConstrainedState]:
        state = super()._ask(state)
        return state.replace(
            search=state.search._replace(asked=self._values(state.space, state._points))
        )

    def _admits(self, state: State[ConstrainedState], feasible: Array | None) -> Array:
        own, inner = self._violation(state.search.asked) == 0, super()._admits(state, feasible)
        return own if inner is None else own & inner

    def _tell(self, state: State[ConstrainedState], told: Told) -> ConstrainedState:
        inner, values, nearest, lagrangian = state.search
        nearest = self._nearer(nearest, state._points, told.value, values)
        if lagrangian is not None:
            first = lagrangian.first(told.value, values.joined[0])
            lagrangian = choose(state.scored, lagrangian, first)
        cost = self._costs(lagrangian, told.value, values)
        inner = self._told_on(inner, cost, told.feasible)
        if lagrangian is None:
            return ConstrainedState(inner, values, nearest, None)

        x, member_cost = self._inner._members(inner)
        members, is_equality = self._values(state.space, x).joined
        best = members[jnp.argmin(member_cost)]
        new = lagrangian.updated(cost, values.joined[0], best, is_equality, x.shape[1])
        new = choose(self._inner._settled(inner), new, lagrangian)

        def rescore(cost: Array) -> Array:
            change = new.penalty(members, is_equality) - lagrangian.penalty(members, is_equality)
            return jnp.where(ranking.is_finite(cost), ranking.to_cost(cost + change), cost)

        inner = inner.replace(search=self._inner._rescored(inner, rescore))
        return ConstrainedState(inner, values, nearest, new)

    def _values(self, space: Space, points: Array) -> Values:
        inequality = constraints.evaluate(self.inequality, space, points)
        equality = constraints.evaluate(self.equality, space, points)
        # A penalty would magnify the rounding errors of an equality that always holds.
        negligible = jnp.asarray(self.tolerance).astype(points.dtype) / 100
        return Values(inequality, jnp.where(jnp.abs(equality) <= negligible, 0, equality))

    def _violation(self, values: Values) -> Array:
        tolerance = jnp.asarray(self.tolerance).astype(values.equality.dtype)
        excess = jnp.concatenate([values.inequality, jnp.abs(values.equality) - tolerance], axis=1)
        return jnp.sum(jnp.maximum(excess, 0), axis=1)

    def _costs(self, lagrangian: Lagrangian | None, cost: Array, values: Values) -> Array:
        """What the wrapped strategy is told."""
        if lagrangian is None:
            return ranking.preference(cost, self._violation(values))
        return ranking.to_cost(ranking.to_fitness(cost) + lagrangian.penalty(*values.joined))

    def _nearer(self, nearest: Nearest, x: Array, cost: Array, values: Values) -> Nearest:
        violation = self._violation(values)
        row = jnp.argmin(ranking.preference(cost, violation))
        new = Nearest(x[row], cost[row], violation[row])
        return choose(ranking.preference(*new[1:]) < ranking.preference(*nearest[1:]), new, nearest)

    def _answer(self, state: State[ConstrainedState], noisy: bool) -> Answer:
        nearest = state.search.nearest
        feasible = nearest.violation == 0
        x = jnp.where(feasible, state.best, nearest.x)
        cost = jnp.where(feasible, state.best_cost, nearest.cost)
        if not noisy:
            return Answer(x, cost, feasible)
        # The centre of feasible points need not be feasible; then the nearest point that is.
        centre = self._inner._answer(state.search.inner, True).x
        points = jnp.concatenate([centre[None], super()._members(state)[0], x[None]])
        distance = jnp.sum(((points - centre[None]) / state.space.step[None]) ** 2, axis=1)
        violation = self._violation(self._values(state.space, points))
        row = jnp.argmin(ranking.preference(distance, violation))
        return Answer(points[row], cost, violation[row] == 0)

    def _members(self, state: State[ConstrainedState]) -> tuple[Array, Array]:
        (x, cost), lagrangian = super()._members(state), state.search.lagrangian
        if lagrangian is None:
            return x, ranking.from_preference(cost)
        values = self._values(state.space, x)
        cost = jnp.where(ranking.is_finite(cost), cost - lagrangian.penalty(*values.joined), cost)
        return x, ranking.rejected(
            ranking.to_cost(ranking.to_fitness(cost)), self._violation(values) > 0
        )

    def _reports(self, state: State[ConstrainedState]) -> dict[str, Array]:
        return super()._reports(state) | {"violation": state.search.nearest.violation}
