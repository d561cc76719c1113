"""Several strategies that take turns, share the best point, and begin again when they stop."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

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
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Rescoring, Task, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.strategies.local.multistart import MultiStart
from evojax_robust.strategies.members import Scored
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.turns import Turns

T = TypeVar("T")


class PortfolioState(NamedTuple):
    """Every member's current run, and whose turn it is."""

    inner: tuple[Any, ...]  # each a `State`; zeros until a member's first run, None if it sleeps
    turns: Turns
    pending: Proposal  # the next one, padded to the portfolio's size; `update` prepares it
    given: Array | None  # [members, n], x0; it is evaluated first
    latest: Scored
    best: Array  # [n]; that of the `State`, until a wrapper changes the costs
    best_cost: Array


class Asleep(Strategy[None]):
    """Stands for a member that is left out of a compiled program, as `sleep.py` explains."""

    kind: Traits = dataclasses.field(metadata=STATIC)
    rows: int = dataclasses.field(metadata=STATIC)

    def traits(self) -> Traits:
        return self.kind


class Portfolio(Strategy[PortfolioState]):
    """Let strategies take turns, and give most of the evaluations to the one that is ahead.

    The idea is from Loshchilov, Schoenauer and Sebag (2013). The strategies start in the order
    given, each from the best point so far. A strategy is restarted when it stops, or can no longer
    beat that point. A local restart begins near the best point, and a global restart begins
    anywhere. `CMAES`, `SepCMAES`, `DXNES` and `SNES` enlarge their population for global restarts,
    so `Portfolio([CMAES()])` is BIPOP-CMA-ES. Batches are padded to the largest population size.

    Args:
        strategies: The strategies. The portfolio chooses `init_step` for those that have none.
        shares: Each strategy's share of the evaluations; by default all are equal. The strategy
            that found the best point gets four times its share.
        turn: By how many evaluations a strategy may exceed its share; by default 100 n.
        doublings: How many times a population may double.
    """

    strategies: Sequence[Strategy[Any]]
    _: dataclasses.KW_ONLY
    shares: Sequence[float] | None = None
    turn: ArrayLike | None = None
    doublings: int = dataclasses.field(default=5, metadata=STATIC)

    def __post_init__(self) -> None:
        if not isinstance(self.strategies, list | tuple) or not self.strategies:
            raise TypeError(
                "strategies must be a list of one or more, such as [QuasiNewton(), CMAES()]; got "
                f"{self.strategies!r:.80}."
            )
        object.__setattr__(self, "strategies", tuple(self.strategies))
        for strategy in self.strategies:
            require_strategy(strategy)
            traits = driver.traits(strategy)
            if traits.constrained or traits.adds_noise or traits.min_feasibility is not None:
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
    def _exhaustive(self) -> np.ndarray:
        return np.array([driver.traits(strategy).exhaustive for strategy in self.strategies])

    @property
    def _local(self) -> np.ndarray:
        return np.array([driver.traits(strategy).local for strategy in self.strategies])

    @property
    def _awake(self) -> list[tuple[int, Strategy[Any]]]:
        return [(i, s) for i, s in enumerate(self.strategies) if not isinstance(s, Asleep)]

    def _doublings(self, member: Strategy[Any]) -> int | None:
        return self.doublings if driver.traits(member).grows else None

    def configure(self, task: Task) -> Self:
        generations, evaluations = (
            total and max(total // len(self.strategies), 1)
            for total in (task.generations, task.evaluations)
        )
        if task._is_legacy:
            task = Task(space=task.space, _is_legacy=True)
        task = task.replace(
            generations=generations, evaluations=evaluations, inequality=None, equality=None
        )
        members = (
            driver.configure(s, task.replace(doublings=self._doublings(s))) for s in self.strategies
        )
        return parts.replaced(self, strategies=tuple(members))

    def traits(self) -> Traits:
        each = [driver.traits(strategy) for strategy in self.strategies]
        return Traits(
            for_noise=all(traits.for_noise for traits in each),
            repeats=any(traits.repeats for traits in each),
        )

    def start(self, context: Context) -> First:
        space, random, start = context.space, context.stream, context.given
        x = runs.first_point(space, random, start)
        opening = runs.Opening(random, x, space.step, space.step)
        given = start.points if start.cost is None or start.points is None else x[None]
        shapes: list[Any] = [None] * len(self.strategies)
        for i, _ in self._awake:
            begun = functools.partial(self._begun, i, space)
            shapes[i] = jax.eval_shape(begun, opening, jnp.int32(0), given)
        inner = jax.tree.map(  # stores do not save bounds, and take them from a new state
            lambda a: space if isinstance(a, Space) else jnp.zeros(a.shape, a.dtype),
            tuple(shapes),
            is_leaf=lambda node: isinstance(node, Space),
        )
        pairs = zip(self.strategies, inner, strict=True)
        size = max(s.rows if isinstance(s, Asleep) else len(run.asked) for s, run in pairs)
        pending = _dealt(x[None] if given is None else given, 0, size)
        turns, latest = Turns.start(len(inner), x.dtype), Scored.unscored(pending.points)
        own = PortfolioState(inner, turns, pending, given, latest, x, latest.cost[0])
        return First(pending.points, own)

    def _begun(
        self, number: int, space: Space, opening: runs.Opening, level: Array, given: Array | None
    ) -> State[Any]:
        strategy = runs.with_step(self.strategies[number], opening)
        doublings = self._doublings(strategy)
        # Runs that began near the best point would be no evidence that there is no better one.
        x0 = given if isinstance(strategy, MultiStart) else opening.x[None]
        context = Context(space, opening.random, x0, level=level, doublings=doublings)
        return driver.start(strategy, context)

    def propose(self, own: PortfolioState, context: Context) -> tuple[Any, PortfolioState]:
        return own.pending, own

    def update(self, own: PortfolioState, context: Context) -> PortfolioState:
        own, size = self._told(own, context), len(context.points)
        dtype, given = context.cost.dtype, own.given
        waiting: ArrayLike = False
        if given is not None and len(given) > size:  # x0 takes several asks
            dealt = (jnp.minimum(context.generation, len(given)).astype(jnp.int32) + 1) * size
            own, waiting = own._replace(pending=_dealt(given, dealt, size)), dealt < len(given)
        shares = [jnp.asarray(s).astype(dtype) for s in self.shares or [1] * len(own.inner)]
        turns = own.turns.following(
            context.repeats,
            jnp.stack(shares),
            self._turn(own.best),
            self._exhaustive,
            self._local & (context._constraints is not None),  # the others are slow at a boundary
            waiting,
        )
        return self._asked(own._replace(turns=turns), context)

    def _turn(self, x: Array) -> Array:
        return jnp.asarray(100 * len(x) if self.turn is None else self.turn).astype(x.dtype)

    def _told(self, own: PortfolioState, context: Context) -> PortfolioState:
        """With the costs told to the member that asked for them."""
        cost, winner = context.cost, lax.argmin(context.cost, 0, np.dtype(np.int32))
        best = jnp.where(cost[winner] < own.best_cost, context.points[winner], own.best)
        best_cost = jnp.minimum(cost[winner], own.best_cost)
        told: tuple[Array, ...] = (cost,)
        if context._constraints is not None:  # members then weigh those for themselves
            told = context.value, context.violation, context._constraints

        def tell(member: Strategy[Any], carry: tuple[State[Any], Array]) -> Any:
            run = carry[0].replace(repeats=context.repeats[: len(carry[0].asked)])
            fitness, *rest = jax.tree.map(lambda a: a[: len(run.asked)], told)
            run = driver.tell(member, run, ranking.to_fitness(fitness), None, *rest)
            return run, runs.is_over(member, run, best_cost)

        inner, over = list(own.inner), jnp.zeros((), bool)
        for i, member in self._awake:
            own_tell = functools.partial(tell, member)
            inner[i], over = self._in_turn(i, own, own_tell, (inner[i], over))
        turns = own.turns.after(context.repeats, cost, own.best_cost, over)
        latest = self._latest(own, context, winner)
        return own._replace(
            inner=tuple(inner), turns=turns, latest=latest, best=best, best_cost=best_cost
        )

    def _latest(self, own: PortfolioState, context: Context, winner: Array) -> Scored:
        """The population with an ask in it.

        The probes of a local method all lie close together, and would pass for a population that
        has converged. So of those only the best comes in, once there are no empty rows.
        """
        cost, size = context.cost, len(context.cost)
        is_local = jnp.any(self._local & (indices(len(self.strategies)) == own.turns.active))
        written = (context.repeats > 0) & (~is_local | (own.latest.cost == np.inf))
        slot = is_local & (indices(size) == (context.generation % size).astype(jnp.int32))
        latest = own.latest.overwritten(written, context.points, cost)
        return latest.overwritten(slot, context.points[winner][None], cost[winner])

    def _in_turn(self, number: int, own: PortfolioState, change: Callable[[T], T], value: T) -> T:
        """`change(value)` if it is that member's turn, and otherwise `value`."""
        return rarely(own.turns.active == number, change, value)

    def _asked(self, own: PortfolioState, context: Context) -> PortfolioState:
        """With the ask of the member whose turn it is, in a new run if that is due."""
        renewed = self._renewal(own, context)

        def ask(i: int, carry: tuple[State[Any], Proposal]) -> tuple[State[Any], Proposal]:
            run = driver.ask(self.strategies[i], renewed(i, carry[0]))
            return run, self._padded(run, len(context.points))

        inner, pending = list(own.inner), own.pending
        for i in range(len(inner)):
            own_ask = functools.partial(ask, i)
            inner[i], pending = self._in_turn(i, own, own_ask, (inner[i], pending))
        return own._replace(inner=tuple(inner), pending=pending)

    def _renewal(self, own: PortfolioState, context: Context) -> Callable[[int, Any], State[Any]]:
        """A function of a member's number and run, which gives a new run if one `begins`."""
        space, turns = context.space, own.turns

        def opened(_: runs.Opening) -> runs.Opening:
            origin = None if own.given is None else own.given[0]
            kind = turns.kind(ranking.is_finite(own.best_cost))
            return runs.opening(space, context.stream, origin, own.best, kind, self._turn(own.best))

        unused = runs.Opening(context.stream, own.best, space.step, space.step)
        opening = rarely(turns.begins, opened, unused)
        return lambda i, run: rarely(
            turns.begins, lambda _: self._begun(i, space, opening, turns.level(), own.given), run
        )

    @staticmethod
    def _padded(run: State[Any], size: int) -> Proposal:
        spare = size - len(run.asked)
        points = run._points[np.arange(size) % len(run.asked)] if spare else run._points
        return Proposal(points, jnp.pad(run.repeats, (0, spare)))

    def converged(self, own: PortfolioState, context: Context) -> Verdict:
        settled, warnings = jnp.ones((), bool), dict[str, Array]()
        done = jnp.all(own.turns.retired(self._exhaustive))
        for i, member in self._awake:
            if isinstance(member, MultiStart):
                done |= member.has_confirmed(own.inner[i], own.best_cost)
            verdict = driver.verdict(member, own.inner[i])
            settled &= verdict.settled | (own.turns.active != i)
            warnings |= verdict.warnings
        return Verdict(settled=settled, warnings=warnings).stop_if(done)

    def rescore(self, own: PortfolioState, change: Rescoring, context: Context) -> PortfolioState:
        pairs = zip(self.strategies, own.inner, strict=True)
        inner = tuple(driver.rescore(strategy, run, change) for strategy, run in pairs)
        return own._replace(inner=inner, best_cost=jnp.full_like(context.best_cost, np.inf))

    def members(self, own: PortfolioState, context: Context) -> tuple[Array, Array]:
        return own.latest

    def centre(self, own: PortfolioState, context: Context) -> Array:
        """That of the run that found the best point, while it lasts; and else that point."""
        centre = context.best
        for i, (member, run) in enumerate(zip(self.strategies, own.inner, strict=True)):
            if not driver.traits(member).local:
                leads = (own.turns.leader == i) & (run.best_cost <= own.best_cost)
                centre = jnp.where(leads, driver.centre(member, run).point, centre)
        return centre

    def records(self, own: PortfolioState, context: Context) -> dict[str, Array]:
        """Those of the member whose turn it is, and NaN for what it does not report."""
        dtype = context.points.dtype
        reports: dict[str, Array] = {}
        for i, member in self._awake:
            for name, value in driver.records(member, own.inner[i]).items():
                others = reports.setdefault(name, jnp.full(value.shape, np.nan, dtype))
                if others.shape == value.shape:
                    reports[name] = jnp.where(own.turns.active == i, value.astype(dtype), others)
        restarts = jnp.sum(jnp.maximum(own.turns.runs - 1, 0), dtype=dtype)
        return reports | {"restarts": restarts, "turn": own.turns.active.astype(dtype)}


def _dealt(points: Any, first: Array | int, size: int) -> Proposal:
    row = first + indices(size)
    return Proposal(
        rows(points, jnp.minimum(row, len(points) - 1)), (row < len(points)).astype(jnp.int32)
    )
