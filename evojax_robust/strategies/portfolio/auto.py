"""The default strategy: `choice.py` picks what to run, and this runs it on the free coordinates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.base import Rescoring, Strategy
from evojax_robust.core.strategy.state import Facts, State, Told, Traits
from evojax_robust.strategies.portfolio import choice
from evojax_robust.strategies.wrappers.constrained import Constrained


class AutoState(NamedTuple):
    """The chosen strategy's search, which knows only of the free coordinates."""

    inner: State[Any]
    free: Array | None  # int32, which they are; None if all


class Auto(Strategy[AutoState]):
    """The default of `minimize`: it picks strategies to suit the problem and the budget.

    Without noise that is a `Portfolio`: a search along the axes if the objective proves separable,
    `QuasiNewton`, and CMA-ES with restarts, much as in Loshchilov, Schoenauer and Sebag 2013.
    `Result.strategy` says what was chosen. `minimize` and
    `sweep` tell it what they know, so its arguments are for your own loop.

    Args:
        population: The rows of an ask. By default few, to spare evaluations; but 200 if the budget
            is in generations alone and JAX evaluates the objective.
        evaluations: The budget. It is never exceeded, and `state.stopped` says when it is spent.
        noisy: Whether the objective is stochastic.
    """

    population: int | None = static(None)
    _: dataclasses.KW_ONLY
    evaluations: int | None = static(None)
    noisy: bool = static(False)

    _takes_any_points = False

    def __post_init__(self) -> None:
        checks.counts(self, population=2, evaluations=2)
        checks.flag("noisy", self.noisy)

    @property
    def _facts(self) -> Facts:
        return Facts(evaluations=self.evaluations, noisy=bool(self.noisy))

    @property
    def _limit(self) -> ArrayLike | None:
        return self._facts.evaluations

    def _chosen(self, space: Space) -> Strategy[Any]:
        """What runs in a `space` of free coordinates."""
        facts = self._facts._replace(discrete=space.lattice is not None)
        return choice.strategy_for(space.layout.size, space.bounded, facts, self.population)

    def _knowing(self, **facts: Any) -> Any:
        known = self._facts._replace(**facts)
        return Informed(self.population, facts=known._replace(noisy=known.noisy or self.noisy))

    def _with_budget(self, space: Space, generations: int | None, evaluations: int | None) -> Any:
        least = min(filter(None, (evaluations, self._facts.evaluations)), default=None)
        facts = self._facts._replace(generations=generations, evaluations=least)
        facts = facts._replace(discrete=space.lattice is not None)
        dim = facts.free or space.layout.size
        strategy = choice.strategy_for(dim, space.bounded, facts, self.population)
        kept = Facts(free=facts.free, noisy=facts.noisy)  # so another budget compiles nothing
        return Settled(facts=kept, strategy=strategy, limit=least)

    def _with_constraints(self, inequality: Any, equality: Any) -> Any:
        return Constrained(self, inequality, equality)

    def _traits(self) -> Traits:
        return Traits(for_noise=self._facts.noisy, remembers=not self._facts.noisy)

    def _free(self, space: Space) -> tuple[Array | None, Space]:
        """The free coordinates, or None if all are; and their space."""
        if self._facts.free in (None, space.layout.size):
            return None, space
        free = jnp.argsort(space.lower == space.upper, stable=True)[: self._facts.free]
        return free.astype(jnp.int32), space.at(free)

    def _check(self, space: Space) -> None:
        own = jax.eval_shape(self._free, space)[1]
        self._chosen(own)._check(own)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, AutoState]:
        free, own = self._free(space)
        if free is not None and start.points is not None:
            start = Start(start.points[:, free], start.cost)
        search = AutoState(self._chosen(own)._flat_init(random, own, start), free)
        return _whole(search, space.lower, search.inner.asked), search

    def _on(self, state: State[AutoState]) -> tuple[Strategy[Any], State[Any]]:
        return self._chosen(state.search.inner.space), state.search.inner

    def _ask(self, state: State[AutoState]) -> State[AutoState]:
        chosen, inner = self._on(state)
        inner = chosen._flat_ask(inner)
        repeats = inner.repeats
        if self._limit is not None and not self._facts.noisy:  # the last ask is cut short
            count = running_count(repeats > 0).astype(state.evaluations.dtype)
            repeats = jnp.where(count <= self._left(state.evaluations), repeats, 0)
        asked = _whole(state.search, state.space.lower, inner.asked)
        search = state.search._replace(inner=inner.replace(repeats=repeats))
        return state.replace(asked=asked, repeats=repeats, search=search)

    def _tell(self, state: State[AutoState], told: Told) -> AutoState:
        chosen, inner = self._on(state)
        inner = chosen._flat_tell(inner, ranking.to_fitness(told.value), told.feasible)
        return state.search._replace(inner=inner)

    def _left(self, spent: Array) -> Array:
        return jnp.asarray(self._limit).astype(spent.dtype) - spent

    def _stop(self, state: State[AutoState]) -> Array:
        inner = state.search.inner
        if self._limit is None:
            return inner.stop
        least = len(inner.asked) if self._facts.noisy else 1
        return jnp.where(self._left(inner.evaluations) < least, status.EVALUATIONS, inner.stop)

    def _settled(self, state: State[AutoState]) -> Array:
        chosen, inner = self._on(state)
        return chosen._settled(inner)

    def _rescored(self, state: State[AutoState], change: Rescoring) -> AutoState:
        chosen, inner = self._on(state)
        return state.search._replace(inner=inner.replace(search=chosen._rescored(inner, change)))

    def _members(self, state: State[AutoState]) -> tuple[Array, Array]:
        chosen, inner = self._on(state)
        x, cost = chosen._members(inner)
        return _whole(state.search, state.space.lower, x), cost

    def _centre(self, state: State[AutoState]) -> Array:
        chosen, inner = self._on(state)
        return _whole(state.search, state.space.lower, chosen._centre(inner)[None])[0]

    def _reports(self, state: State[AutoState]) -> dict[str, Array]:
        chosen, inner = self._on(state)
        reports = chosen._reports(inner)
        steps = _whole(state.search, jnp.zeros_like(state.best), reports["step_sizes"])
        return reports | {"step_sizes": steps}


class Informed(Auto):
    """`Auto` with what its callers know of the problem."""

    facts: Facts = static(Facts())

    @property
    def _facts(self) -> Facts:
        return self.facts


class Settled(Informed):
    """`Auto` that has made its choice, for a budget of `limit` evaluations."""

    strategy: Any = None
    limit: ArrayLike | None = None

    @property
    def _limit(self) -> ArrayLike | None:
        return self.limit

    def _chosen(self, space: Space) -> Strategy[Any]:
        return self.strategy

    def _knowing(self, **facts: Any) -> Any:
        return self

    def _shown(self) -> Strategy[Any]:
        return self.strategy


def _whole(search: AutoState, fixed: Array, points: Array) -> Array:
    """Rows of free coordinates, with the `fixed` ones put back."""
    if search.free is None:
        return points
    return jnp.broadcast_to(fixed, (len(points), len(fixed))).at[:, search.free].set(points)
