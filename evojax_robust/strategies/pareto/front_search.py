"""The default for several objectives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Task, Traits
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.strategies.pareto.scout import Scout
from evojax_robust.strategies.pareto import elite, model, sorting, variation
from evojax_robust.strategies.pareto.elite import Elite, Frame, Points, T

MODEL, NORMAL, LINE, NEAR, FAR, CROSS, MUTATE = range(7)
_OPERATORS = 7

_RAYS, _RECENT = T("rays", 100), T("recent", 400)
_FIRST_RADIUS = T("r0", 2.0)


class FrontState(NamedTuple):
    """The elite, and how the latest ask was made."""

    elite: Elite
    recent: Points | None
    opening: Array  # [rows, n], the first points to evaluate
    told: Array  # int32, rows
    credit: Array  # [2, operators], their recent rewards and uses
    operators: Array  # int32[rows]
    parents: Array  # int32[rows], in the elite
    scout: Scout | None


class FrontSearch(Strategy[FrontState]):
    """Local searches, and then variation."""

    population: int = static(8)
    models: int = static(4)
    opening: int = static(21)
    local: Any = 200
    constraints: int = static(0)
    is_discrete: bool = static(False)
    scout: Strategy[Any] | None = None

    def configure(self, task: Task) -> Strategy[Any]:
        scout = self.scout and driver.configure(self.scout, task.replace(objectives=1))
        return parts.replaced(self, scout=scout)

    def _is_scouting(self, own: FrontState) -> Array:
        return (own.told >= self.local) & (own.told // self.population % T("every", 3) == 0)

    def traits(self) -> Traits:
        return Traits(multi_objective=True, remembers=self.is_discrete)

    def start(self, context: Context) -> First:
        space, count, size = context.space, context.objectives.shape[1], self.population
        opening = self._opening(context)
        directions, dtype = elite.rays(count, _RAYS), opening.dtype

        def blank(size: int) -> Points:
            values = jnp.full((size, count + self.constraints), np.inf, dtype)
            x = jnp.broadcast_to(opening[0], (size, space.size))
            return Points(x, values, values[:, 0], jnp.full(size, _FIRST_RADIUS, dtype))

        frame = Frame(jnp.zeros(count, dtype), jnp.ones(count, dtype))
        best = Elite(blank(max(T("pool", 100), len(directions))), jnp.zeros(len(directions), jnp.int32), frame)
        recent = blank(max(_RECENT, size)) if self.models else None
        credit, none = jnp.ones((2, _OPERATORS), dtype), jnp.zeros(size, jnp.int32)
        return First(opening[:size], FrontState(best, recent, opening, jnp.int32(0), credit, none, none, self.scout and Scout.start(self.scout, frame, context)))

    def _opening(self, context: Context) -> Array:
        space, x0, dim = context.space, context.x0, context.space.size
        if x0 is not None:
            x0 = x0[np.linspace(0, len(x0) - 1, min(len(x0), 2 * _RAYS)).round().astype(int)]
        first = context.given.point(space, context.stream)[None] if x0 is None else x0
        if self.models:
            steps = jnp.diag(_FIRST_RADIUS * space.step)
            if space.lattice is not None:
                steps = jnp.maximum(steps, jnp.diag(space.lattice.width(first[0])))
            star = first[:1] + jnp.concatenate([steps, -steps])
            star = jnp.where(star == space.clip(star), star, first[:1] - (star - first[:1]) / 2)
            first = jnp.concatenate([first, space.clip(star)])
        size = max(self.opening + (0 if x0 is None else len(x0) - 1), self.population)
        others = context.replace(best=first[0]).sample(size)
        return jnp.concatenate([first, others])[:size]

    def propose(self, own: FrontState, context: Context) -> tuple[Any, FrontState]:
        if (scout := own.scout) is None:
            return self._bred(own, context)

        def scouted() -> tuple[Array, FrontState]:
            search = driver.ask(self.scout, scout.search)
            none = jnp.full_like(own.operators, -1)
            return search.asked, own._replace(scout=scout._replace(search=search), operators=none)

        return lax.cond(self._is_scouting(own), scouted, lambda: self._bred(own, context))

    def _bred(self, own: FrontState, context: Context) -> tuple[Array, FrontState]:
        space, size, random = context.space, self.population, context.random
        points, leaders, frame = own.elite
        count, is_local = len(frame.ideal), own.told < self.local
        luck = random.uniform((8, size))

        shares = own.credit[0] / own.credit[1] + 1e-30
        shares = shares / jnp.sum(shares) + T("floor", 0.04)
        first = np.array([1, T("geo", 0.3), T("lline", 0.05), 0, 0, 0, T("lmut", 0.0)], shares.dtype)
        shares = jnp.cumsum(jnp.where(is_local, first, shares))
        marks = (indices(size).astype(luck.dtype) + luck[0, 0]) / size * shares[-1]
        operators = jnp.sum(marks[:, None] > shares[None, :-1], axis=1, dtype=jnp.int32)
        is_spare = (operators == MODEL) & (indices(size) >= self.models)
        operators = jnp.where(is_spare, 1 + _below(luck[6], _OPERATORS - 1), operators)

        is_end = luck[1] < T("ends", 0.15)
        ray = _below(luck[2], jnp.where(is_local, count + 1, jnp.where(is_end, count, len(leaders))))
        parents = rows(leaders, ray)
        is_middle = is_local & (ray == count)
        total = jnp.sum(frame.scaled(points.values[:, :count]), axis=1)
        parents = jnp.where(is_middle, jnp.argmin(ranking.preference(total, points.violation)).astype(jnp.int32), parents)
        children = materialize(_varied(own.elite, operators, parents, context))
        if own.recent is not None:
            known = points.joined(own.recent)
            known = known._replace(x=_snapped(space, known.x))
            jitter = random.normal(children.shape)

            def stepped(row: Array, children: Array) -> Array:
                x = _stepped(space, known, frame, parents[row], ray[row], is_local, luck[3:6, row], jitter[row])
                return children.at[row].set(jnp.where(jnp.isfinite(x).all(), x, children[row]))

            due = jnp.sum(operators == MODEL, dtype=jnp.int32)
            children = lax.fori_loop(jnp.int32(0), due, stepped, children)

        # A point that is known already is mutated.
        seen = points.x if own.recent is None else jnp.concatenate([points.x, own.recent.x])
        mix = (random.uniform(space.size) / space.step)[None]
        rate, index = jnp.float32(min(1.5 / space.size, 0.5)), jnp.float32(10)
        words = context.stream.words(1, (3, *children.shape))[0]
        keys = jnp.sum(_snapped(space, seen) * mix, axis=1)

        def renewed(turn: Array, children: Array) -> Array:
            new = jnp.sum(_snapped(space, children) * mix, axis=1)
            is_twin = jnp.tril(new[:, None] == new[None], -1).any(axis=1)
            is_old = is_twin | (new[:, None] == keys[None]).any(axis=1)
            return jnp.where(is_old[:, None], variation.mutated(space, children, words[turn], rate, index), children)

        children = lax.fori_loop(0, 3, renewed, children)
        place = own.told + indices(size)
        is_opening = place < len(own.opening)
        children = jnp.where(is_opening[:, None], own.opening.at[place].get(mode="clip"), children)
        return children, own._replace(operators=jnp.where(is_opening, -1, operators), parents=parents)

    def update(self, own: FrontState, context: Context) -> FrontState:
        space, old, values = context.space, own.elite.points, context.objectives
        count = values.shape[1]
        if self.constraints:
            values = jnp.concatenate([values, context._constraints], axis=1)
        moved = jnp.linalg.norm((context.points - rows(old.x, own.parents)) / space.step[None], axis=1)
        inherited, is_step = rows(old.radius, own.parents), (own.operators == MODEL) | (own.operators == NORMAL)
        radius = jnp.where(is_step, jnp.maximum(T("grow", 1.5) * moved, T("keep", 0.7) * inherited), jnp.maximum(inherited, T("inh", 0.5) * moved))
        spread = jnp.linalg.norm(jnp.std(context.points, axis=0) / space.step)
        radius = jnp.where(own.operators < 0, jnp.clip(spread, 1e-6, _FIRST_RADIUS), jnp.clip(radius, 1e-6, 1e6))
        new = Points(context.points, values, sorting.violations(context), radius)
        factors = jnp.where(own.operators == MODEL, T("shrink", 0.85), jnp.where(is_step, T("shrinkn", 0.95), 1)).astype(radius.dtype)
        old = old._replace(radius=jnp.maximum(old.radius.at[own.parents].multiply(factors), 1e-6))
        best, gains = own.elite._replace(points=old).after(new, elite.rays(count, _RAYS))

        rewards = (gains / jnp.maximum(jnp.max(gains), 1e-30)) ** T("rew", 1.0)
        uses = (own.operators[:, None] == indices(_OPERATORS)[None]).astype(gains.dtype)
        earned = jnp.stack([jnp.sum(uses * rewards[:, None], axis=0), jnp.sum(uses, axis=0)])
        credit = own.credit * max(1 - self.population / T("mem", 400), 0.8) + earned + 1e-3
        recent = own.recent and jax.tree.map(lambda a: a[: len(own.recent.x)], new.joined(own.recent))
        told = jnp.minimum(own.told + self.population, 1 << 30)
        if self.scout is not None:
            learnt = lambda scout: scout.told(self.scout, best.frame, context)
            own = own._replace(scout=rarely(self._is_scouting(own), learnt, own.scout))
        return own._replace(elite=best, recent=recent, told=told, credit=credit)

    def members(self, own: FrontState, context: Context) -> Members:
        points, count = own.elite.points, len(own.elite.frame.ideal)
        return Members(points.x, ranking.rejected(points.values[:, :count], points.violation[:, None] > 0), points.violation < np.inf)


def _below(luck: Array, count: Any) -> Array:
    return jnp.minimum((luck * jnp.asarray(count).astype(luck.dtype)).astype(jnp.int32), jnp.asarray(count, jnp.int32) - 1)


def _snapped(space: Space, x: Array) -> Array:
    return x if space.lattice is None else space.lattice.snapped(x)


def _stepped(space: Space, known: Points, frame: Frame, parent: Array, ray: Array, is_local: Array, luck: Array, jitter: Array) -> Array:
    count, centre = len(frame.ideal), known.x[parent]
    radius = known.radius[parent] * 2 ** (T("rj", 1.0) * (2 * luck[0] - 1))
    scaled = jnp.where(ranking.is_finite(known.values[:, :count]), frame.scaled(known.values[:, :count]), np.nan)
    values = jnp.concatenate([scaled, known.values[:, count:]], axis=1)
    offsets = (known.x - centre[None]) / space.step[None]
    noise = 10 ** (T("nhi", -1.0) - T("nw", 4.0) * luck[1])
    slopes, curvatures = model.fitted(offsets, values - values[parent][None], radius, noise)
    direction = jnp.asarray(elite.rays(count, _RAYS), centre.dtype)[ray]
    is_sum = is_local | (ray < count)
    weights = jnp.where(ray < count, direction + 10 ** (T("ehi", -1.0) - T("ew", 2.0) * luck[2]), direction)
    box = jnp.maximum((space.lower - centre) / space.step, -radius), jnp.minimum((space.upper - centre) / space.step, radius)
    here = values[parent].at[:count].add(-elite.REFERENCE)
    step = model.step(here, slopes, curvatures, weights, jnp.where(is_sum, 0, direction), box, radius)
    step += T("jit", 0.0) * jitter * jnp.linalg.norm(step) / space.size**0.5
    return space.clip(centre + space.step * step)


def _varied(best: Elite, operators: Array, parents: Array, context: Context) -> Array:
    space, random, points, size = context.space, context.random, best.points, len(parents)
    x, dim, luck = rows(points.x, parents), space.size, context.random.uniform((8, len(parents)))
    alive = jnp.maximum(jnp.sum(points.violation < np.inf, dtype=jnp.int32), 1)
    first, second = (rows(points.x, _below(luck[k], alive)) for k in (0, 1))

    # Neighbours are the nearest of a few leaders, so they lie at all distances.
    scaled = best.frame.scaled(points.values[:, : len(best.frame.ideal)])
    drawn = rows(best.leaders, _below(random.uniform((2, size, T("tour", 8))), len(best.leaders)))
    gaps = jnp.sum((rows(scaled, drawn) - rows(scaled, parents)[None, :, None]) ** 2, axis=3)
    nearest = jnp.argmin(jnp.where(gaps > 0, gaps, np.inf), axis=2, keepdims=True)
    left, right = rows(points.x, jnp.take_along_axis(drawn, nearest, axis=2)[..., 0])

    normal = random.normal(x.shape) * (rows(points.radius, parents) * T("sig", 0.7) / dim**0.5)[:, None] * space.step[None]
    factor = luck[2][:, None]
    crossing, mutating = context.stream.words(0, x.shape, x.shape)
    crossed = variation.crossed(space, x, first, crossing, jnp.ones(size, bool), jnp.float32(15))[:size]
    options = {
        LINE: x + (1.5 * factor - 0.5) * (left - x),
        NEAR: x + (0.2 + 0.6 * factor) * (left - right),
        FAR: x + 0.1**factor * (first - second),
        CROSS: crossed,
        MUTATE: x,
    }
    children = x + normal
    for operator, option in options.items():
        children = jnp.where((operators == operator)[:, None], option, children)
    children = materialize(space.clip(children))
    mutated = variation.mutated(space, children, mutating, jnp.float32(min(1 / dim, 0.5)), jnp.float32(T("eta", 15.0)))
    is_mutated = (operators == MUTATE) | ((operators == CROSS) & (luck[3] < 0.5))
    return jnp.where(is_mutated[:, None], mutated, children)
