"""Explicit constraints, g(x) ≤ 0 and h(x) = 0, for any strategy."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Centre, Constraint, Members, Nearest, Task, Traits
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.wrappers import constraints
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
    points too.

    Args:
        strategy: Any strategy.
        inequality, equality: Each maps one solution to a number, an array or a list of them. They
            add to those of the `Problem`. A function also receives the `args` of `minimize` if it
            has one parameter for each item.
        method: "ranking" puts feasible points first, by value, and the others after them, by their
            total violation. "lagrangian" adds a penalty that first grows and then becomes an
            augmented Lagrangian. The default is "lagrangian" if there are equalities.
        tolerance: How far from 0 an equality may be. Inequalities have no tolerance.
    """

    inequality: Constraint = parts.function_field(constraints.traced)
    equality: Constraint = parts.function_field(constraints.traced)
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

    def configure(self, task: Task) -> Strategy[Any]:
        inner = super().configure(task.replace(inequality=None, equality=None, penalised=True))
        inequality = constraints.joined(self.inequality, task.inequality)
        equality = constraints.joined(self.equality, task.equality)
        method = self._method_for(task)
        return parts.replaced(inner, inequality=inequality, equality=equality, method=method)

    def _method_for(self, task: Task) -> str | None:
        if task.objectives > 1 and self.method == "lagrangian":
            raise ValueError("With several objectives, Constrained needs method='ranking'.")
        return "ranking" if task.objectives > 1 else self.method

    def traits(self) -> Traits:
        inner = driver.traits(self.strategy)
        return inner._replace(constrained=True, breeds=False, grows=False, warm_start=False)

    def start(self, context: Context) -> ConstrainedState:
        space, method = context.space, self.method or ("lagrangian" if self.equality else "ranking")
        unknown = jnp.full((), np.inf, space.layout.dtype)
        nearest, lagrangian = Nearest(space.clip(space.step), unknown, unknown), None
        if method == "lagrangian":
            lagrangian = Lagrangian.blank(self._values(space, nearest.x[None]).joined[0])
        if context.x0_cost is not None:
            x0, cost, values = context.x0, context.x0_cost, self._values(space, context.x0)
            nearest = _nearer(nearest, x0, cost, self._total_violation(space, x0, values))
            if lagrangian is None:
                cost = ranking.preference(cost, self._violation(values))
            else:
                lagrangian = lagrangian.first(cost, values.joined[0])
                cost = lagrangian.penalised(cost, *values.joined)
            order = ranking.order(cost)
            context = context.replace(x0=x0[order], x0_cost=cost[order])
        inner = driver.start(self.strategy, context)
        nearest = nearest._replace(x=jnp.where(nearest.violation < np.inf, nearest.x, inner.best))
        return ConstrainedState(inner, self._values(space, inner._points), nearest, lagrangian)

    def propose(self, own: ConstrainedState, context: Context) -> tuple[Any, ConstrainedState]:
        points, own = super().propose(own, context)
        return points, own._replace(asked=self._values(context.space, own.inner._points))

    def admits(self, own: ConstrainedState, context: Context) -> Array:
        met, inner = self._violation(own.asked) == 0, super().admits(own, context)
        return met if inner is None else met & inner

    def update(self, own: ConstrainedState, context: Context) -> ConstrainedState:
        (_, values, nearest, lagrangian, *_), space = own, context.space
        total = self._total_violation(space, context.points, values)
        own = own._replace(nearest=_nearer(nearest, context.points, context.value, total))
        if lagrangian is None:
            return super().update(own, context.with_violation(self._violation(values)))

        first = lagrangian.first(context.value, values.joined[0])
        old = choose(own.inner.scored, lagrangian, first)
        cost = old.penalised(context.value, *values.joined)
        own = super().update(own, context.replace(value=cost))
        x, member_cost, *_ = driver.members(self.strategy, own.inner)
        members, is_equality = self._at(own, space, x).joined
        best = members[jnp.argmin(member_cost)]
        new = old.updated(cost, values.joined[0], best, is_equality, space.size)
        new = choose(driver.verdict(self.strategy, own.inner).settled, new, old)

        def rescored(points: Array, cost: Array) -> Array:
            at = members if points is x else self._at(own, space, points).joined[0]
            change = new.penalty(at, is_equality) - old.penalty(at, is_equality)
            return jnp.where(ranking.is_finite(cost), ranking.to_cost(cost + change), cost)

        return super().rescore(own, rescored, context)._replace(lagrangian=new)

    def _at(self, own: ConstrainedState, space: Space, points: Array) -> Values:
        """The constraints at points that it has proposed before."""
        return self._values(space, points)

    def _values(self, space: Space, points: Array) -> Values:
        inequality = constraints.evaluate(self.inequality, space, points)
        return self._cleaned(Values(inequality, constraints.evaluate(self.equality, space, points)))

    def _cleaned(self, values: Values) -> Values:
        """A penalty would magnify the rounding errors of an equality that always holds."""
        is_zero = jnp.abs(values.equality) <= self._negligible(values.equality.dtype)
        return values._replace(equality=jnp.where(is_zero, 0, values.equality))

    def _negligible(self, dtype: np.dtype) -> Array:
        return jnp.asarray(self.tolerance).astype(dtype) / 100

    def _violation(self, values: Values) -> Array:
        tolerance = jnp.asarray(self.tolerance).astype(values.equality.dtype)
        excess = jnp.concatenate([values.inequality, jnp.abs(values.equality) - tolerance], axis=1)
        return jnp.sum(jnp.maximum(excess, 0), axis=1)

    def _total_violation(self, space: Space, points: Array, values: Values) -> Array:
        """That of its own constraints, which have these `values`, and of any further inside."""
        inside = (part for _, part in parts.walk(self.strategy) if isinstance(part, Constrained))
        return sum(
            (part._violation(part._values(space, points)) for part in inside),
            self._violation(values),
        )

    def centre(self, own: ConstrainedState, context: Context) -> Centre:
        centre, nearest, space = super().centre(own, context).point, own.nearest, context.space
        if not context.final:
            return Centre(centre, nearest=nearest)
        # The centre of feasible points need not be feasible; then the nearest point that is.
        best = jnp.where(nearest.violation == 0, context.best, nearest.x)
        points = jnp.concatenate([centre[None], super().members(own, context).points, best[None]])
        violation = self._total_violation(space, points, self._values(space, points))
        return self._closest(Centre(centre, nearest=nearest), points, violation, space)

    @staticmethod
    def _closest(centre: Centre, points: Array, violation: Array, space: Space) -> Centre:
        distance = jnp.sum(((points - centre.point[None]) / space.step[None]) ** 2, axis=1)
        row = jnp.argmin(ranking.preference(distance, violation))
        return Centre(points[row], violation[row] == 0, centre.nearest)

    def members(self, own: ConstrainedState, context: Context) -> Members:
        members, lagrangian = super().members(own, context), own.lagrangian
        if lagrangian is None:
            return members._replace(cost=ranking.from_preference(members.cost))
        cost, values = members.cost, self._at(own, context.space, members.points)
        cost = jnp.where(ranking.is_finite(cost), cost - lagrangian.penalty(*values.joined), cost)
        cost = ranking.to_cost(ranking.to_fitness(cost))
        return members._replace(cost=ranking.rejected(cost, self._violation(values) > 0))

    def records(self, own: ConstrainedState, context: Context) -> dict[str, Array]:
        return super().records(own, context) | {"violation": own.nearest.violation}


def _nearer(nearest: Nearest, x: Array, cost: Array, violation: Array) -> Nearest:
    row = jnp.argmin(ranking.preference(cost, violation))
    new = Nearest(x[row], cost[row], violation[row])
    return choose(ranking.preference(*new[1:]) < ranking.preference(*nearest[1:]), new, nearest)
