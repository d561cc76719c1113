"""Where a member of a portfolio begins a run, at what scale and population, and when it ends.

Runs are of two kinds, as in BIPOP-CMA-ES (Hansen 2009). A *global* one begins anywhere, with a
larger population. A *local* one begins near the best point, at a random scale.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import WRAPPER, Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies import scales
from evojax_robust.strategies.portfolio.turns import Kind

#: A local run's scale is down to so many decades below the usual; in open space, also above it.
_DECADES = 1.5

#: A global run begins within this share of the box's width.
_INNER = 0.8

#: The shares of runs whose scales are `relative`, and of global ones that also multiply x0.
_RELATIVE, _RESCALED = 0.7, 0.5

#: The standard deviation of the logarithm of those multipliers.
_MAGNITUDES = 3.0

#: A population of at least so many has converged if most costs are within so many rounding errors.
_FEWEST, _ROUNDINGS = 4, 100

#: It is taken to gain no more than so many times the spread of those costs.
_HOPE = 30


#: A search of more coordinates than this begins with more caution; in full from twice as many.
_MANY = 100
#: A turn of so many evaluations for each coordinate is short; one of the second figure is not.
_SHORT, _LONG = 20, 100


class Opening(NamedTuple):
    """How a run begins."""

    random: Random
    x: Array  # [n]
    step: Array  # [n], for a strategy that improves one point
    spread: Array  # [n], for one that samples a region


def first_point(space: Space, random: Random, start: Start) -> Array:
    """x0, or a point near the middle of the box. Among many coordinates that is the middle itself.

    There a random offset is all but sure to be a loss, which a short run does not win back.
    """
    x, many = start.point(space, random), scales.ramp(space.layout.size, _MANY, 2 * _MANY)
    if start.points is not None or not many:
        return x
    return space.clip(((1 - many) * x + many * (0.5 * space.lower + 0.5 * space.upper))[None])[0]


def opening(
    space: Space, random: Random, origin: Array | None, best: Array, kind: Kind, turn: Array
) -> Opening:
    """That of a run of this `kind`. `origin` is x0, if it was given."""
    dtype, (is_first, is_local, at_best, shrink) = space.layout.dtype, kind
    key, dice, words = random.words(WRAPPER + 1, (2,), (2,), best.shape)
    (size, choice), z = samplers.uniform(dice).astype(dtype), samplers.normal(words).astype(dtype)
    near = is_first | is_local | at_best
    home = best if origin is None else jnp.where(near, best, origin)

    # Given x0, most later runs take their scales from the magnitudes of the coordinates.
    own = first = wide = scales.wide(space, home)
    if origin is not None:
        own = scales.relative(space, jnp.where(is_first, origin, home))
        first = scales.first(space, origin)
    if len(best) > _MANY:
        first = jnp.where(space.is_open, first, _narrowing(len(best), turn) * first)
    step = jnp.where((choice < _RELATIVE) & (is_local | space.is_open), own, wide)
    above = jnp.where(space.is_open, _DECADES, 0).astype(dtype)
    step *= 10 ** (above - size * jnp.where(is_local, above + _DECADES, above))

    middle = 0.5 * space.lower + 0.5 * space.upper
    anywhere = middle + _INNER * (space.anywhere(words[None])[0] - middle)
    x = jnp.where(space.is_open | is_local, home + step * z, anywhere)
    if origin is not None:  # a guess is often wrong by orders of magnitude, and seldom in its sign
        other = space.clip((home * jnp.exp(_MAGNITUDES * z))[None])[0]
        rescaled = space.is_open & ~near & (choice < _RESCALED) & (other != 0)
        x, step = jnp.where(rescaled, other, x), jnp.where(rescaled, 0.3 * jnp.abs(other), step)
    x = jnp.where(is_first | at_best, best, space.reflect(x[None])[0])
    step, spread = (shrink * jnp.where(is_first, a, step) for a in (own, first))
    return Opening(Random(key, random.clock), x, step, spread)


def _narrowing(dim: int, turn: Array) -> Array:
    """A factor on the first step size in a box.

    On a sphere the best step size falls as 1 / √n. A run takes of the order of n generations to
    learn that, which a short turn does not have.
    """
    brevity = jnp.clip(jnp.log(_LONG * dim / turn) / math.log(_LONG / _SHORT), 0, 1)
    return (4 / math.sqrt(dim)) ** (scales.ramp(dim, _MANY, 2 * _MANY) * brevity)


def is_over(strategy: Strategy[Any], state: State[Any], best_cost: Array) -> Array:
    """Whether a run has stopped, or will not get below the portfolio's `best_cost`."""
    is_behind = state.best_cost > best_cost
    members = driver.members(strategy, state) if driver.traits(strategy).breeds else None
    if members is None or len(cost := members.cost) < _FEWEST:
        return state.stopped | (
            is_behind & (driver.verdict(strategy, state).lower_bound > best_cost)
        )
    # A population has no criteria of its own, so it is judged by the spread of its costs.
    place = 3 * jnp.sum(members.alive, dtype=jnp.int32) // 4
    low, high = ranking.at_places(cost, ranking.order(cost), 0, place)
    is_flat = high - low <= _ROUNDINGS * np.finfo(cost.dtype).eps * jnp.abs(low)
    return state.stopped | is_flat | (is_behind & (low - _HOPE * (high - low) > best_cost))


def with_step(strategy: Any, opening: Opening) -> Strategy[Any]:
    """`strategy` with the step of `opening`, unless it has an `init_step` or is Auto's choice."""
    if getattr(strategy, "init_step", 0) is None:
        step = opening.step if driver.traits(strategy).local else opening.spread
        return parts.replaced(strategy, init_step=step)
    if isinstance(strategy, Wrapper) and parts.shown(strategy) is strategy:
        return parts.replaced(strategy, strategy=with_step(strategy.strategy, opening))
    return strategy
