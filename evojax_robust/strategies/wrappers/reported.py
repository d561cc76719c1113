"""`Constrained` for constraints that the engine evaluates, and reports with the objective's values.

It has no functions to call, so it knows the constraints only at points that it has proposed.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import STATIC, choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import (
    Centre,
    ConstraintCounts,
    First,
    Nearest,
    Proposal,
    Task,
)
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.local.sqp import SQP
from evojax_robust.strategies.pareto.front_search import FrontSearch
from evojax_robust.strategies.portfolio.auto import Auto
from evojax_robust.strategies.wrappers.constrained import Constrained, Values
from evojax_robust.strategies.wrappers.lagrangian import Lagrangian


class Known(NamedTuple):
    """The constraints at some points, which are found again by a hash."""

    keys: Array  # uint32[rows]
    values: Values

    def at(self, points: Array) -> Values:
        """Those at `points`. At one that it does not know they count as met."""
        matches = _hashed(points)[:, None] == self.keys[None]
        row, is_known = jnp.argmax(matches, axis=1), matches.any(axis=1, keepdims=True)
        return jax.tree.map(lambda a: jnp.where(is_known, rows(a, row), 0), self.values)


class ReportedState(NamedTuple):
    """As `ConstrainedState`, with what it must remember in place of calling a function."""

    inner: State[Any]
    asked: Values  # at the points that were told last
    nearest: Nearest
    lagrangian: Lagrangian | None
    known: Known | None  # at the members, for the Lagrangian
    centre: Nearest | None  # under noise: the latest that has been feasible, with the cost 0


class Reported(Constrained):
    """Under noise each ask has one more row, which tests whether the centre is feasible."""

    counts: ConstraintCounts = dataclasses.field(kw_only=True, metadata=STATIC)
    noisy: bool = static(False)

    @classmethod
    def around(cls, strategy: Strategy[Any], counts: ConstraintCounts) -> Self:
        """`strategy` under these constraints. It takes the place of an idle `Constrained`."""
        if type(strategy) is not Constrained:
            return cls(strategy, counts=counts)
        inner = strategy if strategy.inequality or strategy.equality else strategy.strategy
        return cls(inner, method=strategy.method, tolerance=strategy.tolerance, counts=counts)

    def configure(self, task: Task) -> Strategy[Any]:
        may_model = type(self.strategy) is Auto or needs_values(self.strategy)
        counts = self.counts if may_model and self.method != "lagrangian" else None
        task = task.replace(inequality=None, equality=None, penalised=True, _constraints=counts)
        inner = driver.configure(self.strategy, task)
        is_ranked = needs_values(inner) or not self.counts.equalities
        method = self._method_for(task) or ("ranking" if is_ranked else "lagrangian")
        noisy = bool(task.noisy or driver.traits(inner).adds_noise)
        return parts.replaced(self, strategy=inner, method=method, noisy=noisy)

    def start(self, context: Context) -> First:  # type: ignore[override]
        # The values that come with x0 say nothing of its constraints, so it is evaluated again.
        inner = driver.start(self.strategy, context.replace(x0_cost=None))
        first, unknown = inner._points, jnp.full_like(inner.best_cost, np.inf)
        nearest, lagrangian, known = Nearest(inner.best, unknown, unknown), None, None
        if self.method == "lagrangian":
            members = driver.members(self.strategy, inner).points
            known = Known(_hashed(members), self._blank(members))
            lagrangian = Lagrangian.blank(known.values.joined[0])
        centre = nearest if self.noisy else None
        own = ReportedState(inner, self._blank(first), nearest, lagrangian, known, centre)
        return First(jnp.concatenate([first, first[:1]]) if self.noisy else first, own)

    def _blank(self, points: Array) -> Values:
        return self._split(jnp.zeros((len(points), sum(self.counts)), points.dtype))

    def _split(self, table: Array) -> Values:
        """From the engine's table. As in `Constrained`, a missing kind gets one that holds."""
        excess = jnp.nan_to_num(table[:, -sum(self.counts) :], nan=np.inf, posinf=np.inf)
        kinds = jnp.split(excess, [self.counts.inequalities], axis=1)
        return Values(*(a if a.size else jnp.zeros_like(excess[:, :1]) for a in kinds))

    def propose(self, own: Any, context: Context) -> tuple[Any, Any]:
        _, own = Wrapper.propose(self, own, context)
        points, repeats = own.inner._points, own.inner.repeats
        if not self.noisy:
            return points, own
        centre = driver.centre(self.strategy, own.inner).point
        return Proposal(jnp.concatenate([points, centre[None]]), jnp.append(repeats, 1)), own

    def admits(self, own: Any, context: Context) -> Array:
        values = own.asked if context._constraints is None else self._split(context._constraints)
        met, size = self._violation(values) == 0, len(own.inner.repeats)
        feasible = None if context.feasible is None else context.feasible[:size]
        inner = driver.admits(self.strategy, own.inner, feasible)
        met = met[:size] if inner is None else met[:size] & inner
        return jnp.append(met, False) if self.noisy else met

    def update(self, own: Any, context: Context) -> Any:
        values, table = self._split(context._constraints), None
        if self.noisy:
            last = Nearest(context.points[-1], own.centre.cost, self._violation(values)[-1])
            own = own._replace(centre=choose(last.violation == 0, last, own.centre))
            fields = "population", "repeats", "cost", "value", "feasible"
            given = {name: getattr(context, name) for name in fields}
            given, values = jax.tree.map(lambda a: a[:-1], (given, values))
            context = context.replace(**given)
        if needs_values(self.strategy):  # with each equality as a narrow band
            band, (count, equalities) = self._negligible(context.points.dtype), self.counts
            equality = values.equality[:, :equalities]
            sides = [values.inequality[:, :count], equality - band, -equality - band]
            table = jnp.concatenate(sides, axis=1)
        own = own._replace(asked=self._cleaned(values))
        if own.known is None:
            return super().update(own, context.replace(_constraints=table))
        latest = Known(_hashed(context.points), own.asked)
        known = jax.tree.map(lambda *both: jnp.concatenate(both), latest, own.known)
        own = super().update(own._replace(known=known), context.replace(_constraints=None))
        members = driver.members(self.strategy, own.inner).points
        return own._replace(known=Known(_hashed(members), known.at(members)))

    def _at(self, own: Any, space: Space, points: Array) -> Values:
        return own.known.at(points)

    def centre(self, own: Any, context: Context) -> Centre:
        found, nearest = super().centre(own, context.replace(final=False)), own.nearest
        if not (context.final and self.noisy):
            return found
        members = self.members(own, context)
        best = jnp.where(nearest.violation == 0, context.best, nearest.x)
        points = jnp.concatenate([own.centre.x[None], members.points, best[None]])
        unknown = jnp.where(ranking.is_finite(members.cost), 0, jnp.full_like(members.cost, np.inf))
        violation = jnp.concatenate([own.centre.violation[None], unknown, nearest.violation[None]])
        return self._closest(found, points, violation, context.space)


def needs_values(strategy: Strategy[Any]) -> bool:
    """Whether some part of it is to be told each constraint's value."""
    return any(isinstance(part, SQP | FrontSearch) for _, part in parts.walk(strategy))


@parts.shown.register
def _(reported: Reported) -> Strategy[Any]:
    return Constrained(reported.strategy, method=reported.method, tolerance=reported.tolerance)


def _hashed(points: Array) -> Array:
    words = lax.bitcast_convert_type(points, jnp.uint32).reshape(len(points), -1)
    odd = (2 * np.arange(words.shape[1], dtype=np.uint32) + 1) * np.uint32(0x9E3779B1)
    mixed = words * odd[None]
    return jnp.sum((mixed ^ (mixed >> 15)) * odd[None], axis=1, dtype=jnp.uint32)
