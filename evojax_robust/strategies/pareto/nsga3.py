"""NSGA-III (Deb and Jain 2014), with the normalisation of Blank, Deb and Roy (2019)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics import ranking, samplers, simplex
from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First
from evojax_robust.strategies.pareto import sorting
from evojax_robust.strategies.pareto.genetic import Genetic, GeneticState, Pool

#: In the search for an axis's extreme, the other objectives weigh so much more...
_WEIGHT = 1e6

#: ...but only once they are this share of the front's range from the ideal point.
_NEGLIGIBLE = 1e-3

#: A range counts as none if it is less than this share of the next that could stand in for it.
_DEGENERATE = 1e-6

#: So many directions are compared in one pass over the points.
_BLOCK = 16


class Frame(NamedTuple):
    """What the normalisation remembers of all feasible points so far."""

    ideal: Array  # [objectives]
    worst: Array  # [objectives]
    extremes: Array  # [objectives, objectives], one on each axis; +inf until there are any


class NSGA3(Genetic):
    """NSGA-III (Deb and Jain 2014), a genetic algorithm for three or more objectives.

    It differs from `NSGA2`, whose arguments it takes, in how it chooses from the last front. It
    spreads the survivors over evenly spaced directions, of which there are at most `population`.
    The units of the objectives do not matter.
    """

    _: dataclasses.KW_ONLY
    p_crossover: ArrayLike = 1.0
    crossover_index: ArrayLike = 30.0

    def start(self, context: Context) -> First:
        first, own = super().start(context)
        unknown = own.pool.cost[0]
        frame = Frame(unknown, -unknown, jnp.stack([unknown] * len(unknown)))
        return First(first, own._replace(memory=frame))

    def _winners(self, pool: Pool, first: Array, second: Array) -> Array:
        return jnp.where(rows(pool.violation, second) < rows(pool.violation, first), second, first)

    def update(self, own: GeneticState, context: Context) -> GeneticState:
        pool, size = own.pool.joined(context), self.population
        is_feasible = pool.violation == 0
        front = sorting.fronts(pool.cost, is_feasible, size)
        frame, ranges = normalisation(own.memory, pool.cost, is_feasible, front == 0)
        scaled = jnp.where(is_feasible[:, None], (pool.cost - frame.ideal[None]) / ranges[None], 0)
        directions = simplex.directions(len(ranges), size)
        niche, distance = associated(scaled, directions)
        luck = samplers.uniform(*context.stream.words(1, (2 * size + len(directions),)))
        chosen = survivors(front, pool.violation, niche, distance, luck)[:size]
        return GeneticState(pool.at(chosen), frame)


def normalisation(
    frame: Frame, cost: Array, is_feasible: Array, is_first: Array
) -> tuple[Frame, Array]:
    """The next frame, and the distance from its ideal point to the nadir in each objective."""

    def highest(where: Array) -> Array:
        return jnp.max(jnp.where(where[:, None], cost, -np.inf), axis=0)

    lowest = jnp.min(jnp.where(is_feasible[:, None], cost, np.inf), axis=0)
    ideal, worst = jnp.minimum(frame.ideal, lowest), jnp.maximum(frame.worst, highest(is_feasible))
    of_all, of_front = highest(is_feasible) - ideal, highest(is_first) - ideal
    of_all = jnp.where(of_all > 0, of_all, 1)
    unit = jnp.where(of_front > _DEGENERATE * of_all, of_front, of_all)

    candidates = jnp.concatenate([frame.extremes, jnp.where(is_first[:, None], cost, np.inf)])
    offsets = (candidates - ideal[None]) / unit[None]
    weights = np.where(np.eye(len(unit)), 1, _WEIGHT).astype(cost.dtype)
    achievement = jnp.where(offsets < _NEGLIGIBLE, 0, offsets)[None] * weights[:, None]
    chosen = jnp.argmin(jnp.max(achievement, axis=2), axis=1)

    intercepts = 1 / jnp.linalg.solve(offsets[chosen], jnp.ones_like(unit))
    is_plane = jnp.all(jnp.isfinite(intercepts) & (intercepts > _DEGENERATE))
    ranges = jnp.minimum(intercepts * unit, worst - ideal)
    ranges = jnp.where(is_plane & (ranges > 0), ranges, unit)
    return Frame(ideal, worst, candidates[chosen]), ranges


def associated(points: Array, directions: np.ndarray) -> tuple[Array, Array]:
    """For each point, the nearest of the lines along these directions, and its squared distance."""
    lines = jnp.asarray(directions / np.linalg.norm(directions, axis=1)[:, None], points.dtype)

    def nearer(best: tuple[Array, Array], block: Any) -> tuple[Any, None]:
        numbers, own = block
        lengths = sum(a[:, None] * b[None] for a, b in zip(own.T, columns, strict=True))
        for number, along in zip(numbers, materialize(lengths), strict=True):
            best = jnp.maximum(along, best[0]), jnp.where(along > best[0], number, best[1])
        return best, None

    # A CPU vectorises this over the points, as it would not an argmax.
    columns, blocks = materialize(points.T), -(-len(lines) // _BLOCK)
    numbers = np.resize(np.arange(len(lines), dtype=np.int32), (blocks, _BLOCK))
    none = jnp.full_like(columns[0], -np.inf), jnp.zeros(len(points), jnp.int32)
    (_, niche), _ = lax.scan(nearer, none, (numbers, lines[numbers]))
    line = rows(lines, niche)
    return niche, jnp.sum((points - jnp.sum(points * line, 1, keepdims=True) * line) ** 2, axis=1)


def survivors(front: Array, violation: Array, niche: Array, distance: Array, luck: Array) -> Array:
    """All rows, the best first. `luck` is a uniform number for each row and then for each niche.

    The paper fills the emptiest niche, one point at a time. A point's turn in that is its niche's
    count plus its place in the niche's queue, so sorting by that sum needs no loop.
    """
    size, place, dtype = len(front), indices(len(front)), violation.dtype
    last = jnp.max(jnp.where(front < size, front, -1))
    is_candidate, niches = front == last, len(luck) - size
    counts = jnp.zeros(niches, jnp.int32).at[niche].add((front < last).astype(jnp.int32))
    counts = rows(counts, niche)

    # A queue is in random order, but that of an empty niche begins with the nearest point.
    distance = jnp.where(is_candidate, distance, np.inf)
    is_nearest = distance == rows(jnp.full(niches, np.inf, dtype).at[niche].min(distance), niche)
    key = luck[:size] - (is_nearest & (counts == 0)).astype(luck.dtype)
    queue = jnp.where(is_candidate, niche, size)
    order = sorting.grouped(ranking.order(key.astype(dtype)), queue)
    head = jnp.full(size + 1, size, jnp.int32).at[rows(queue, order)].min(place)
    waits = ranking.by_row(place, order) - rows(head, queue)

    # Niches with equal counts take their turns in random order.
    turn = (counts + waits).astype(dtype) + rows(luck[size:], niche).astype(dtype) / 2
    return sorting.grouped(ranking.order(jnp.where(is_candidate, turn, violation)), front)
