"""The classical and the fast evolution strategy, with the equations of Matsumura 2002.

`res.py` and `ep.py` run the same generation with other parts.

An offspring's position needs only its active step size, so `ask` builds that slot alone, and
`tell` builds the other slots for the survivors. The distribution is that of mutating every stack
in full.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import STATIC, choose, static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.backends import anew, by_backend, for_later, recalled
from evojax_robust.core.numerics.kernels import elementwise, materialize, rows, take
from evojax_robust.core.numerics.random import Random, chosen_rows, indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Task, Traits, Update
from evojax_robust.strategies.self_adaptive import rotation
from evojax_robust.strategies.self_adaptive.stack import Operators, inherited
from evojax_robust.strategies.self_adaptive.state import Brood, Drawn, Parents, SelfAdaptiveState
from evojax_robust.strategies.self_adaptive.steps import MUTATIONS, StepRange, StepSettings, mutated
from evojax_robust.strategies.self_adaptive.tournament import tournament

_ASK, _TELL = range(2)  # purposes of random draws


class SelfAdaptive(StepSettings, Strategy[SelfAdaptiveState]):
    """Mutation with log-normally self-adapted step sizes. `CES` documents the arguments."""

    parents: int = static(30)
    offspring: int | None = static(200)
    mutation: str = static("gaussian")
    recombination: str | None = static(None)
    selection: str = dataclasses.field(default="comma", metadata=STATIC, kw_only=True)
    opponents: int = dataclasses.field(default=10, metadata=STATIC, kw_only=True)
    adaptation: str = dataclasses.field(default="coordinate", metadata=STATIC, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("parents", "offspring", "opponents"):
            if name != "offspring" or self.offspring is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name)))
        if self.parents > self._brood_size:
            raise ValueError(
                f"parents ({self.parents}) must not exceed offspring ({self.offspring}): "
                "lower parents or raise offspring."
            )
        checks.choice("mutation", self.mutation, MUTATIONS)
        checks.choice(
            "recombination", self.recombination, (None, "intermediate", "discrete", "paired")
        )
        checks.choice("selection", self.selection, ("comma", "plus", "tournament"))
        checks.choice("adaptation", self.adaptation, ("coordinate", "isotropic", "correlated"))

    @property
    def _brood_size(self) -> int:
        return self.parents if self.offspring is None else self.offspring

    def _operators(self) -> Operators | None:
        """The moves of the redundant stack, if there is one."""
        return None

    def _range(self, space: Space) -> StepRange:
        return self._step_range(space, self.adaptation == "isotropic")

    def configure(self, task: Task) -> Self:
        name = "parents" if self.offspring is None else "offspring"
        memory.require_population(name, self._brood_size, task.space.layout)
        if self.selection == "tournament":
            draws = self.opponents * (self._brood_size + self.parents)
            memory.require(4 * draws, f"opponents={self.opponents:,}", "Lower opponents.")
        dim = task.space.size
        if self.adaptation == "correlated" and dim > rotation.MAX_DIMENSION:
            raise ValueError(
                f"adaptation='correlated' would need {rotation.angle_count(dim):,} angles for each "
                f"member; above {rotation.MAX_DIMENSION} dimensions use adaptation='coordinate'."
            )
        return super().configure(task)

    def traits(self) -> Traits:
        return Traits(breeds=True, warm_start=True)

    def start(self, context: Context) -> First:
        dim, size, steps = context.space.size, self._brood_size, self._range(context.space)
        first = context.sample(size, steps.sizes(steps.log_initial[None])[0])
        operators, width = self._operators(), len(steps.log_initial)
        slots = 1 + (operators.inactive if operators else 0)
        planes = rotation.angle_count(dim) if self.adaptation == "correlated" else 0
        parents = Parents(
            x=first[: self.parents],
            cost=jnp.full(self.parents, jnp.inf, first.dtype),
            stack=jnp.broadcast_to(steps.log_initial, (slots, self.parents, width)),
            angles=jnp.zeros((self.parents, planes), jnp.float32) if planes else None,
        )
        brood = Brood(
            donor=jnp.zeros((size, width if self._mixes_coordinates else 1), jnp.int32),
            moves=jnp.zeros((size, width), jnp.int32) if operators else None,
            shared=jnp.zeros((size, 1), jnp.float32),
            active=jnp.zeros((size, width), jnp.float32),
            angles=jnp.zeros((size, planes), jnp.float32) if planes else None,
        )
        return First(first, SelfAdaptiveState(parents, brood, jnp.ones((), bool)))

    def propose(self, own: SelfAdaptiveState, context: Context) -> tuple[Any, SelfAdaptiveState]:
        drawn, dtype = self._drawn(own, context, context.stream), context.points.dtype
        x = _inherit(self._mating_pool(own.parents).x, drawn.x_donor)
        brood = self._brood(own, context, drawn)

        # Mutation of the point, with the new step sizes.
        size = samplers.wide_exp(brood.active, dtype)
        noise = elementwise(MUTATIONS[self.mutation], drawn.noise).astype(dtype)
        step, maximum = size * noise, self._range(context.space).maximum[None]
        if brood.angles is not None:
            step = rotation.rotate(step, brood.angles)  # eq. 2.22
        x = mutated(
            context.space, x, maximum * step, maximum * size, noise, self.mutation
        )  # eq. 3.7
        own = SelfAdaptiveState(own.parents, *for_later(brood, own.brood))
        return jnp.where(context.scored, x, context.points), own

    def _drawn(self, own: SelfAdaptiveState, context: Context, random: Random) -> Drawn:
        parents, size, mixed = own.parents, self._brood_size, self._mixes_coordinates
        own_donors = self.recombination == "discrete" or (mixed and self.adaptation == "isotropic")
        width = parents.stack.shape[2]
        planes = 0 if parents.angles is None else parents.angles.shape[1]
        noise, steps, moves, shared, turn, donor, x_donor, angle_donor = random.words(
            _ASK,
            context.points.shape,
            (size, width),
            (size, width if self._operators() else 0),
            (size, 1),
            (size, planes),
            (size, width if mixed else 1),
            context.points.shape if own_donors else (0,),
            (size, planes if mixed else 0),
        )
        donor = self._donors(donor)
        x_donor = self._donors(x_donor) if own_donors else donor
        angle_donor = self._donors(angle_donor) if mixed and planes else donor
        return Drawn(x_donor, donor, angle_donor, noise, steps, moves, shared, turn)

    def _brood(self, own: SelfAdaptiveState, context: Context, drawn: Drawn) -> Brood:
        """The inherited step sizes and angles, mutated."""
        pool, operators, angles = self._mating_pool(own.parents), self._operators(), None
        if pool.angles is not None:
            turn = rotation.ANGLE_STEP * elementwise(samplers.normal, drawn.turn)  # eq. 2.21
            angles = rotation.wrap(_inherit(pool.angles, drawn.angle_donor) + turn)
        moves = elementwise(operators.draw, drawn.moves) if operators else None
        brood = Brood(drawn.donor, moves, elementwise(samplers.normal, drawn.shared), None, angles)
        return brood._replace(
            active=self._mutate_slots(context.space, pool.stack, brood, 0, drawn.own)
        )

    def update(self, own: SelfAdaptiveState, context: Context) -> Any:
        parents, cost = own.parents, context.cost
        size, (slots, _, width) = self._brood_size, parents.stack.shape
        matches = self.opponents if self.selection == "tournament" else 0
        words, opponents = context.stream.words(
            _TELL, (slots - 1, self.parents, width), (matches, size + self.parents)
        )

        # Selection. Offspring come first, so that they win ties and can drift across a plateau.
        if self.selection != "comma":
            cost = jnp.concatenate([cost, parents.cost])
        if self.selection == "tournament":
            chosen = tournament(cost, opponents, self.parents)
        else:
            chosen = ranking.order(cost)[: self.parents]
        child, elder = jnp.minimum(chosen, size - 1), jnp.maximum(chosen - size, 0)

        # The survivors' inactive step sizes.
        survivors = recalled(
            own.is_stored,
            lambda: _of(child, own.brood),
            lambda: self._brood(
                own, context, _of(child, self._drawn(own, context, anew(context.stream)))
            ),
        )
        stack = self._stacks(parents, context, child, survivors, words)

        # The first population is not a mutation of anything: it keeps the initial step sizes.
        x = rows(context.points, child)
        stack = jnp.where(context.scored, stack, self._range(context.space).log_initial[None, None])
        angles = choose(context.scored, survivors.angles, parents.angles)
        if self.selection != "comma":
            is_child = (chosen < size)[:, None]
            x = jnp.where(is_child, x, rows(parents.x, elder))
            stack = jnp.where(is_child[None], stack, parents.stack[:, elder])
            angles = choose(is_child, angles, jax.tree.map(lambda a: a[elder], parents.angles))
        own = own._replace(parents=Parents(x, rows(cost, chosen), stack, angles))
        return Update(own, anew(x)[0]) if self.selection == "comma" else own

    def _stacks(
        self, parents: Parents, context: Context, child: Array, brood: Brood, words: Array
    ) -> Array:
        """The whole stacks of the offspring `child`, given their `brood`."""
        if (operators := self._operators()) is None:
            return brood.active[None]
        space, stream, pool = context.space, context.stream, self._mating_pool(parents)

        def inactive_slots() -> Array:
            slot = 1 + lax.broadcasted_iota(jnp.int32, words.shape, 0)
            rest = self._mutate_slots(space, pool.stack, brood, slot, words)
            return jnp.concatenate([brood.active[None], rest])

        def all_slots() -> Array:  # each slot repeats draws of `_drawn`, so that none is stored
            slots, count, width = parents.stack.shape
            slot = lax.broadcasted_iota(jnp.int32, parents.stack.shape, 0)
            each, shape = jnp.broadcast_to(child, (slots, count)), (self._brood_size, width)
            _, own, moves = chosen_rows(stream, _ASK, each, context.points.shape, shape, shape)
            place = jnp.maximum(indices(slots)[:, None] - 1, 0) * count + indices(count)[None]
            (rest,) = chosen_rows(stream, _TELL, place, ((slots - 1) * count, width))
            moved = brood._replace(moves=operators.draw(moves))
            own = jnp.where(slot == 0, own, rest)
            return self._mutate_slots(space, pool.stack, moved, slot, own)

        if self._mixes_coordinates:
            return inactive_slots()
        return by_backend(cpu=inactive_slots, accelerator=all_slots)

    def members(self, own: SelfAdaptiveState, context: Context) -> Members:
        members = Members(own.parents.x, own.parents.cost)
        if not context.lineage:
            return members
        donors = recalled(
            own.is_stored,
            lambda: own.brood.donor,
            lambda: self._drawn(own, context, context.stream).donor,
        )
        return members._replace(parents=donors[:, 0])

    def with_members(
        self, own: SelfAdaptiveState, points: Array, cost: Array, context: Context
    ) -> SelfAdaptiveState:
        return own._replace(parents=own.parents._replace(x=points, cost=cost))

    def records(self, own: SelfAdaptiveState, context: Context) -> dict[str, Array]:
        return {"step_sizes": self._range(context.space).sizes(own.parents.stack[0])}

    @property
    def _mixes_coordinates(self) -> bool:
        return self.recombination in ("discrete", "paired")

    def _mating_pool(self, parents: Parents) -> Parents:
        """The parents or, for intermediate recombination, their mean alone (eq. 3.8, 3.9)."""
        if self.recombination != "intermediate":
            return parents
        stack = jax.nn.logsumexp(parents.stack, 1, keepdims=True) - math.log(self.parents)
        x = jnp.sum(parents.x / self.parents, 0, keepdims=True)
        # Stored, or the gathers that follow would compute the means again for every offspring.
        x, stack, angles = jax.tree.map(
            materialize, (x, stack, jax.tree.map(_mean_angle, parents.angles))
        )
        return Parents(x, parents.cost[:1], stack, angles)

    def _donors(self, words: Array) -> Array:
        """A member of the mating pool for each word: χ of eq. 3.10 to 3.13."""
        if self.recombination == "intermediate":
            return jnp.zeros(words.shape, jnp.int32)
        if self.recombination is None and self._brood_size == self.parents:
            return indices(self.parents)[:, None]  # as in EP, each parent has one child
        return elementwise(lambda word: samplers.integer(word, self.parents), words)

    def _mutate_slots(
        self,
        space: Space,
        stack: Array,
        brood: Brood,
        slots: Array | int,
        words: Array,
    ) -> Array:
        """The given `slots` of the stacks that `brood` inherits from `stack`, mutated."""
        operators, dim = self._operators(), space.layout.size
        if operators is None:
            value, touches = _inherit(stack[0], brood.donor), jnp.float32(1)
        else:
            row, share, touches = operators.trace(jnp.broadcast_to(brood.moves, words.shape), slots)
            value = share * inherited(stack, row, brood.donor)
        own = jnp.sqrt(touches) * elementwise(samplers.normal, words)
        if self.adaptation == "isotropic":  # eq. 2.9, with Schwefel's τ₀ = 1/√n
            change = own * dim**-0.5
        else:  # eq. 2.14, 2.16 and 2.17, once for each touch
            shared = jnp.broadcast_to(brood.shared, words.shape)
            change = touches * shared * (2 * dim) ** -0.5 + own * (4 * dim) ** -0.25
        minimum = jnp.broadcast_to(self._range(space).log_minimum, words.shape)
        return materialize(jnp.clip(value + change, minimum, 0.0))


class CES(SelfAdaptive):
    """Classical evolution strategy (Schwefel 1995): (μ, λ) selection, self-adapted Gaussian steps.

    Args:
        parents: μ, the number of survivors.
        offspring: λ, the number of points in each generation; `None` means as many as parents.
        mutation: "gaussian" or "cauchy".
        recombination: `None`; "intermediate" (II: the mean of all parents); "discrete" (DD: each
            coordinate, and each step size, from a random parent); or "paired" (D: a coordinate
            and its step sizes from the same random parent).
        selection: "comma" (the best offspring), "plus" (the best of parents and offspring) or
            "tournament" (those of both with most wins against random opponents).
        opponents: q, the number of opponents in the tournament.
        adaptation: "coordinate" (a step size for each), "isotropic" (one factor for all) or
            "correlated" (a step size for each, and rotation angles).
        min_step: The minimum step size. Like the next two, a number, a vector or a
            pytree like the solution.
        max_step: The maximum. By default a tenth of the box's width; where the box is open,
            100 max(|x0|, 1).
        init_step: Their first value. By default `max_step` if that is given; else a tenth of the
            box's width or, where it is open, of max(|x0|, 1).
    """


class FES(SelfAdaptive):
    """Fast evolution strategy (Yao and Liu 1997): `CES`, with its arguments, and Cauchy steps."""

    mutation: str = static("cauchy")


def _of(offspring: Array, tree: Any) -> Any:
    return jax.tree.map(lambda part: rows(part, offspring), tree)


def _mean_angle(angles: Array) -> Array:
    return jnp.arctan2(*(jnp.sum(f(angles), 0, keepdims=True) for f in (jnp.sin, jnp.cos)))


def _inherit(genes: Array, donor: Array) -> Array:
    """Rows of `genes` [μ, k] for donors [λ, 1]; single entries for donors [λ, k]."""
    width = genes.shape[1]
    if donor.shape[1] == 1:
        return materialize(rows(genes, donor[:, 0]))
    return take(genes, donor * width + indices(width)[None])
