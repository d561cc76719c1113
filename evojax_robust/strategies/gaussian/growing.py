"""A Gaussian strategy whose population doubles at each restart, while its asks keep their size.

A large generation is handed out over several asks. So shapes stay fixed, trials at different
stages can share a `vmap`, and no evaluation is spent on padding.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import memory
from evojax_robust.core.basics.pytree import STATIC, choose
from evojax_robust.core.numerics.backends import by_batching, if_any_lane, rarely
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Rescoring, Strategy
from evojax_robust.core.strategy.state import State, Told
from evojax_robust.strategies.gaussian.base import Gaussian, GaussianState, Learner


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


Learnt = tuple[Learner, Gathered]


class Growing(Strategy[GaussianState]):
    """`method` with 2^`level` times its population, for a level up to `doublings`."""

    method: Gaussian
    doublings: int = dataclasses.field(metadata=STATIC)
    level: Array | int = 0

    _takes_any_points = False

    def _check(self, space: Space) -> None:
        self.method._check(space)
        dim = space.layout.size
        rows = 2**self.doublings * self.method._size(dim)
        memory.require(
            3 * rows * dim * space.layout.dtype.itemsize,
            f"A population of {rows:,} in {dim:,} dimensions",
            "Lower the doublings of Restart.",
        )

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, GaussianState]:
        first, search = self.method._init(random, space, start)
        size, parts = len(first), 2**self.doublings
        wanted = 1 << jnp.minimum(jnp.int32(self.level), self.doublings)
        learner = self.method._learner(space, search.learner.normal, wanted * size, parts * size)
        z = jnp.zeros((parts, *first.shape), first.dtype)
        penalty = jnp.zeros_like(z[..., 0]) if space.bounded else None
        gathered = Gathered(z, jnp.full_like(z[..., 0], np.inf), jnp.int32(0), wanted, penalty)
        return first, search._replace(learner=learner, extra=gathered)

    def _ask(self, state: State[GaussianState]) -> State[GaussianState]:
        return self.method._ask(state)

    def _tell(self, state: State[GaussianState], told: Told) -> GaussianState:
        z = self.method._all_z(state)
        part = Part(z, told.cost, self.method._penalty(state, z))
        arguments = self.method, state.space, part, (state.search.learner, state.search.extra)
        learner, gathered = by_batching(
            told.cost, lambda: _with_part(*arguments), lambda: _with_part_or_whole(*arguments)
        )
        learner = self.method._refreshed(learner, state.space)
        return state.search._replace(learner=learner, cost=told.cost, extra=gathered)

    def _settled(self, state: State[GaussianState]) -> Array:
        return state.search.extra.told == 0

    def _rescored(self, state: State[GaussianState], change: Rescoring) -> GaussianState:
        return self.method._rescored(state, change)

    def _stop(self, state: State[GaussianState]) -> Array:
        return self.method._stop(state)

    def _prospect(self, state: State[GaussianState]) -> Array:
        return self.method._prospect(state)

    def _members(self, state: State[GaussianState]) -> tuple[Array, Array]:
        return self.method._members(state)

    def _centre(self, state: State[GaussianState]) -> Array:
        return self.method._centre(state)

    def _reports(self, state: State[GaussianState]) -> dict[str, Array]:
        return self.method._reports(state)


def growing(strategy: Strategy[Any], doublings: int, level: Array | int) -> Strategy[Any]:
    """`Growing` around `strategy`, if its population can grow; and else itself."""
    if isinstance(strategy, Gaussian) and not strategy._traits().for_noise:
        return Growing(strategy, doublings, level)
    return strategy


def _with_part(method: Gaussian, space: Space, part: Part, before: Learnt) -> Learnt:
    """With one more part, and adapted if that completes a generation."""
    gathered = _counted(_stored(part, before[1]))
    adapt = functools.partial(_adapted_to_all, method, space, gathered)
    return rarely(gathered.told == 0, adapt, before[0]), gathered


def _with_part_or_whole(method: Gaussian, space: Space, part: Part, before: Learnt) -> Learnt:
    """The same for lanes side by side. The padding is skipped while no population has grown."""
    (learner, gathered), has_grown = before, before[1].wanted > 1
    gathered = _counted(if_any_lane(has_grown, functools.partial(_stored, part), gathered))
    adapt = functools.partial(_adapted_to_all, method, space, gathered)
    learner = rarely(has_grown & (gathered.told == 0), adapt, learner)

    sizes, rates = jax.tree.map(
        lambda a: a[: len(part.cost)] if a.shape == learner.sizes.real.shape else a,
        (learner.sizes, learner.rates),
    )
    unpadded = learner._replace(sizes=sizes, rates=rates)
    new = method._adapted(unpadded, space, part.z, part.cost, penalty=part.penalty)
    new = new._replace(sizes=learner.sizes, rates=learner.rates)
    return choose(has_grown, learner, new), gathered


def _stored(part: Part, gathered: Gathered) -> Gathered:
    z, cost, count, wanted, penalty = gathered
    z, cost, penalty = jax.tree.map(lambda a, b: a.at[count].set(b), Part(z, cost, penalty), part)
    return Gathered(z, cost, count, wanted, penalty)


def _counted(gathered: Gathered) -> Gathered:
    return gathered._replace(told=lax.rem(gathered.told + 1, gathered.wanted))


def _adapted_to_all(
    method: Gaussian, space: Space, gathered: Gathered, learner: Learner
) -> Learner:
    parts = Part(gathered.z, gathered.cost, gathered.penalty)
    z, cost, penalty = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), parts)
    return method._adapted(learner, space, z, cost, penalty=penalty)
