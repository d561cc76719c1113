"""The default strategy: `choice.py` picks what to run, and this runs it on the free coordinates."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Rescoring, Task, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.portfolio import choice
from evojax_robust.strategies.wrappers.constrained import Constrained


class AutoState(NamedTuple):
    """The chosen strategy's search, which knows only of the free coordinates."""

    inner: State[Any]
    free: Array | None  # int32, which they are; None if all


class Auto(Strategy[AutoState]):
    """The default strategy of `minimize`, which chooses algorithms for the problem and the budget.

    Without noise it runs a `Portfolio` of `AxisSearch`, `QuasiNewton` and CMA-ES, much as in
    Loshchilov, Schoenauer and Sebag 2013. Under constraints, sequential quadratic programming
    takes the place of the first two. `Result.strategy` shows the choice. `minimize` and `sweep`
    pass on the budget and the noise, so you need the arguments only with ask and tell.

    Args:
        population: The number of points in each batch. By default it is small, to save
            evaluations. It is 200 for a compiled objective without a limit on evaluations.
        evaluations: The budget. It is never exceeded, and `state.stopped` says when it is spent.
        noisy: Whether the objective is stochastic.
    """

    population: int | None = static(None)
    _: dataclasses.KW_ONLY
    evaluations: int | None = static(None)
    noisy: bool = static(False)

    def __post_init__(self) -> None:
        checks.counts(self, population=2, evaluations=2)
        checks.flag("noisy", self.noisy)

    def traits(self) -> Traits:
        return Traits(for_noise=bool(self.noisy), remembers=not self.noisy)

    def configure(self, task: Task) -> Strategy[Any]:
        if task.inequality or task.equality:
            return Constrained(self).configure(task)
        limit = min(filter(None, (task.evaluations, self.evaluations)), default=None)
        noisy, may_end = bool(task.noisy or self.noisy), task._may_end and limit is None
        task = task.replace(evaluations=limit, noisy=noisy, _may_end=may_end)
        if limit is not None and task._growth != 1:
            grown = min(limit * task._growth, self.evaluations or math.inf)
            limit = None if grown == math.inf else round(grown)
        chosen = Chosen(choice.strategy_for(task, self.population), limit, task.free, task.noisy)
        space = (
            task.space if task.free is None else jax.eval_shape(chosen._free_space, task.space)[1]
        )
        strategy = driver.configure(chosen.strategy, task.replace(space=space, free=None))
        return parts.replaced(chosen, strategy=strategy)


class Chosen(Wrapper):
    """The choice of `Auto`, run on the `free` coordinates for at most `limit` evaluations."""

    limit: ArrayLike | None
    free: int | None = static(None)
    noisy: bool = static(False)

    def configure(self, task: Task) -> Strategy[Any]:
        return self

    def traits(self) -> Traits:
        if (inner := driver.traits(self.strategy)).multi_objective:
            return Traits(multi_objective=True, remembers=inner.remembers)
        return Traits(for_noise=self.noisy, remembers=not self.noisy)

    def _free_space(self, space: Space) -> tuple[Array, Space]:
        """The free coordinates, and their space."""
        free = jnp.argsort(space.lower == space.upper, stable=True)[: self.free]
        return free.astype(jnp.int32), space.at(free)

    def start(self, context: Context) -> First:
        free, within = None, context
        if self.free is not None:
            free, space = self._free_space(context.space)
            within = context.replace(
                space=space, x0=None if context.x0 is None else context.x0[:, free]
            )
        own = AutoState(driver.start(self.strategy, within), free)
        return First(_whole(own, context.space.lower, own.inner.asked), own)

    def propose(self, own: AutoState, context: Context) -> tuple[Any, AutoState]:
        points, own = super().propose(own, context)
        repeats = own.inner.repeats
        if self.limit is not None and not self.noisy:  # the last ask is cut short
            count = running_count(repeats > 0).astype(context.evaluations.dtype)
            repeats = jnp.where(count <= self._left(context.evaluations), repeats, 0)
        own = own._replace(inner=own.inner.replace(repeats=repeats))
        return _whole(own, context.space.lower, points), own

    def update(self, own: AutoState, context: Context) -> AutoState:
        points = context.points if own.free is None else context.points[:, own.free]
        return super().update(own, context.replace(population=points))

    def _left(self, spent: Array) -> Array:
        return jnp.asarray(self.limit).astype(spent.dtype) - spent

    def converged(self, own: AutoState, context: Context) -> Verdict:
        verdict, least = super().converged(own, context), len(context.repeats) if self.noisy else 1
        if self.limit is None:
            return verdict
        return verdict.stop_if(self._left(own.inner.evaluations) < least, "evaluations")

    def rescore(self, own: AutoState, change: Rescoring, context: Context) -> AutoState:
        def of_free(points: Array, cost: Array) -> Array:
            return change(_whole(own, context.space.lower, points), cost)

        return super().rescore(own, of_free, context)

    def members(self, own: AutoState, context: Context) -> Members:
        members = super().members(own, context)
        return members._replace(points=_whole(own, context.space.lower, members.points))

    def centre(self, own: AutoState, context: Context) -> Array:
        return _whole(own, context.space.lower, super().centre(own, context).point[None])[0]

    def records(self, own: AutoState, context: Context) -> dict[str, Array]:
        records = super().records(own, context)
        if (steps := records.get("step_sizes")) is None:
            return records
        return records | {"step_sizes": _whole(own, jnp.zeros_like(context.best), steps)}


@parts.shown.register
def _(chosen: Chosen) -> Strategy[Any]:
    return chosen.strategy


def _whole(own: AutoState, fixed: Array, points: Array) -> Array:
    """Rows of free coordinates, with the `fixed` ones put back."""
    if own.free is None:
        return points
    return jnp.broadcast_to(fixed, (len(points), len(fixed))).at[:, own.free].set(points)
