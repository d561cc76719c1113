"""L-SRTDE (Stanovov and Semenkin 2024), as the authors' program runs it.

That program writes each success into the ring at once. Here a generation's trials are all made
first, so that they can be evaluated together. `docs/methods.md` has the other departures.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.memory import require_population
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import materialize, rows, running_count
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Proposal, Rescoring, Task, Traits
from evojax_robust.strategies.differential import shrinking, variation
from evojax_robust.strategies.differential.adaptation import Memory, improvement_weights
from evojax_robust.strategies.members import Scored

_MEMBERS_PER_COORDINATE, _FINAL_POPULATION, _MEMORY = 20, 4, 5


class SuccessState(NamedTuple):
    """The state of L-SRTDE. The first `size` rows of each population are alive."""

    recent: Scored  # a ring of the latest successes
    top: Scored  # the best of all, sorted
    size: Array  # N, int32
    cursor: Array  # int32, the ring's next slot
    success_rate: Array  # float32, of the latest generation
    rate: Memory  # of CR; `drawn` holds the share of coordinates that each trial really took
    bases: Array  # int32[N], the member of the ring that each trial must match

    @property
    def alive(self) -> Array:
        """Which rows are not padding."""
        return indices(len(self.bases)) < self.size


class LSRTDE(Strategy[SuccessState]):
    """Differential evolution steered by its success rate (Stanovov and Semenkin 2024).

    It breeds from the latest successes, towards the best of all. Its population shrinks over the
    budget, which should be some 10,000 evaluations for each coordinate.

    Args:
        population: The first N; by default 20 for each coordinate. It falls linearly to 4.
        horizon, init_step: As in `DE`.
    """

    population: int | None = static(None)
    _: dataclasses.KW_ONLY
    horizon: ArrayLike | None = None
    init_step: PyTree = None

    def __post_init__(self) -> None:
        checks.counts(self, population=_FINAL_POPULATION)
        if self.horizon is not None:
            checks.single("horizon", self.horizon)
            checks.positive("horizon", self.horizon)
        if self.init_step is not None:
            checks.positive("init_step", self.init_step)

    def _sizes(self, space: Space) -> tuple[int, int]:
        return self.population or _MEMBERS_PER_COORDINATE * space.layout.size, _FINAL_POPULATION

    def configure(self, task: Task) -> Self:
        sizes = self._sizes(task.space)
        require_population("population", sizes[0], task.space.layout)
        if self.horizon is not None:
            return self
        return parts.replaced(self, horizon=shrinking.horizon(*sizes, task))

    def traits(self) -> Traits:
        return Traits(warm_start=True)

    def start(self, context: Context) -> First:
        size = self._sizes(context.space)[0]
        first = context.sample(size, context.space.broad_step(self.init_step))
        members = Scored.unscored(first)
        rate = Memory.filled(1.0, _MEMORY, size)
        counters = jnp.int32(size), jnp.int32(0), jnp.float32(0.5)
        return First(first, SuccessState(members, members, *counters, rate, indices(size)))

    def propose(self, own: SuccessState, context: Context) -> tuple[Any, SuccessState]:
        space, (count, dim) = context.space, context.points.shape
        recent, top, size, _, success_rate, rate, _ = own
        crossing, anywhere, words = context.stream.words(0, (count, dim), (count, dim), (8, count))

        # The base is any of the ring; one donor is of the ring too, and likelier the better it is.
        real_size = size.astype(jnp.float32)
        elite = jnp.maximum(0.7 * real_size * jnp.exp(-7 * success_rate), 2).astype(jnp.int32)
        base, best = samplers.integer(words[0], size), samplers.integer(words[1], elite)
        rank = -real_size / 3 * jnp.log1p(samplers.uniform(words[2]) * np.expm1(np.float32(-3)))
        plus = rows(ranking.order(recent.cost), jnp.minimum(rank.astype(jnp.int32), size - 1))
        minus = samplers.integer(words[3], size - 1)
        minus += (minus >= best).astype(jnp.int32)
        x, towards, plus, minus = (
            rows(members.x, materialize(index))
            for members, index in ((recent, base), (top, best), (recent, plus), (top, minus))
        )

        scale = 0.4 + 0.25 * jnp.tanh(5 * success_rate) + 0.02 * samplers.normal(words[4])
        mutant = x + materialize(scale).astype(x.dtype)[:, None] * (towards - x + plus - minus)
        drawn = materialize(rate.draw_rate(words[5], words[6], 0.05).drawn)
        crossed = variation.binomial(crossing, samplers.integer(words[7], dim), drawn, dim)
        trial = jnp.where(crossed, mutant, x)

        # A coordinate that leaves a closed box is drawn afresh.
        repaired = variation.repair(trial, x, space)
        redrawn = (repaired != trial) & ~space.is_open[None]
        trial = jnp.where(redrawn, space.anywhere(anywhere), repaired)
        rate = rate._replace(drawn=jnp.mean(crossed, axis=1, dtype=jnp.float32))
        points = jnp.where(context.scored, trial, recent.x)  # the ring starts as the first points
        return Proposal(points, own.alive), own._replace(rate=rate, bases=base)

    def update(self, own: SuccessState, context: Context) -> SuccessState:
        old, count, alive = own, len(context.cost), own.alive
        matched = rows(old.recent.cost, old.bases)
        success = alive & (~context.scored | (context.cost <= matched))

        # Successes overwrite the ring's next slots, and join the candidates for the top. Both are
        # lists of rows of `joined` until the end, so that each point is moved once.
        so_far = running_count(success)
        slots = jnp.where(success, lax.rem(old.cursor + so_far - 1, old.size), count)
        trials = context.points, jnp.where(success, context.cost, np.inf)
        joined = Scored(*map(jnp.concatenate, zip(trials, old.top, old.recent, strict=True)))
        best = ranking.order(joined.cost[: 2 * count])[:count]
        latest = (2 * count + indices(count)).at[slots].set(indices(count), mode="drop")
        latest = jnp.where(context.scored, latest, best)

        # The ring drops its worst, and keeps its order.
        spent = context.evaluations + jnp.sum(context.repeats, dtype=context.evaluations.dtype)
        exact = shrinking.size(*self._sizes(context.space), spent, self.horizon, context.space)
        size = jnp.minimum(exact.astype(jnp.int32), old.size)
        kept = ranking.by_row(indices(count), ranking.order(rows(joined.cost, latest))) < size
        places = jnp.where(kept, running_count(kept) - 1, count)
        latest = latest.at[places].set(latest, mode="drop")
        ring, top = (
            members._replace(cost=jnp.where(indices(count) < size, members.cost, np.inf))
            for members in (joined.at(latest), joined.at(best))
        )

        weights = improvement_weights(success & context.scored, matched, context.cost)
        share = so_far[-1].astype(jnp.float32) / old.size.astype(jnp.float32)
        return SuccessState(
            ring,
            top,
            size,
            cursor=lax.rem(lax.rem(old.cursor + so_far[-1], old.size), size),
            success_rate=jnp.where(context.scored, share, old.success_rate),
            rate=old.rate.learn(weights, lehmer=True, rate=0.5),
            bases=old.bases,
        )

    def members(self, own: SuccessState, context: Context) -> Members:
        return Members(*own.top, own.alive)

    def rescore(self, own: SuccessState, change: Rescoring, context: Context) -> SuccessState:
        # The ring begins again from the top, so only those points need new costs.
        top = own.top._replace(cost=change(*own.top))
        top = top.at(ranking.order(top.cost))
        return own._replace(top=top, recent=top)

    def records(self, own: SuccessState, context: Context) -> dict[str, Array]:
        reports = {
            "population_size": own.size,
            "mean_crossover_rate": own.rate.average(),
            "success_rate": own.success_rate,
        }
        return {name: value.astype(context.points.dtype) for name, value in reports.items()}
