"""The default for several objectives, which docs/default.md describes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Task, Traits
from evojax_robust.strategies.pareto import model, sorting
from evojax_robust.strategies.pareto.elite import REFERENCE, Elite, Points, rays
from evojax_robust.strategies.pareto.genetic import Pool
from evojax_robust.strategies.pareto.operators import (
    MODEL,
    NORMAL,
    OPERATORS,
    below,
    renewed,
    snapped,
    varied,
)
from evojax_robust.strategies.pareto.scout import Scout

#: So many of the latest points are kept for the models, and operators are judged by about as many.
_RECENT = 400

#: Of a larger first population, so many members are evaluated.
_MOST_GIVEN = 200

#: A radius, in units of `Space.step`: the first, and the limits.
_FIRST_RADIUS, _RADII = 2.0, (1e-6, 1e6)

#: The operators' shares during the local searches.
_LOCAL_SHARES = 1, 0.3, 0.05, 0, 0, 0, 0

#: Crossover and jumps gain seldom, but only they leave a basin. So they get more than they earn.
_FAVOUR = 0, 0, 0, 0, 0, 0.3, 1

#: Over so many evaluations that favour grows, and an early one for the models fades.
_YOUTH = 2000

#: The scout has one ask in so many.
_TURNS = 3


class FrontState(NamedTuple):
    """What is known, and how the latest ask was made."""

    elite: Elite
    recent: Points | None  # the latest first; None without models
    pending: Array  # bool, which of the latest are infeasible and worth a repair
    scout: Scout | None
    opening: Array  # [rows, n], the first points to evaluate
    told: Array  # int32, rows
    credit: Array  # [2, operators], their recent rewards and uses
    operators: Array  # int32[rows]; -1 for the opening and the scout
    parents: Array  # int32[rows], in `known`

    @property
    def known(self) -> Points:
        """The elite, and then the recent points."""
        return self.elite.points if self.recent is None else self.elite.points.joined(self.recent)


class FrontSearch(Strategy[FrontState]):
    """Local searches for the ends and the middle of the front, and then variation all along it.

    Args:
        population: The rows of an ask.
        models: How many of those may be steps on a model.
        opening: How many points are evaluated before the first step.
        local: After so many evaluations the local searches end.
        scout: A `Restart` with asks of the same size, for weighted sums of the objectives.
        inequalities, equalities: How many constraints `update` is told the values of.
        is_discrete: Whether the space has a lattice.
    """

    population: int = static(4)
    models: int = static(4)
    opening: int = static(20)
    local: ArrayLike = 0
    scout: Strategy[Any] | None = None
    inequalities: int = static(0)
    equalities: int = static(0)
    is_discrete: bool = static(False)

    def configure(self, task: Task) -> Strategy[Any]:
        scout = self.scout and driver.configure(self.scout, task.replace(objectives=1))
        return parts.replaced(self, scout=scout)

    def traits(self) -> Traits:
        return Traits(multi_objective=True, remembers=self.is_discrete)

    def start(self, context: Context) -> First:
        opening, count, size = self._opening(context), context.objectives.shape[1], self.population
        columns, dtype = count + self.inequalities + 2 * self.equalities, opening.dtype
        elite, none = Elite.start(opening[0], count, columns), jnp.zeros(size, jnp.int32)
        own = FrontState(
            elite,
            Points.blank(max(_RECENT, 2 * size), opening[0], columns) if self.models else None,
            jnp.zeros(2 * size, bool),
            None if self.scout is None else Scout.start(self.scout, elite.frame, context),
            opening,
            jnp.int32(0),
            jnp.array([[0.03] * len(OPERATORS), [1] * len(OPERATORS)], dtype),
            none,
            none,
        )
        return First(opening[:size], own)

    def _opening(self, context: Context) -> Array:
        """The given points, two probes of each coordinate for the first model, and any others."""
        space, first = context.space, context.x0
        if first is None:
            first = context.given.point(space, context.stream)[None]
        first = first[np.linspace(0, len(first) - 1, min(len(first), _MOST_GIVEN)).astype(int)]
        size = max(self.opening + len(first) - 1, self.population)
        if self.models:
            steps = _FIRST_RADIUS * space.step
            if space.lattice is not None:
                steps = jnp.maximum(steps, space.lattice.width(first[0]))
            steps = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
            steps = jnp.where(first[:1] + steps == space.clip(first[:1] + steps), steps, -steps / 2)
            first = jnp.concatenate([first, space.clip(first[:1] + steps)])
        return jnp.concatenate([first, context.replace(best=first[0]).sample(size)])[:size]

    def _is_local(self, own: FrontState) -> Array:
        return own.told < jnp.asarray(self.local).astype(jnp.int32)

    def _is_scouting(self, own: FrontState) -> Array:
        is_turn = own.told // self.population % _TURNS == 0
        return is_turn & ~self._is_local(own) & (own.told >= len(own.opening))

    def propose(self, own: FrontState, context: Context) -> tuple[Any, FrontState]:
        if (scout := own.scout) is None:
            return self._bred(own, context)

        def scouted() -> tuple[Array, FrontState]:
            search, none = driver.ask(self.scout, scout.search), jnp.full_like(own.operators, -1)
            return search.asked, own._replace(scout=scout._replace(search=search), operators=none)

        return lax.cond(self._is_scouting(own), scouted, lambda: self._bred(own, context))

    def _bred(self, own: FrontState, context: Context) -> tuple[Array, FrontState]:
        (points, leaders, frame), space, size = own.elite, context.space, self.population
        count, is_local, known = len(frame.ideal), self._is_local(own), own.known
        luck = context.random.uniform((10, size))
        operators = self._operators(own, luck[0])

        # The first rays are those of the ends and the middle. At first the middle is a mere sum.
        choices = jnp.where(luck[1] < 0.15, 2 * count + 1, len(leaders))
        ray = below(luck[2], jnp.where(is_local, count + 1, choices))
        total = jnp.sum(frame.scaled(points.values[:, :count]), axis=1)
        middle = jnp.argmin(ranking.preference(total, points.violation)).astype(jnp.int32)
        parents = jnp.where(is_local & (ray == count), middle, rows(leaders, ray))
        children = varied(own.elite, operators, parents, context)

        if own.recent is not None and (self.inequalities or self.equalities):
            queue = jnp.where(own.pending, own.recent.violation[: 2 * size], np.inf)
            queue = ranking.order(queue)[:size]
            is_due = rows(own.pending, queue) & (indices(size) < min(self.models, size // 2))
            operators = jnp.where(is_due, MODEL, operators)
            parents = jnp.where(is_due, len(leaders) + queue, parents)
            own = own._replace(pending=own.pending.at[queue].min(~is_due))
        if own.recent is not None:
            seen = known._replace(x=snapped(space, known.x))

            def stepped(row: Array, children: Array) -> Array:
                x = self._stepped(own, space, seen, parents[row], ray[row], luck[3:, row])
                return children.at[row].set(jnp.where(jnp.isfinite(x).all(), x, children[row]))

            due = jnp.sum(operators == MODEL, dtype=jnp.int32)
            children = lax.fori_loop(jnp.int32(0), due, stepped, children)

        children, place = renewed(children, known.x, context), own.told + indices(size)
        is_opening = place < len(own.opening)
        children = jnp.where(is_opening[:, None], own.opening.at[place].get(mode="clip"), children)
        return children, own._replace(
            operators=jnp.where(is_opening, -1, operators), parents=parents
        )

    def _operators(self, own: FrontState, luck: Array) -> Array:
        """One for each row, in proportion to their recent rewards. `MODEL` comes first."""
        told, favour = own.told.astype(luck.dtype), np.array(_FAVOUR, luck.dtype)
        shares = own.credit[0] / (own.credit[1] + 1e-3) + 2 * favour / (1 + told)
        age = jnp.minimum(told / _YOUTH, 1)
        shares = shares.at[MODEL].multiply(1 + 8 * (1 - age))
        shares = shares / jnp.sum(shares) + 0.04 + 0.7 * favour * age
        shares = jnp.where(self._is_local(own), np.array(_LOCAL_SHARES, luck.dtype), shares)
        edges, row = jnp.cumsum(shares), indices(len(luck))
        marks = (row.astype(luck.dtype) + luck[0]) / len(luck) * edges[-1]
        operators = jnp.sum(marks[:, None] > edges[None, :-1], axis=1, dtype=jnp.int32)
        is_spare = (operators == MODEL) & (row >= self.models)
        return jnp.where(is_spare, 1 + below(luck, len(OPERATORS) - 1), operators)

    def _stepped(
        self, own: FrontState, space: Space, known: Points, parent: Array, ray: Array, luck: Array
    ) -> Array:
        """A step on a model around `parent`. What cannot be known beforehand is drawn at random."""
        frame, count, centre = own.elite.frame, len(own.elite.frame.ideal), known.x[parent]
        usual, is_repair = known.radius[parent], parent >= len(own.elite.leaders)
        radius = usual * 2 ** (2 * luck[0] - 1)
        leap = jnp.where((luck[1] < 0.4) & ~is_repair, 10 * 0.1 ** luck[2], 0)
        radius = jnp.maximum(radius, leap)

        cost, excess = jnp.split(known.values, [count], axis=1)
        cost = jnp.where(ranking.is_finite(cost), frame.scaled(cost), np.nan)
        values = jnp.concatenate([cost, excess], axis=1)
        offsets, noise = (known.x - centre[None]) / space.step[None], 0.1 * 1e-4 ** luck[3]
        fit = model.fitted(offsets, values, values[parent], radius, noise)

        # Objectives count from the reference point. The step aims a little inside inequalities.
        column = np.arange(values.shape[1])
        margin = jnp.linalg.norm(fit.slopes, axis=1) * usual * 0.1 * 1e-3 ** luck[4]
        margin = jnp.where(column < count + self.inequalities, margin, 0)
        fit = fit._replace(values=fit.values + jnp.where(column < count, -REFERENCE, margin))

        direction = jnp.asarray(rays(count), centre.dtype)[ray]
        weights = jnp.where(ray < count, direction + 0.1 * 0.01 ** luck[5], direction)
        direction = jnp.where(self._is_local(own) | (ray < count) | is_repair, 0, direction)
        box = (jnp.stack([space.lower, space.upper]) - centre[None]) / space.step[None]
        step = model.step(
            fit, weights, direction, jnp.clip(box, -radius, radius), radius, is_repair
        )
        return space.clip(centre + space.step * step)

    def update(self, own: FrontState, context: Context) -> FrontState:
        values, violation, step = (
            context.objectives,
            sorting.violations(context),
            context.space.step,
        )
        if self.inequalities or self.equalities:
            values = jnp.concatenate([values, context._constraints], axis=1)

        # A child's radius follows the step that made it. Its parent's shrinks with each attempt.
        parents, operators, old = own.known.at(own.parents), own.operators, own.elite.points
        moved = jnp.linalg.norm((context.points - parents.x) / step[None], axis=1)
        is_step = (operators == MODEL) | (operators == NORMAL)
        radius = jnp.maximum(jnp.where(is_step, 1.5 * moved, moved / 2), 0.9 * parents.radius)
        spread = jnp.linalg.norm(jnp.std(context.points / step[None], axis=0))
        radius = jnp.where(operators < 0, jnp.minimum(spread, _FIRST_RADIUS), radius)
        new = Points(context.points, values, violation, jnp.clip(radius, *_RADII))
        factors = jnp.where(is_step, 0.92, jnp.ones_like(radius))
        shrunk = old.radius.at[own.parents].multiply(factors, mode="drop")
        old = old._replace(radius=jnp.maximum(shrunk, _RADII[0]))
        elite, gains = own.elite._replace(points=old).after(new)

        is_feasible, is_repair = violation == 0, own.parents >= len(old.x)
        is_pending = (
            ~is_feasible & (gains > 0) & (operators >= 0) & ranking.is_finite(context.value)
        )
        is_pending &= ~is_repair | (violation < parents.violation / 2)
        uses = (operators[:, None] == indices(len(OPERATORS))[None]).astype(gains.dtype)
        rewards = (
            uses * jnp.where(violation <= elite.points.violation[0], jnp.sqrt(gains), 0)[:, None]
        )
        credit = own.credit * max(1 - self.population / _RECENT, 0.8)
        if own.recent is not None:
            size = len(own.recent.x)
            own = own._replace(recent=jax.tree.map(lambda a: a[:size], new.joined(own.recent)))
        if (strategy := self.scout) is not None:

            def learnt(scout: Any) -> Scout:
                return Scout.told(scout, strategy, elite.frame, context)

            own = own._replace(scout=rarely(self._is_scouting(own), learnt, own.scout))
        return own._replace(
            elite=elite,
            pending=jnp.concatenate([is_pending, own.pending[: self.population]]),
            told=own.told % (1 << 30) + self.population,  # it must not overflow
            credit=credit + jnp.stack([rewards, uses]).sum(axis=1),
        )

    def members(self, own: FrontState, context: Context) -> Members:
        x, values, violation, _ = own.elite.points
        members = Pool(x, values[:, : len(own.elite.frame.ideal)], violation).members()
        return members._replace(alive=(violation < np.inf) | (indices(len(x)) == 0))
