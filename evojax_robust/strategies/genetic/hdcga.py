"""The history distribution controlling GA, for chance constraints (Masutomi 2015, chapter 4)."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Task, Traits, Verdict
from evojax_robust.strategies.genetic.crossovers import ball
from evojax_robust.strategies.genetic.generation_gap import GapSettings, Pool
from evojax_robust.strategies.genetic.history import (
    Metric,
    ObservationHistory,
    squared_distances,
    weighted_sums,
)


class Family(NamedTuple):
    """The children of one generation, and what is known near each."""

    x: Array  # [N_c, n]
    s: Array  # float32[N_c, n], the same in `metric`
    metric: Metric  # of their parents
    neighbours: Array  # |N(x)|, [N_c], counting the observations that are planned
    median: Array  # k_m
    waiting: Array  # bool[N_c], which have not had their turn in step 2
    weighted: Array  # [N_c, 3]: Σw, Σws and Σwsf of eq. 4.1 and 4.2


class HDCGAState(NamedTuple):
    """The state of HDCGA."""

    pool: Pool
    history: ObservationHistory
    brood: Family
    planned: Array  # [N_c, n], the next points to observe
    wanted: Array  # int32, how many of them are real
    settled: Array  # whether the latest tell ended a generation


class HDCGA(GapSettings, Strategy[HDCGAState]):
    """A real-coded GA that judges each child by all the past observations near it (Masutomi 2015).

    It observes only where children have few such neighbours. A generation that needs more
    observations than there are offspring takes several asks. It recommends its centre.

    Args:
        population: By default 100 (n + 1).
        offspring: How many children each generation has; by default 10 (n + 1).
        min_feasibility: α, the probability with which the answer must be feasible.
        radius: d_max, the size of a neighbourhood in the parents' Mahalanobis distance; by default
            n / 2.
        min_neighbours: c_t; each child gets at least this share of the median's neighbours.
        history: How many entries the history holds. Once it is full, observations replace entries
            that the population has left behind, or else are pooled with the nearest.
        init_step: As in `RealGA`.
    """

    _: dataclasses.KW_ONLY
    min_feasibility: ArrayLike = 0.7
    radius: ArrayLike | None = None
    min_neighbours: ArrayLike = 0.5
    history: int = static(2048)

    _multiples = 100, 10

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "history", checks.count("history", self.history))
        checks.probability("min_feasibility", self.min_feasibility)
        checks.probability("min_neighbours", self.min_neighbours)
        if self.radius is not None:
            checks.single("radius", self.radius)
            checks.positive("radius", self.radius)

    def configure(self, task: Task) -> Self:
        super().configure(task)
        offspring = self._sizes(task.space)[1]
        memory.require(
            self._capacity(task.space) * (offspring + task.space.size) * 16,
            f"HDCGA with {offspring:,} offspring and a history of {self.history:,}",
            "Lower history, or use DXNESCC, which keeps none.",
        )
        return self

    def traits(self) -> Traits:
        return Traits(for_noise=True, min_feasibility=self.min_feasibility)

    def _capacity(self, space: Space) -> int:
        return max(self.history, self._sizes(space)[1])

    def _radius(self, dim: int) -> Array:
        return jnp.asarray(dim / 2 if self.radius is None else self.radius).astype(jnp.float32)

    def start(self, context: Context) -> First:
        pool = self._first_pool(context)
        first = pool.first_members()
        history = ObservationHistory.empty(self._capacity(context.space), first[0])
        # The first ask observes members, so that the history has a start. No brood is waiting.
        zeros, metric = jnp.zeros_like(first[:, 0]), Metric.of(*pool.family())
        brood = Family(
            first,
            metric.inwards(first),
            metric,
            zeros,
            zeros[0],
            zeros > 0,
            history.sums[: len(first)],
        )
        wanted, settled = jnp.int32(len(first)), jnp.ones((), bool)
        return First(first, HDCGAState(pool, history, brood, first, wanted, settled))

    def propose(self, own: HDCGAState, context: Context) -> tuple[Any, HDCGAState]:
        return Proposal(own.planned, indices(len(own.planned)) < own.wanted), own

    def update(self, own: HDCGAState, context: Context) -> HDCGAState:
        pool, history, brood, *_ = own
        space, dim = context.space, context.space.layout.size

        # An observation without a finite value counts as infeasible.
        real = (context.repeats > 0).astype(context.value.dtype)
        valid = jnp.abs(context.value) < np.sqrt(np.finfo(real.dtype).max)
        share = jnp.where(valid, real if context.feasible is None else real * context.feasible, 0)
        # The violation is scaled down, since the sum of the shares also divides the values.
        share = real * ranking.discounted(share, context.violation, 1e-3)
        sums = jnp.stack([real, share, jnp.where(share > 0, share * context.value, 0)], axis=1)
        centre = space.mean_of(pool.x, jnp.ones(len(pool.x), bool))[None]
        horizon = 2 * math.sqrt(dim + 2)  # twice the reach of HEX
        history = history.added(context.points, sums, Metric.of(centre, pool.x - centre), horizon)
        brood = brood._replace(weighted=brood.weighted + self._near(brood, context.points, sums)[1])

        # No branch returns the members, or under `vmap` all of them would be copied.
        settled, begun = ~self._wants(brood)[0], context.generation > 0
        cost = lax.cond(settled, lambda: self._estimates(brood), lambda: context.cost)
        pool = choose(begun, pool, pool.scored(context.cost))
        pool = pool.selected(brood.x, cost, settled & begun)
        parents, coefficients, brood = lax.cond(
            settled,
            lambda: self._breed(pool.bred(context.stream, "hex"), history, space),
            lambda: (pool.parents, pool.coefficients, brood),
        )
        pool = pool._replace(parents=parents, coefficients=coefficients)
        return HDCGAState(pool, history, *self._plan(brood, context), settled)

    def _near(self, brood: Family, x: Array, sums: Array) -> tuple[Array, Array]:
        """For each child, how many observations at `x` are neighbours, and their weighted sums."""
        distance = jnp.sqrt(squared_distances(brood.s, brood.metric.inwards(x)))
        weights = jnp.maximum(self._radius(x.shape[1]) - distance, 0).astype(sums.dtype)  # eq. 4.3
        return weighted_sums(weights, sums)

    def _estimates(self, brood: Family) -> Array:
        """Eq. 4.1 and 4.2, as costs in the order of eq. 4.16."""
        weight, feasible, total = brood.weighted.T
        shortfall = ranking.shortfall(feasible / weight, self.min_feasibility)
        mean = jnp.where(feasible > 0, total / feasible, np.nan)
        # Children with one and the same neighbour tie. Rounding errors must not rank them.
        lowest = jnp.nanmin(mean)
        grain = 1e-6 * jnp.nanmedian(mean - lowest)
        mean = jnp.where(grain > 0, lowest + grain * jnp.round((mean - lowest) / grain), mean)
        return ranking.preference(ranking.to_cost(jnp.where(feasible > 0, mean, np.inf)), shortfall)

    def _breed(
        self, pool: Pool, history: ObservationHistory, space: Space
    ) -> tuple[Array, Array, Family]:
        """Step 1 of §4.4: children in rising order of their neighbours, the outermost first."""
        x, metric = pool.children(space), Metric.of(*pool.family())
        s = metric.inwards(x)
        unsorted = Family(x, s, metric, *[None] * 4)  # type: ignore[arg-type]
        neighbours, weighted = self._near(unsorted, history.x, history.sums)
        order = jnp.lexsort((-jnp.sum(s * s, axis=1), neighbours))
        neighbours, size = neighbours[order], len(x)
        median = jnp.maximum((neighbours[(size - 1) // 2] + neighbours[size // 2]) / 2, 1)
        brood = Family(
            x[order], s[order], metric, neighbours, median, jnp.ones(size, bool), weighted[order]
        )
        return pool.parents, pool.coefficients[order], brood

    def _wants(self, brood: Family) -> tuple[Array, Array, Array]:
        """Whether an observation is due; if so, whether of a child or near one; and which child."""
        # The first n + 1 are always observed, or generations could go on without spending.
        first = indices(len(brood.x)) <= brood.x.shape[1]
        due = brood.waiting & (first | (brood.neighbours < brood.median))
        share = jnp.asarray(self.min_neighbours).astype(brood.median.dtype)
        lonely = jnp.min(brood.neighbours) < share * brood.median
        child = jnp.where(jnp.any(due), jnp.argmax(due), jnp.argmin(brood.neighbours))
        return jnp.any(due) | lonely, jnp.any(due), child.astype(jnp.int32)

    def _plan(self, brood: Family, context: Context) -> tuple[Family, Array, Array]:
        """Steps 2 and 3 of §4.4, for as many observations as one ask holds."""
        space, (size, dim) = context.space, brood.x.shape
        radius, child_numbers = self._radius(dim), indices(size)
        nudges = radius * ball(context.stream.words(1, (size, dim + 1))[0])
        nudges = jnp.where(space.lower[None] < space.upper[None], nudges, 0)
        Carry = tuple[Array, Array, Array, Array, Array]

        def one_more(carry: Carry) -> Carry:
            count, children, direct, neighbours, waiting = carry
            _, itself, child = self._wants(brood._replace(neighbours=neighbours, waiting=waiting))
            s = brood.s[child] + jnp.where(itself, 0, nudges[count])
            near = jnp.sum((brood.s - s[None]) ** 2, axis=1) <= radius**2
            return (
                count + 1,
                children.at[count].set(child),
                direct.at[count].set(itself),
                neighbours + (near | (child_numbers == child)).astype(neighbours.dtype),
                waiting & itself & (child_numbers > child),
            )

        def unfinished(carry: Carry) -> Array:
            wanted = self._wants(brood._replace(neighbours=carry[3], waiting=carry[4]))[0]
            return (carry[0] < size) & wanted

        start = jnp.int32(0), child_numbers, jnp.ones(size, bool), brood.neighbours, brood.waiting
        count, children, direct, neighbours, waiting = lax.while_loop(unfinished, one_more, start)
        nearby = space.reflect(brood.metric.outwards(brood.s[children] + nudges))
        planned = jnp.where(direct[:, None], brood.x[children], nearby)
        return brood._replace(neighbours=neighbours, waiting=waiting), planned, count

    def converged(self, own: HDCGAState, context: Context) -> Verdict:
        return Verdict(settled=own.settled)

    def members(self, own: HDCGAState, context: Context) -> tuple[Array, Array]:
        return own.pool.x, ranking.from_preference(own.pool.cost)
