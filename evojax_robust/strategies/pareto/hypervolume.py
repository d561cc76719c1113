"""Several searches, each for the point that adds most to the others' (Touré et al. 2019)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import Random, indices
from evojax_robust.core.strategy import driver, lazy, parts, status
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import (
    First,
    Members,
    Proposal,
    Rescoring,
    Task,
    Traits,
    Verdict,
)
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.gaussian.cmaes import CMAES
from evojax_robust.strategies.pareto import sorting
from evojax_robust.strategies.pareto.elite import Elite, Points
from evojax_robust.strategies.pareto.genetic import Pool, require_several

#: The reference point in each objective, where the front spans 0 to 1.
_REFERENCE = 1.2

#: The improvement is exact if that takes at most so many cells.
_MOST_CELLS = 4096


class HypervolumeState(NamedTuple):
    """All but the elite have a leading axis over the searches."""

    searches: State[Any]
    incumbents: Pool  # the point of each
    known: Pool  # at their members, whose costs change as the other searches move
    elite: Elite  # of all the costs so far, for the extent of the front


class Hypervolume(Wrapper):
    """Spread several runs of a strategy for one objective along the front, as COMO-CMA-ES does.

    Each search minimises minus the hypervolume that a point would add to the best points of the
    other searches or, if it would add none, its distance from doing so (Touré et al. 2019). The
    scales and the reference point follow the front. Feasible points beat the others.

    The improvement is exact while `searches` ** (objectives - 1) is at most 4096. Beyond that it is
    an upper bound: the least that the point adds to any one of the others.

    >>> import evojax_robust as er
    >>> def both(x):
    ...     return x @ x, (x - 1) @ (x - 1)
    >>> found = er.minimize(both, bounds=[(-5, 5)] * 2, objectives=2, strategy=er.Hypervolume(),
    ...                     generations=100, front_size=3)
    >>> (found.fun ** 0.5).sum(axis=1).round(1)
    array([1.4, 1.4, 1.4])

    Args:
        strategy: Any strategy for one objective. If it keeps costs from earlier generations, it
            needs `with_members` or `rescore` to have them brought up to date.
        searches: How many copies of it run. An ask holds the points of them all. Each converges
            to one point, so a front in several dimensions needs many.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=CMAES)
    searches: int = static(10)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "searches", checks.count("searches", self.searches, 2))

    def configure(self, task: Task) -> Strategy[Any]:
        require_several(self, task)
        if driver.traits(self.strategy).constrained:
            raise ValueError("Put Constrained outside Hypervolume: Constrained(Hypervolume(...)).")
        share = task.evaluations and max(-(-task.evaluations // self.searches), 2)
        alone = task.replace(objectives=1, evaluations=share, doublings=None, _may_end=False)
        return parts.replaced(self, strategy=driver.configure(self.strategy, alone))

    def traits(self) -> Traits:
        inner = driver.traits(self.strategy)
        return Traits(
            repeats=inner.repeats, first_repeats=inner.first_repeats, multi_objective=True
        )

    def start(self, context: Context) -> First:
        x0, count = context.x0, context.objectives.shape[1]
        if x0 is not None:
            x0 = x0[np.linspace(0, len(x0) - 1, self.searches).round().astype(int), None]

        def started(given: tuple[Array, Array | None]) -> tuple[Any, ...]:
            stream = Random(given[0], context.stream.clock)
            search = driver.start(self.strategy, Context(context.space, stream, given[1]))
            members = self._members(search)
            unknown = jnp.full((len(members), count), np.inf, members.dtype)
            known = Pool(members, unknown, unknown[:, 0])
            return search._points, search, known.at(jnp.int32(0)), known

        first, *each = lax.map(started, (context.random._words((self.searches, 2)), x0))
        own = HypervolumeState._make([*each, Elite.start(first[0, 0, :1], count, count)])
        return First(first.reshape(-1, context.space.size), own)

    def _members(self, search: State[Any]) -> Array:
        return lazy.formed(search.space, driver.members(self.strategy, search).points)

    def propose(self, own: HypervolumeState, context: Context) -> tuple[Any, HypervolumeState]:
        def asked(search: State[Any]) -> tuple[Array, State[Any]]:
            search = driver.ask(self.strategy, search)
            return search._points, search

        points, searches = lax.map(asked, own.searches)
        proposal = Proposal(points.reshape(-1, context.space.size), searches.repeats.ravel())
        return proposal, own._replace(searches=searches)

    def update(self, own: HypervolumeState, context: Context) -> HypervolumeState:
        rows = Pool(context.points, context.objectives, sorting.violations(context))
        told = jax.tree.map(lambda a: a.reshape(self.searches, -1, *a.shape[1:]), rows)
        elite, _ = own.elite.after(Points(rows.x[:, :1], *rows[1:], radius=rows.x[:, 0]))
        frame = elite.frame

        def turn(incumbents: Pool, its: tuple[Any, ...]) -> tuple[Pool, Any]:
            number, search, known, new = its
            counts = (incumbents.violation == 0) & (indices(self.searches) != number)
            others = jnp.where(counts[:, None], frame.scaled(incumbents.cost), _REFERENCE)
            pool = jax.tree.map(lambda *both: jnp.concatenate(both), new, known)
            gains = improvement(frame.scaled(pool.cost), others, _REFERENCE)
            value = jnp.where(ranking.is_finite(pool.cost[:, 0]), -gains, pool.cost[:, 0])
            violation = None if context.violation is None else pool.violation
            search, known = self._told(search, pool, value, violation)
            best = pool.at(jnp.argmin(ranking.preference(value, pool.violation)))
            incumbents = jax.tree.map(lambda a, row: a.at[number].set(row), incumbents, best)
            return incumbents, (search, known)

        each = indices(self.searches), own.searches, own.known, told
        incumbents, (searches, known) = lax.scan(turn, own.incumbents, each)
        return HypervolumeState(searches, incumbents, known, elite)

    def _told(
        self, search: State[Any], pool: Pool, value: Array, violation: Array | None
    ) -> tuple[State[Any], Pool]:
        """The search and its members, once it knows the values of its new and its old points."""
        cost = value if violation is None else ranking.preference(value, violation)
        size, best = (
            len(search.repeats),
            len(search.repeats) + jnp.argmin(cost[len(search.repeats) :]),
        )

        def found(points: Array) -> tuple[Array, Array]:
            matches = (points[:, None] == pool.x[None]).all(axis=2) & (value < np.inf)[None]
            return jnp.argmax(matches, axis=1), matches.any(axis=1)

        def rescored(points: Array, old: Array) -> Array:
            row, is_known = found(points)
            return jnp.where(is_known & (old < np.inf), cost[row], old)

        search = driver.rescore(self.strategy, search, rescored)
        search = search.replace(best=pool.x[best], best_cost=cost[best])
        if not isinstance(search.asked, lazy.LazyPopulation):
            search = search.replace(asked=pool.x[:size])
        fitness, violation = (
            ranking.to_fitness(value[:size]),
            None if violation is None else violation[:size],
        )
        search = driver.tell(self.strategy, search, fitness, None, violation)
        row, is_known = found(members := self._members(search))
        _, costs, violations = pool.at(row)
        costs = jnp.where(is_known[:, None], costs, np.inf)
        return search, Pool(members, costs, jnp.where(is_known, violations, np.inf))

    def converged(self, own: HypervolumeState, context: Context) -> Verdict:
        return Verdict().stop_if(jnp.all(own.searches.stop != status.RUNNING))

    def members(self, own: HypervolumeState, context: Context) -> Members:
        return own.incumbents.members()

    # There is no one inner search to pass these on to.
    def admits(self, own: HypervolumeState, context: Context) -> Array | None:
        return Strategy.admits(self, own, context)

    def records(self, own: HypervolumeState, context: Context) -> dict[str, Array]:
        return {}

    def centre(self, own: HypervolumeState, context: Context) -> None:
        return None

    def rescore(self, own: HypervolumeState, change: Rescoring, context: Context) -> Any:
        return own


def improvement(points: Array, others: Array, reference: float) -> Array:
    """The hypervolume that each of `points` [rows, m] would add to `others` [k, m].

    If it adds none, this is minus the least fall in all its objectives after which it would. One
    of the others must lie at the reference point.
    """
    others, count = jnp.minimum(others, reference), points.shape[1]
    lead = jnp.min(jnp.max(others[None] - points[:, None], axis=2), axis=1)
    lead = jnp.minimum(lead, jnp.min(reference - points, axis=1))
    if len(others) ** (count - 1) > _MOST_CELLS:
        shared = jnp.prod(reference - jnp.maximum(points[:, None], others[None]), axis=2)
        volume = jnp.prod(reference - points, axis=1) - jnp.max(shared, axis=1)
        return jnp.where(lead > 0, volume, lead)

    # The others' coordinates cut all the axes but the last into cells. Above each is a free column.
    edges = jnp.sort(others[:, :-1].T, axis=1)
    starts = jnp.pad(edges[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
    covers = starts[:, None] >= others.T[:-1, :, None]
    widths = jnp.maximum(edges[:, None] - jnp.maximum(starts[:, None], points.T[:-1, :, None]), 0)

    def by_cell(factors: Array) -> Array:
        return functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors
        )

    tops = jnp.min(jnp.where(by_cell(covers), others[:, -1:], reference), axis=0)
    volume = jnp.sum(by_cell(widths) * jnp.maximum(tops[None] - points[:, -1:], 0), axis=1)
    return jnp.where(lead > 0, volume, lead)
