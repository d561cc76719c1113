"""The base of every strategy that runs another."""

from typing import Any

from jax import Array

from evojax_robust.core.numerics import ranking
from evojax_robust.core.strategy import driver, overrides, parts
from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.lazy import LazyPopulation
from evojax_robust.core.strategy.records import Rescoring, Task, Traits
from evojax_robust.core.strategy.state import State, inner_of, with_inner


class Wrapper(Strategy[Any]):
    """The base of a strategy that runs another, which is its first argument `strategy`.

    It has the methods of `Strategy`, and each passes the call on to the inner strategy. Override
    those that you need, and call `super()` in them. The state is a dict or a named tuple, which
    holds the inner search as `inner`.

    >>> import evojax_robust as er
    >>> class Rounded(er.Wrapper):
    ...     def propose(self, own, context):
    ...         points, own = super().propose(own, context)
    ...         return points.round(), own
    >>> strategy = Rounded(er.DE(10))
    >>> er.minimize(lambda x: (x[0] - 2.2) ** 2, bounds=[(-5, 5)], strategy=strategy).x
    array([2.])
    """

    strategy: Strategy[Any]

    def __post_init__(self) -> None:
        require_strategy(self.strategy)
        _require_unmoved_points(self)

    def configure(self, task: Task) -> Strategy[Any]:
        configured = parts.replaced(self, strategy=driver.configure(self.strategy, task))
        _require_unmoved_points(configured)
        return configured

    def traits(self) -> Traits:
        inner = driver.traits(self.strategy)._replace(warm_start=False)  # the inner one starts warm
        passes_on = overrides.of(self).inherited["update"] is Wrapper.update
        return inner if passes_on else inner._replace(multi_objective=False)

    def start(self, context: Context) -> Any:
        return {"inner": driver.start(self.strategy, context)}

    def propose(self, own: Any, context: Context) -> tuple[Any, Any]:
        inner = driver.ask(self.strategy, _inner(self, own))
        is_users = "propose" in overrides.of(self).users
        return inner._points if is_users else inner.asked, with_inner(own, inner)

    def admits(self, own: Any, context: Context) -> Array | None:
        return driver.admits(self.strategy, _inner(self, own), context.feasible)

    def update(self, own: Any, context: Context) -> Any:
        inner, fitness = _inner(self, own), ranking.to_fitness(context.value)
        if context.objectives is not None:
            fitness = ranking.to_fitness(context.objectives)
        if len(fitness) != len(inner.repeats):
            raise ValueError(
                f"{type(self).__name__} has {len(fitness)} rows, but its inner strategy proposed "
                f"{len(inner.repeats)}. Give super().update a context with only those, as in "
                "context.replace(population=context.points[:k]).with_cost(context.cost[:k])."
            )
        if not isinstance(
            inner.asked, LazyPopulation
        ):  # it learns the points as they were evaluated
            inner = inner.replace(asked=context.points)
        constraints = context.feasible, context.violation, context._constraints
        return with_inner(own, driver.tell(self.strategy, inner, fitness, *constraints))

    def records(self, own: Any, context: Context) -> dict[str, Any]:
        return driver.records(self.strategy, _inner(self, own))

    def converged(self, own: Any, context: Context) -> Any:
        inner = _inner(self, own)
        return driver.verdict(self.strategy, inner)._replace(status=inner.stop)

    def members(self, own: Any, context: Context) -> Any:
        return driver.members(self.strategy, _inner(self, own), context.lineage)

    def centre(self, own: Any, context: Context) -> Any:
        return driver.centre(self.strategy, _inner(self, own), context.final)

    def with_members(self, own: Any, points: Array, cost: Array, context: Context) -> Any:
        return with_inner(own, driver.with_members(self.strategy, _inner(self, own), points, cost))

    def rescore(self, own: Any, change: Rescoring, context: Context) -> Any:
        return with_inner(own, driver.rescore(self.strategy, _inner(self, own), change))


def require_members(wrapper: Wrapper) -> None:
    """Refuse a wrapper that replaces members, around a strategy that does not allow it."""
    outer, strategy = type(wrapper).__name__, wrapper.strategy
    if driver.traits(strategy).breeds:
        return
    while isinstance(strategy, Wrapper) and not driver.traits(strategy.strategy).breeds:
        strategy = strategy.strategy
    name = type(strategy).__name__
    if isinstance(strategy, Wrapper):
        reason = f"{name} changes which points are evaluated, or what their costs mean"
        fix = f"Put {outer} directly around the strategy that has the population"
    elif overrides.of(strategy).is_users_search:
        reason, fix = f"{name} needs the methods members and with_members", "Write them"
    else:
        reason = f"{name} does not breed each child from one member that could be replaced"
        fix = "Use a strategy that does, such as DE(), RES() or RealGA()"
    raise TypeError(f"{outer} replaces members of the population, but {reason}. {fix}.")


def _inner(wrapper: Wrapper, own: Any) -> State[Any]:
    if (inner := inner_of(own)) is None:
        raise TypeError(
            f"The state of {type(wrapper).__name__} must keep the entry 'inner' of the dict that "
            "super().start(context) returns, as in `return super().start(context) | {'count': 0}`."
        )
    return inner


def _require_unmoved_points(wrapper: Wrapper) -> None:
    if "propose" in overrides.of(wrapper).users and driver.traits(wrapper.strategy).constrained:
        name = type(wrapper).__name__
        raise ValueError(
            f"{name}.propose may move points after their constraints have been evaluated. Put "
            f"Constrained outside it: Constrained({name}(strategy))."
        )
