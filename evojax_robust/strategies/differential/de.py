"""Differential evolution (Storn and Price 1997), with the equations of Yamamura 2016.

`jade.py` and `shade.py` run the same generation with other parts.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import materialize, rows
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Proposal, Traits, Verdict
from evojax_robust.strategies.differential import variation
from evojax_robust.strategies.differential.adaptation import RULES, Memory, improvement_weights
from evojax_robust.strategies.differential.archive import Archive, population_box
from evojax_robust.strategies.differential.settings import DifferentialSettings


class DifferentialState(NamedTuple):
    """The state of a differential evolution. A part that is not in use is None."""

    x: Array  # [N, n]
    cost: Array  # [N]
    size: Array  # the first `size` rows are alive
    scale: Memory | None  # of F
    rate: Memory | None  # of CR
    archive_rate: Memory | None  # of AR
    archive: Archive | None
    evictions: Any  # random words for the archive, drawn with the rest in `ask`


class Differential(DifferentialSettings, Strategy[DifferentialState]):
    """Each member competes with one child, made from the differences between other members."""

    def traits(self) -> Traits:
        return Traits(breeds=True, warm_start=True)

    def start(self, context: Context) -> First:
        size = self._first_size(context.space)
        first = context.sample(size, context.space.broad_step(self.init_step))
        rule, capacity = RULES.get(self.adaptation or ""), math.ceil(self._archive_ratio * size)
        cells = self.memory if rule and rule.history else 1
        own = DifferentialState(
            x=first,
            cost=jnp.full(size, jnp.inf, first.dtype),
            size=jnp.int32(size),
            scale=Memory.filled(self.scale_factor, cells, size) if rule else None,
            rate=Memory.filled(self.crossover_rate, cells, size) if rule else None,
            archive_rate=(
                Memory.filled(0.5, self.memory, size) if self.archive == "adaptive" else None
            ),
            archive=Archive.empty(capacity, first) if self.archive else None,
            evictions=jnp.zeros(size, jnp.uint32) if self.archive else None,
        )
        return First(first, own)

    def propose(self, own: DifferentialState, context: Context) -> tuple[Any, DifferentialState]:
        size, dim = context.points.shape
        mutation = variation.MUTATIONS[self.mutation]
        crossing, start, donors, elite, control, source, evictions = context.stream.words(
            0,
            (size, dim if self.crossover == "binomial" else 1),
            (size,),
            (mutation.donors, size),
            (2 if "pbest" in mutation.members else 0, size),
            (3 if self.adaptation else 0, size),
            (4 if own.archive_rate else 0, size),
            (size if self.archive else 0,),
        )

        # Each member's F and CR.
        own = own._replace(evictions=evictions if self.archive else None)
        if own.scale and own.rate:
            own = own._replace(
                scale=own.scale.draw_scale(control[0], control[1]),
                rate=own.rate.draw_rate(control[0], control[2]),
            )
        if own.archive_rate:
            own = own._replace(archive_rate=own.archive_rate.draw_rate(source[0], source[1]))
        scale = _per_member(own.scale, self.scale_factor, context.points.dtype)
        rate = _per_member(own.rate, self.crossover_rate, jnp.float32)

        # Mutation.
        members = self._donors(own, donors, source[2:]) | {"current": own.x}
        if "best" in mutation.members:
            members["best"] = own.x[jnp.argmin(own.cost)][None]
        if "pbest" in mutation.members:
            members["pbest"] = _members_at(own.x, self._among_best(own, elite))
        mutant = mutation.apply(members, scale[:, None])

        # Crossover, and the repair of what leaves the bounds.
        start = materialize(samplers.integer(start, dim))
        crossed = variation.CROSSOVERS[self.crossover](crossing, start, rate, dim)
        child = variation.repair(jnp.where(crossed, mutant, own.x), own.x, context.space)

        points = jnp.where(context.scored, child, context.points)
        return points if self.final_population is None else Proposal(points, self._alive(own)), own

    def update(self, own: DifferentialState, context: Context) -> DifferentialState:
        old, alive, cost = own, self._alive(own), context.cost

        # Selection, and the shrinking of the population.
        success = context.scored & (cost < old.cost)
        replaced = alive & (cost <= old.cost)  # a tie moves on, but teaches nothing
        new = old._replace(
            x=jnp.where(replaced[:, None], context.points, old.x), cost=jnp.minimum(cost, old.cost)
        )
        if self.final_population is not None:
            spent = context.evaluations + jnp.sum(context.repeats, dtype=context.evaluations.dtype)
            size, order = self._size_after(spent, context.space), ranking.order(new.cost)
            size = jnp.minimum(size, old.size)
            alive = indices(len(cost)) < size
            kept_cost = jnp.where(alive, rows(new.cost, order), jnp.inf)
            new = new._replace(x=rows(new.x, order), cost=kept_cost, size=size)

        # Adaptation.
        weights = success.astype(jnp.float32)
        if old.archive_rate:  # eq. 4.4
            new = new._replace(archive_rate=old.archive_rate.learn(weights, lehmer=True))
        if self.adaptation and old.scale and old.rate:
            rule = RULES[self.adaptation]
            if rule.weighted:
                weights = improvement_weights(success, old.cost, cost)
            blend = 1.0 if rule.history else jnp.asarray(self.learning_rate).astype(jnp.float32)
            new = new._replace(
                scale=old.scale.learn(weights, True, blend),
                rate=old.rate.learn(weights, rule.lehmer_rate, blend, rule.terminal),
            )

        # The archive.
        if old.archive is None:
            return new
        limit = jnp.round(self._archive_ratio * self._size(new).astype(float)).astype(jnp.int32)
        archive = old.archive.add(old.x, success, old.evictions, limit)
        if self.archive == "box":
            scale = jnp.asarray(self.box_scale).astype(cost.dtype)
            moved = jnp.any(replaced) | (new.size < old.size)
            archive = archive.within(*population_box(new.x, alive, scale), moved)
        return new._replace(archive=archive)

    def members(self, own: DifferentialState, context: Context) -> Members:
        return Members(own.x, own.cost, self._alive(own))

    def with_members(
        self, own: DifferentialState, points: Array, cost: Array, context: Context
    ) -> DifferentialState:
        return own._replace(x=points, cost=cost)

    def _alive(self, own: DifferentialState) -> Array:
        return indices(len(own.x)) < self._size(own)

    def records(self, own: DifferentialState, context: Context) -> dict[str, Array]:
        reports = {"population_size": own.size, "archive_size": jnp.int32(0)}
        if own.archive:
            reports |= {"archive_size": own.archive.size, "evictions": own.archive.evicted}
        memories = {
            "mean_scale_factor": own.scale,
            "mean_crossover_rate": own.rate,
            "mean_archive_rate": own.archive_rate,
        }
        reports |= {name: memory.average() for name, memory in memories.items() if memory}
        return {name: value.astype(own.x.dtype) for name, value in reports.items()}

    def converged(self, own: DifferentialState, context: Context) -> Verdict:
        if self.archive != "box" or own.archive is None:
            return Verdict()
        message = "The box archive overflowed and dropped members at random; raise archive_ratio."
        return Verdict(warnings={message: own.archive.evicted != 0})

    def _size(self, search: DifferentialState) -> Array:
        """The number of living members: a constant to the compiler unless it shrinks."""
        return jnp.int32(len(search.x)) if self.final_population is None else search.size

    def _donors(
        self, search: DifferentialState, words: Array, source: Array
    ) -> dict[str | int, Array]:
        """The distinct random members; the last from the population and the archive together."""
        size, archive = self._size(search), search.archive
        choices = [size] * len(words)
        if archive and not search.archive_rate:
            choices[-1] = size + archive.size
        *donors, last = variation.distinct_donors(words, choices)
        chosen = [_members_at(search.x, donor) for donor in (*donors, jnp.minimum(last, size - 1))]
        if archive:
            if search.archive_rate:  # §4.2: from the archive with probability AR
                wanted = (samplers.uniform(source[0]) < search.archive_rate.drawn) & (
                    archive.size > 0
                )
                last = jnp.where(wanted, size + samplers.integer(source[1], archive.size), last)
            place = materialize(last - size)
            archived = rows(archive.points, jnp.maximum(place, 0))
            chosen[-1] = jnp.where(place[:, None] >= 0, archived, chosen[-1])
        return dict(enumerate(chosen))

    def _among_best(self, search: DifferentialState, words: Array) -> Array:
        """For each member, a random one of the best max(pN, 2)."""
        size = self._size(search).astype(jnp.float32)
        if self.p_best is None:  # SHADE: p is uniform on [2/N, 0.2]
            count = 2 + (0.2 * size - 2) * samplers.uniform(words[0])
        else:
            count = jnp.asarray(self.p_best).astype(jnp.float32) * size
        count = jnp.maximum(jnp.floor(count + 0.5), 2).astype(jnp.int32)
        return rows(ranking.order(search.cost), samplers.integer(words[1], count))


class DE(Differential):
    """Differential evolution (Storn and Price 1997); by default DE/rand/1/bin.

    Mutation, adaptation, archive and a shrinking population combine freely. `JADE`, `SHADE` and
    `LSHADE` take the same arguments, with other defaults.

    Args:
        population: N, the number of members; `None` means 18 for each coordinate.
        mutation: "rand/1", "rand/2", "best/1", "best/2", "current-to-rand/1", "current-to-best/1",
            "current-to-pbest/1" or "rand-to-pbest/1".
        crossover: "binomial" or "exponential".
        scale_factor: F; with adaptation, its first mean.
        crossover_rate: CR; with adaptation, its first mean.
        p_best: p: "pbest" is one of the best max(pN, 2). `None` draws p for each member,
            uniformly from [2/N, 0.2].
        adaptation: How F and CR learn from successes: `None` (they do not), "jade", "shade"
            (weighted by improvement; Lehmer mean for F, arithmetic for CR), "shade_unweighted"
            (plain Lehmer means, as in Yamamura 2016) or "lshade" (weighted Lehmer means).
        learning_rate: c, for "jade".
        memory: H, the length of the success history, for the other adaptations and the adaptive
            archive.
        archive: Where beaten parents go, to serve as the mutation's last donor: `None`;
            "bounded" (random ones are dropped when it is full); "box" (those outside the
            population's scaled box are dropped); or "adaptive" (bounded, and used with a
            probability that learns from successes).
        archive_ratio: The archive's capacity as a multiple of N: by default 1 (2.6 in `LSHADE`),
            and 100 for "box", which warns if it overflows.
        box_scale: α, the factor on the population's box, about its centre.
        final_population: If given, the worst members are dropped so that N falls linearly to this.
        horizon: The evaluations over which it falls. By default the budget of `minimize` or
            `sweep`; in your own loop, 10,000 for each coordinate.
        init_step: The spread of the first population around `x0`. By default a tenth of the box's
            width or, where it is open, max(|x0|, 1).
    """


def _per_member(memory: Memory | None, fixed: ArrayLike, dtype: DTypeLike) -> Array:
    return (materialize(memory.drawn) if memory else jnp.reshape(fixed, 1)).astype(dtype)


def _members_at(x: Array, index: Array) -> Array:
    return rows(x, materialize(index))
