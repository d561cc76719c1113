"""What `Auto` puts around `Averaged`: a population that follows the noise, and restarts.

Each ask holds one part of a generation, and a few of its points a second time. Those pairs show
whether noise disturbs the ranks. While it does and the costs stay level, generations take more
parts; while it does not, fewer.

Under noise a run never converges. So it is set aside once its costs are level, and far below those
that it began with. When two runs have come to the same level, or the time for restarts is over, the
best run goes on from where it was.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.random import WRAPPER, Random, indices
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.gaussian.base import Learner
from evojax_robust.strategies.wrappers.averaged import PATIENCE, learner_of, with_learner
from evojax_robust.strategies.wrappers.noise_meter import NoiseMeter

#: For every so many rows of a part, one is evaluated twice.
_PER_PAIR = 20

#: The population grows at the first rate once the costs have been level for so many generations.
_GROWTH, _SHRINKING, _STALLED = 0.2, 0.03, 2.5

#: A run is set aside after so many level generations, if it has gained so many standard deviations.
_SETTLED, _DEPTH = 8, 100


class Run(NamedTuple):
    """Enough of a run to go on with it."""

    learner: Learner
    centre: Array
    level: Array
    length: Array
    generation: Array


class NoiseAdaptedState(NamedTuple):
    """The wrapped search has room for the largest population."""

    inner: State[Any]
    cost: Array  # [parts, rows]: a part's own, and then those of its second evaluations
    told: Array  # int32, parts of this generation
    parts: Array  # that a generation takes, not yet rounded down
    meter: NoiseMeter
    first_level: Array  # the median cost of this run's first generation
    leader: Run  # the best that has been set aside
    restarts: Array  # int32
    is_exploring: Array
    origin: Array | None  # [n], x0
    latest: Array  # [rows], the costs of the latest ask


class NoiseAdapted(Wrapper):
    """`Averaged` with a population that follows the noise, and with restarts. `Auto` uses it.

    Args:
        strategy: Its population is the largest, and a multiple of `part`.
        part: How many of its points an ask holds.
        first_parts: How many parts the first generation of a run takes.
        exploration: After how many evaluations it no longer sets a run aside.
    """

    part: int = dataclasses.field(metadata=STATIC)
    first_parts: int = dataclasses.field(metadata=STATIC)
    exploration: ArrayLike

    @property
    def population(self) -> int:
        """The rows of an ask."""
        return self.part + max(self.part // _PER_PAIR, 1)

    def traits(self) -> Traits:
        return Traits(for_noise=True)

    def start(self, context: Context) -> First:
        inner = driver.start(self.strategy, context)
        unknown = jnp.full_like(inner.best_cost, np.inf)
        cost = jnp.full((len(inner.asked) // self.part, self.population), unknown)
        parts = jnp.full_like(unknown, self.first_parts)
        own = NoiseAdaptedState(
            self._sized(inner, parts),
            cost,
            told=jnp.int32(0),
            parts=parts,
            meter=NoiseMeter.start(cost.dtype),
            first_level=unknown,
            leader=_run(inner)._replace(level=unknown),
            restarts=jnp.int32(0),
            is_exploring=jnp.ones((), bool),
            origin=None if context.x0 is None else jnp.mean(context.x0, axis=0),
            latest=cost[0],
        )
        return First(self._dealt(own), own)

    def _sized(self, inner: State[Any], parts: Array) -> State[Any]:
        """With the weights and rates for a generation of so many parts."""
        old, gaussian = learner_of(inner), self.strategy.strategy  # type: ignore[attr-defined]
        new = gaussian._learner(
            inner.space, old.normal, jnp.floor(parts) * self.part, len(inner.asked)
        )
        return with_learner(inner, old._replace(sizes=new.sizes, rates=new.rates))

    def _dealt(self, own: NoiseAdaptedState) -> Array:
        points = lax.dynamic_slice_in_dim(own.inner.asked, own.told * self.part, self.part)
        return jnp.concatenate([points, points[: self.population - self.part]])

    def propose(self, own: NoiseAdaptedState, context: Context) -> tuple[Any, NoiseAdaptedState]:
        inner = rarely(own.told == 0, lambda old: driver.ask(self.strategy, old), own.inner)
        own = own._replace(inner=inner)
        return self._dealt(own), own

    def admits(self, own: NoiseAdaptedState, context: Context) -> Array | None:
        return super(Wrapper, self).admits(own, context)

    def update(self, own: NoiseAdaptedState, context: Context) -> NoiseAdaptedState:
        cost = own.cost.at[own.told].set(context.cost)
        own = own._replace(cost=cost, told=own.told + 1, latest=context.cost)
        is_complete = own.told >= own.parts.astype(jnp.int32)
        return rarely(is_complete, lambda whole: self._learnt(whole, context), own)

    def _learnt(self, own: NoiseAdaptedState, context: Context) -> NoiseAdaptedState:
        """After a whole generation."""
        cost = jnp.where(indices(len(own.cost))[:, None] < own.told, own.cost, np.inf)
        cost, again = jnp.split(cost, [self.part], axis=1)
        pairs = jnp.stack([cost[:, : again.shape[1]].ravel(), again.ravel()])
        meter, cost, median, deviation = own.meter.after(cost.ravel(), own.told * self.part, pairs)
        inner = driver.tell(self.strategy, own.inner, ranking.to_fitness(cost))
        # Without noise level costs only show slow progress, which `Averaged` should not slow more.
        length = inner.search.length
        length = jnp.where(meter.is_noisy, length, jnp.minimum(length, PATIENCE))
        inner = inner.replace(search=inner.search._replace(length=length))

        growth = jnp.where(meter.is_noisy, jnp.where(length > _STALLED, _GROWTH, 0), -_SHRINKING)
        fewest = jnp.minimum(1 << jnp.minimum(own.restarts, 8), len(own.cost)).astype(cost.dtype)
        parts = jnp.clip(own.parts * jnp.exp(growth).astype(cost.dtype), fewest, len(own.cost))
        first_level = jnp.where(own.first_level < np.inf, own.first_level, median)
        own = own._replace(
            inner=inner, told=jnp.int32(0), parts=parts, meter=meter, first_level=first_level
        )

        is_late = context.evaluations.astype(cost.dtype) > jnp.asarray(self.exploration).astype(
            cost.dtype
        )
        is_deep = (length > _SETTLED) & (first_level - median > _DEPTH * deviation)
        is_paused = own.is_exploring & jnp.where(is_late, own.restarts > 0, is_deep)
        agrees = jnp.abs(inner.search.level - own.leader.level) < deviation
        resumes = ~inner.stopped & (is_late | agrees)
        own = rarely(is_paused | inner.stopped, lambda old: self._next(old, resumes, context), own)
        return own._replace(inner=self._sized(own.inner, own.parts))

    def _next(self, own: NoiseAdaptedState, resumes: Array, context: Context) -> NoiseAdaptedState:
        """With a new run or, if it `resumes`, with the best so far."""
        space, leader, x0 = context.space, _leader(own), None
        key, place = context.stream.words(WRAPPER + 1, (2,), (1, space.size))
        if own.origin is not None:
            x0 = jnp.where(space.is_open[None], own.origin[None], space.anywhere(place))
        fresh = driver.start(self.strategy, Context(space, Random(key, context.stream.clock), x0))
        learner, centre, level, length, generation = leader
        search = own.inner.search._replace(centre=centre, level=level, length=length)
        resumed = with_learner(own.inner.replace(search=search, generation=generation), learner)
        return own._replace(
            inner=choose(resumes, resumed, fresh),
            parts=jnp.where(resumes, own.parts, self.first_parts),
            first_level=jnp.full_like(level, np.inf),
            leader=leader._replace(level=jnp.where(resumes, np.inf, level)),
            restarts=own.restarts + (~resumes).astype(jnp.int32),
            is_exploring=own.is_exploring & ~resumes,
        )

    def converged(self, own: NoiseAdaptedState, context: Context) -> Verdict:
        return Verdict(settled=own.told == 0)

    def members(self, own: NoiseAdaptedState, context: Context) -> tuple[Array, Array]:
        return context.points, own.latest

    def centre(self, own: NoiseAdaptedState, context: Context) -> Array:
        return context.space.clip(_leader(own).centre)

    def records(self, own: NoiseAdaptedState, context: Context) -> dict[str, Array]:
        return super().records(own, context) | {"restarts": own.restarts.astype(own.parts.dtype)}


def _run(inner: State[Any]) -> Run:
    _, centre, level, length = inner.search
    return Run(learner_of(inner), centre, level, length, inner.generation)


def _leader(own: NoiseAdaptedState) -> Run:
    """The run with the lowest level, which may be the current one."""
    current = _run(own.inner)
    has_level = own.first_level < np.inf
    is_ahead = (own.leader.level == np.inf) | (has_level & (current.level < own.leader.level))
    return choose(is_ahead, current, own.leader)
