"""How a Gaussian strategy doubles its population at a restart, while its asks keep their size.

A large generation is handed out over several asks. So shapes stay fixed, trials at different
stages can share a `vmap`, and no evaluation is spent on padding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics.backends import by_batching, if_any_lane, rarely
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context


class Part(NamedTuple):
    """What one ask adds to a generation."""

    z: Array  # [λ, n]
    cost: Array  # [λ]
    penalty: Array | None  # [λ]


class Gathered(NamedTuple):
    """The parts of a generation that have been told."""

    z: Array  # [parts, λ, n]
    cost: Array  # [parts, λ]
    told: Array  # int32, how many parts
    wanted: Array  # int32, how many make a generation
    penalty: Array | None  # [parts, λ], the boundary penalty; None without bounds

    @classmethod
    def empty(cls, first: Array, context: Context) -> Self:
        """For asks like `first`, at the level that `context` gives."""
        doublings = context.doublings or 0
        z = jnp.zeros((2**doublings, *first.shape), first.dtype)
        wanted = 1 << jnp.minimum(jnp.int32(context.level), doublings)
        penalty = jnp.zeros_like(z[..., 0]) if context.space.bounded else None
        return cls(z, jnp.full_like(z[..., 0], np.inf), jnp.int32(0), wanted, penalty)


#: A `Learner`, and what has been gathered for it.
Learnt = tuple[Any, Gathered]


def learnt(
    adapted: Callable[..., Any], space: Space, part: Part, learner: Any, gathered: Gathered
) -> Learnt:
    """With one more part. `adapted` is the strategy's update from a whole generation."""
    arguments = adapted, space, part, (learner, gathered)
    return by_batching(
        part.cost, lambda: _with_part(*arguments), lambda: _with_part_or_whole(*arguments)
    )


def _with_part(adapted: Callable[..., Any], space: Space, part: Part, before: Learnt) -> Learnt:
    """With one more part, and adapted if that completes a generation."""
    gathered = _counted(_stored(part, before[1]))
    adapt = functools.partial(_adapted_to_all, adapted, space, gathered)
    return rarely(gathered.told == 0, adapt, before[0]), gathered


def _with_part_or_whole(
    adapted: Callable[..., Any], space: Space, part: Part, before: Learnt
) -> Learnt:
    """The same for lanes side by side. The padding is skipped while no population has grown."""
    (learner, gathered), has_grown = before, before[1].wanted > 1
    gathered = _counted(if_any_lane(has_grown, functools.partial(_stored, part), gathered))
    adapt = functools.partial(_adapted_to_all, adapted, space, gathered)
    learner = rarely(has_grown & (gathered.told == 0), adapt, learner)

    sizes, rates = jax.tree.map(
        lambda a: a[: len(part.cost)] if a.shape == learner.sizes.real.shape else a,
        (learner.sizes, learner.rates),
    )
    unpadded = learner._replace(sizes=sizes, rates=rates)
    new = adapted(unpadded, space, part.z, part.cost, penalty=part.penalty)
    new = new._replace(sizes=learner.sizes, rates=learner.rates)
    return choose(has_grown, learner, new), gathered


def _stored(part: Part, gathered: Gathered) -> Gathered:
    z, cost, count, wanted, penalty = gathered
    z, cost, penalty = jax.tree.map(lambda a, b: a.at[count].set(b), Part(z, cost, penalty), part)
    return Gathered(z, cost, count, wanted, penalty)


def _counted(gathered: Gathered) -> Gathered:
    return gathered._replace(told=lax.rem(gathered.told + 1, gathered.wanted))


def _adapted_to_all(
    adapted: Callable[..., Any], space: Space, gathered: Gathered, learner: Any
) -> Any:
    parts = Part(gathered.z, gathered.cost, gathered.penalty)
    z, cost, penalty = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), parts)
    return adapted(learner, space, z, cost, penalty=penalty)
