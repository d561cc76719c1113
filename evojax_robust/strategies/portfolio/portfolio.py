"""Several strategies that take turns, share the best point, and begin again when they stop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.numerics.random import Random, indices
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.base import Rescoring, Strategy, require_strategy
from evojax_robust.core.strategy.state import State, Told, Traits
from evojax_robust.core.tracing.tracer import FunctionTracer
from evojax_robust.strategies.members import Members
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.turns import Turns
from evojax_robust.strategies.wrappers.base import Wrapper
from evojax_robust.strategies.wrappers.constrained import Constrained
from evojax_robust.strategies.wrappers.perturb import Perturb


class Rows(NamedTuple):
    """An ask, padded to the portfolio's size."""

    points: Array
    repeats: Array


class PortfolioState(NamedTuple):
    """Every member's current run, and whose turn it is."""

    inner: tuple[State[Any], ...]  # zeros until a member's first run
    turns: Turns
    pending: Rows  # the next ask, which `tell` prepares
    given: Array | None  # [members, n], x0; it is evaluated first
    latest: Members
    best: Array  # [n]; that of the `State`, until a wrapper changes the costs
    best_cost: Array


class Portfolio(Strategy[PortfolioState]):
    """Let strategies take turns, and give most of the evaluations to the one that is ahead.

    The idea is that of Loshchilov, Schoenauer and Sebag (2013).
    They come in the order given, and each begins at the best point so far. One that stops, or can
    no longer beat that point, begins again: either anywhere in the box (where that is open, about
    `x0`) or near the best point, at a random scale. `CMAES`, `SepCMAES`, `DXNES` and `SNES` enlarge
    their population for the former, so `Portfolio([CMAES()])` is a BIPOP-CMA-ES. Every ask has
    the rows of the largest member's, and so may hold padding.

    Args:
        strategies: The members. One without an `init_step` is given one for each run.
        shares: A weight for each, by which they share the evaluations; by default all alike. The
            weight of the member that found the best point counts several times.
        turn: By how many evaluations a member may get ahead of its share; by default 100 n.
        doublings: How often a population may double.
    """

    strategies: Sequence[Strategy[Any]]
    _: dataclasses.KW_ONLY
    shares: Sequence[float] | None = None
    turn: ArrayLike | None = None
    doublings: int = dataclasses.field(default=5, metadata=STATIC)

    _takes_any_points = False

    def __post_init__(self) -> None:
        if not isinstance(self.strategies, list | tuple) or not self.strategies:
            raise TypeError(
                "strategies must be a list of one or more, such as [QuasiNewton(), CMAES()]; got "
                f"{self.strategies!r:.80}."
            )
        object.__setattr__(self, "strategies", tuple(self.strategies))
        for strategy in self.strategies:
            require_strategy(strategy)
            if not _goes_by_value(strategy):
                raise ValueError(
                    "A portfolio compares its members by their best values, which mean nothing to "
                    f"{type(strategy).__name__}: leave it out, or put it around the Portfolio."
                )
        if self.shares is not None:
            if not np.iterable(self.shares) or len(self.shares) != len(self.strategies):
                raise ValueError(
                    f"shares must have one number for each of the {len(self.strategies)} "
                    f"strategies, got {self.shares!r:.80}."
                )
            object.__setattr__(self, "shares", tuple(self.shares))
            checks.positive("shares", self.shares)
        if self.turn is not None:
            checks.single("turn", self.turn)
            checks.positive("turn", self.turn)
        checks.doublings(self)

    @property
    def _runners(self) -> list[Strategy[Any]]:
        """The strategies that `inner` holds the states of."""
        return [runs.for_run(strategy, self.doublings, 0) for strategy in self.strategies]

    @property
    def _exhaustive(self) -> np.ndarray:
        return np.array([strategy._is_exhaustive for strategy in self.strategies])

    def _each(self, change: Callable[[Strategy[Any]], Strategy[Any]]) -> Self:
        return dataclasses.replace(self, strategies=tuple(map(change, self.strategies)))

    def _check(self, space: Space) -> None:
        for runner in self._runners:
            runner._check(space)

    def _with_budget(self, space: Space, generations: int | None, evaluations: int | None) -> Self:
        count = len(self.strategies)
        own = [
            None if total is None else max(total // count, 1)
            for total in (generations, evaluations)
        ]
        return self._each(lambda strategy: strategy._with_budget(space, *own))

    def _functions(self) -> dict[str, Any]:
        return {
            f"strategies[{i}].{name}": function
            for i, strategy in enumerate(self.strategies)
            for name, function in strategy._functions().items()
        }

    def _recognised(self, tracer: FunctionTracer) -> Self:
        return self._each(lambda strategy: strategy._recognised(tracer))

    def _traits(self) -> Traits:
        each = [strategy._traits() for strategy in self.strategies]
        return Traits(
            for_noise=all(traits.for_noise for traits in each),
            repeats=any(traits.repeats for traits in each),
        )

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, PortfolioState]:
        x = runs.first_point(space, random, start)
        opening = runs.Opening(random, x, space.step, space.step)
        shapes = [
            jax.eval_shape(functools.partial(self._begun, i, space), opening, jnp.int32(0))
            for i in range(len(self.strategies))
        ]
        inner = jax.tree.map(  # stores do not save bounds, and take them from a new state
            lambda a: space if isinstance(a, Space) else jnp.zeros(a.shape, a.dtype),
            tuple(shapes),
            is_leaf=lambda node: isinstance(node, Space),
        )
        size = max(len(state.asked) for state in inner)
        given = start.points if start.cost is None or start.points is None else x[None]
        pending = _dealt(x[None] if given is None else given, 0, size)
        turns, latest = Turns.start(len(inner), x.dtype), Members.unscored(pending.points)
        search = PortfolioState(inner, turns, pending, given, latest, x, latest.cost[0])
        return pending.points, search

    def _begun(self, member: int, space: Space, opening: runs.Opening, level: Array) -> State[Any]:
        runner = runs.for_run(self.strategies[member], self.doublings, level, opening)
        return runner._flat_init(opening.random, space, Start(opening.x[None], None))

    def _ask(self, state: State[PortfolioState]) -> State[PortfolioState]:
        points, repeats = state.search.pending
        return state.replace(asked=points, repeats=repeats)

    def _tell(self, state: State[PortfolioState], told: Told) -> PortfolioState:
        search, size = self._told(state, told.cost), len(state.asked)
        dtype, given = told.cost.dtype, search.given
        waiting: ArrayLike = False
        if given is not None and len(given) > size:  # x0 takes several asks
            dealt = (jnp.minimum(state.generation, len(given)).astype(jnp.int32) + 1) * size
            search, waiting = (
                search._replace(pending=_dealt(given, dealt, size)),
                dealt < len(given),
            )
        shares = [jnp.asarray(s).astype(dtype) for s in self.shares or [1] * len(search.inner)]
        turns = search.turns.following(
            state.repeats,
            jnp.stack(shares),
            self._turn(search.best),
            self._exhaustive,
            waiting,
        )
        return self._asked(state, search._replace(turns=turns))

    def _turn(self, x: Array) -> Array:
        return jnp.asarray(100 * len(x) if self.turn is None else self.turn).astype(x.dtype)

    def _told(self, state: State[PortfolioState], cost: Array) -> PortfolioState:
        """With the costs told to the member that asked for them."""
        search, winner = state.search, lax.argmin(cost, 0, np.dtype(np.int32))
        best = jnp.where(cost[winner] < search.best_cost, state.asked[winner], search.best)
        best_cost = jnp.minimum(cost[winner], search.best_cost)

        def tell(runner: Strategy[Any], carry: tuple[State[Any], Array]) -> Any:
            own = carry[0].replace(repeats=state.repeats[: len(carry[0].asked)])
            own = runner._flat_tell(own, ranking.to_fitness(cost[: len(own.asked)]), None)
            return own, runs.is_over(runner, own, best_cost)

        inner, over = list(search.inner), jnp.zeros((), bool)
        for i, runner in enumerate(self._runners):
            own_tell = functools.partial(tell, runner)
            inner[i], over = rarely(search.turns.active == i, own_tell, (inner[i], over))
        turns = search.turns.after(state.repeats, cost, search.best_cost, over)
        latest = self._latest(state, cost, winner)
        return search._replace(
            inner=tuple(inner), turns=turns, latest=latest, best=best, best_cost=best_cost
        )

    def _latest(self, state: State[PortfolioState], cost: Array, winner: Array) -> Members:
        """The population with an ask in it.

        The probes of a local method all lie close together, and would pass for a population that
        has converged. So of those only the best comes in, once there are no empty rows.
        """
        search, size = state.search, len(cost)
        flags = np.array([strategy._is_local for strategy in self.strategies])
        is_local = jnp.any(flags & (indices(len(flags)) == search.turns.active))
        written = (state.repeats > 0) & (~is_local | (search.latest.cost == np.inf))
        slot = is_local & (indices(size) == (state.generation % size).astype(jnp.int32))
        latest = search.latest.overwritten(written, state.asked, cost)
        return latest.overwritten(slot, state.asked[winner][None], cost[winner])

    def _asked(self, state: State[PortfolioState], search: PortfolioState) -> PortfolioState:
        """With the ask of the member whose turn it is, in a new run if that is due."""
        space, turns, size = state.space, search.turns, len(state.asked)

        def opened(_: runs.Opening) -> runs.Opening:
            origin = None if search.given is None else search.given[0]
            kind = turns.kind(ranking.is_finite(search.best_cost))
            return runs.opening(
                space, state.random, origin, search.best, kind, self._turn(search.best)
            )

        unused = runs.Opening(state.random, search.best, space.step, space.step)
        opening = rarely(turns.begins, opened, unused)

        def ask(i: int, carry: tuple[State[Any], Rows]) -> tuple[State[Any], Rows]:
            own = rarely(
                turns.begins, lambda _: self._begun(i, space, opening, turns.level()), carry[0]
            )
            own = self._runners[i]._flat_ask(own)
            spare = size - len(own.asked)
            points = own._points[np.arange(size) % len(own.asked)] if spare else own._points
            return own, Rows(points, jnp.pad(own.repeats, (0, spare)))

        inner, pending = list(search.inner), search.pending
        for i in range(len(inner)):
            own_ask = functools.partial(ask, i)
            inner[i], pending = rarely(turns.active == i, own_ask, (inner[i], pending))
        return search._replace(inner=tuple(inner), pending=pending)

    def _stop(self, state: State[PortfolioState]) -> Array:
        done = jnp.all(state.search.turns.retired(self._exhaustive))
        return jnp.where(done, jnp.int32(status.CONVERGED), status.RUNNING)

    def _settled(self, state: State[PortfolioState]) -> Array:
        search = state.search
        each = [r._settled(own) for r, own in zip(self._runners, search.inner, strict=True)]
        return jnp.all(jnp.stack(each) | (indices(len(each)) != search.turns.active))

    def _rescored(self, state: State[PortfolioState], change: Rescoring) -> PortfolioState:
        # `change` is for the rows of the latest ask, so costs that members keep stay as they are.
        pairs = zip(self._runners, state.search.inner, strict=True)
        inner = tuple(
            own.replace(search=runner._rescored(own, jnp.asarray)) for runner, own in pairs
        )
        return state.search._replace(inner=inner, best_cost=jnp.full_like(state.best_cost, np.inf))

    def _members(self, state: State[PortfolioState]) -> tuple[Array, Array]:
        return state.search.latest

    def _centre(self, state: State[PortfolioState]) -> Array:
        """That of the run that found the best point, while it lasts; and else that point."""
        search, centre = state.search, state.best
        for i, (runner, own) in enumerate(zip(self._runners, search.inner, strict=True)):
            if not self.strategies[i]._is_local:
                leads = (search.turns.leader == i) & (own.best_cost <= search.best_cost)
                centre = jnp.where(leads, runner._centre(own), centre)
        return centre

    def _reports(self, state: State[PortfolioState]) -> dict[str, Array]:
        """Those of the member whose turn it is, and NaN for what it does not report."""
        search, dtype = state.search, state.asked.dtype
        reports: dict[str, Array] = {}
        for i, (runner, own) in enumerate(zip(self._runners, search.inner, strict=True)):
            for name, value in runner._reports(own).items():
                others = reports.setdefault(name, jnp.full(value.shape, np.nan, dtype))
                if others.shape == value.shape:
                    reports[name] = jnp.where(search.turns.active == i, value.astype(dtype), others)
        restarts = jnp.sum(jnp.maximum(search.turns.runs - 1, 0), dtype=dtype)
        return reports | {"restarts": restarts, "turn": search.turns.active.astype(dtype)}

    def _cautions(self, state: State[PortfolioState]) -> dict[str, Array]:
        pairs = zip(self._runners, state.search.inner, strict=True)
        return {text: flag for runner, own in pairs for text, flag in runner._cautions(own).items()}


def _goes_by_value(strategy: Strategy[Any]) -> bool:
    """Whether its best point is that of the lowest value, whatever the constraints."""
    if (
        isinstance(strategy, Constrained | Perturb)
        or strategy._traits().min_feasibility is not None
    ):
        return False
    return not isinstance(strategy, Wrapper) or _goes_by_value(strategy.strategy)


def _dealt(points: Any, first: Array | int, size: int) -> Rows:
    row = first + indices(size)
    return Rows(
        rows(points, jnp.minimum(row, len(points) - 1)), (row < len(points)).astype(jnp.int32)
    )
