"""What `Auto` runs under noise: CMA-ES that keeps its distribution, and averages its centres.

Once noise hides the slope, the ranks are random. The centre then wanders about the optimum, and the
covariance drifts until it has collapsed. So while the costs stay level the covariance learns
slowly and the step size is pushed up, and the answer is the average of the centres (Polyak and
Juditsky 1992). Among many open coordinates the centre moves by all ranks, as in `OpenES`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies import scales, stagnation
from evojax_robust.strategies.gaussian.base import Learner

#: The costs have left their level if their median is so many of its standard errors from it.
_SIGNIFICANT = 3

#: The average reaches back over at most this share of the generations.
_WINDOW = 0.2

#: The costs count as level after so many generations.
PATIENCE = 4

#: The covariance then learns at this share of its rates.
_SLOWING = 0.2

#: The step size then grows at this share of the rate at which CMA-ES itself adapts it.
_WIDENING = 0.15

#: That stops at this share of the box, beyond which local minima blur; or so many first steps.
_WIDEST_IN_A_BOX, _WIDEST = 0.03, 30


class AveragedState(NamedTuple):
    """The wrapped search, and moving averages over its generations."""

    inner: State[Any]
    centre: Array  # [n]
    level: Array  # of the median cost
    length: Array  # how many generations they stand for


class Averaged(Wrapper):
    """`CMAES` or `SepCMAES` for a noisy objective. It recommends the average of its centres."""

    def traits(self) -> Traits:
        return Traits(for_noise=True)

    def start(self, context: Context) -> AveragedState:
        strategy, space = self.strategy, context.space
        if context.x0 is not None:  # the best of a population is only its luckiest
            x, spread = jnp.mean(context.x0, axis=0), jnp.std(context.x0, axis=0)
            step = jnp.where(spread > 0, spread, scales.first(space, x))
            strategy = parts.replaced(strategy, init_step=step)
            context = context.replace(x0=space.clip(x[None]), x0_cost=None)
        inner = driver.start(strategy, context)
        zero = jnp.zeros_like(inner.best_cost)
        return AveragedState(inner, driver.centre(strategy, inner).point, zero, zero)

    def update(self, own: AveragedState, context: Context) -> AveragedState:
        inner, centre, level, length = own
        order, space = ranking.order(context.cost), context.space
        old, is_level = inner.search.learner, length > PATIENCE
        inner = (
            super().update(own._replace(inner=_with(inner, _slowed(old, is_level))), context).inner
        )
        new = inner.search.learner._replace(rates=old.rates)
        by_all = _by_all_ranks(old, inner.search.z, ranking.lag(context.cost, order))
        # A distribution as wide as a box would get lost among the fold's mirror images.
        many = scales.ramp(len(by_all), 10, 40)
        mean = jnp.where(
            space.is_open, many * by_all + (1 - many) * new.normal.mean, new.normal.mean
        )
        new = new._replace(normal=new.normal._replace(mean=mean))
        inner = _with(inner, _widened(new, space, is_level))

        size = old.sizes.population  # further rows are padding
        low, median = ranking.at_places(
            context.cost, order, *((size / k).astype(jnp.int32) for k in (6, 2))
        )
        # A sixth of the values lie more than one standard deviation below the median.
        error = 1.25 * (median - low) / size**0.5
        length = jnp.where(jnp.abs(median - level) < _SIGNIFICANT * error, length, length / 2)
        length = 1 + jnp.minimum(length, _WINDOW * context.generation.astype(length.dtype))
        centre += (driver.centre(self.strategy, inner).point - centre) / length
        level = jnp.where(ranking.is_finite(median), level + (median - level) / length, level)
        return AveragedState(inner, centre, level, length)

    def converged(self, own: AveragedState, context: Context) -> Verdict:
        # Under noise a record is luck, so the lack of one proves nothing.
        return stagnation.overlooked(super().converged(own, context))

    def centre(self, own: AveragedState, context: Context) -> Array:
        return context.space.clip(own.centre[None])[0]


def learner_of(state: State[AveragedState]) -> Learner:
    """That of the strategy inside."""
    return state.search.inner.search.learner


def with_learner(state: State[AveragedState], learner: Learner) -> State[AveragedState]:
    """`state` with another one."""
    return state.replace(search=state.search._replace(inner=_with(state.search.inner, learner)))


def _with(inner: State[Any], learner: Learner) -> State[Any]:
    return inner.replace(search=inner.search._replace(learner=learner))


def _slowed(learner: Learner, due: Array) -> Learner:
    share = jnp.where(due, _SLOWING, 1).astype(learner.rates.decay.dtype)
    return learner._replace(rates=learner.rates.slowed(share))


def _by_all_ranks(learner: Learner, z: Array, lag: Array) -> Array:
    """The next mean. The step is about as long as CMA-ES's: more if λ is large beside n."""
    dim, size, _, real = learner.sizes
    rate = jnp.clip(jnp.sqrt(6 * size / dim), 0.5, 1.6)
    lag = jnp.where(real, lag.astype(z.dtype) + (len(z) - size), 0)
    weights = -lag * rate * jnp.sqrt(3 / size**3 / learner.rates.mass)
    return learner.normal.moved(dot(weights, z)).mean


def _widened(learner: Learner, space: Space, due: Array) -> Learner:
    normal, rate = learner.normal, learner.rates.step_path / learner.rates.damping
    in_a_box = _WIDEST_IN_A_BOX * 10 * space.step
    widest = jnp.where(space.is_open, _WIDEST * normal.first_scale, in_a_box)
    factor = jnp.where(due & (normal.scale < widest), 1 + _WIDENING * rate, 1)
    return learner._replace(normal=normal.scaled(space, factor))
