"""The mutations of Yamamura 2016, Table 2.1, the two crossovers, and the repair of bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space


class Mutation(NamedTuple):
    """v = base + F Σ (a - b). A member is "current", "best", "pbest" or the number of a donor."""

    base: str | int
    differences: tuple[tuple[str | int, str | int], ...]

    @property
    def members(self) -> set[str | int]:
        """All that the formula names."""
        return {self.base}.union(*self.differences)

    @property
    def donors(self) -> int:
        """How many random members it needs. The last of them may come from the archive."""
        return sum(isinstance(member, int) for member in self.members)

    def apply(self, x: dict[str | int, Array], scale: Array) -> Array:
        """The mutants, from each named member [N, n] and F [N, 1]."""
        first, *others = (x[a] - x[b] for a, b in self.differences)
        return x[self.base] + scale * sum(others, first)


MUTATIONS = {
    "rand/1": Mutation(0, ((1, 2),)),
    "rand/2": Mutation(0, ((1, 2), (3, 4))),
    "best/1": Mutation("best", ((0, 1),)),
    "best/2": Mutation("best", ((0, 1), (2, 3))),
    "current-to-rand/1": Mutation("current", ((0, "current"), (1, 2))),
    "current-to-best/1": Mutation("current", (("best", "current"), (0, 1))),
    "current-to-pbest/1": Mutation("current", (("pbest", "current"), (0, 1))),
    "rand-to-pbest/1": Mutation(0, (("pbest", 0), (1, 2))),
}


def distinct_donors(words: Array, choices: list[Array]) -> list[Array]:
    """For each member, donors that differ from it and from each other; donor k is below choices[k].

    A draw among those that are left steps over the ones already taken, lowest first.
    """
    taken, donors = [indices(words.shape[1])], []
    for word, size in zip(words, choices, strict=True):
        donor = samplers.integer(word, size - len(taken))
        for other in taken:
            donor += (donor >= other).astype(jnp.int32)
        donors.append(donor)
        for k, other in enumerate(taken):  # insert it, keeping `taken` sorted
            taken[k], donor = jnp.minimum(other, donor), jnp.maximum(other, donor)
        taken.append(donor)
    return donors


def binomial(words: Array, start: Array, rate: Array, dim: int) -> Array:
    """Which coordinates come from the mutant: `start`, and each other with probability `rate`."""
    return (samplers.uniform(words) < rate[:, None]) | (indices(dim)[None] == start[:, None])


def exponential(words: Array, start: Array, rate: Array, dim: int) -> Array:
    """A cyclic run from `start` that grows by one more coordinate with probability `rate`."""
    more = jnp.log(samplers.uniform(words)) / jnp.minimum(jnp.log(rate), -1e-30)[:, None]
    offset = indices(dim)[None] - start[:, None]
    return jnp.where(offset < 0, offset + dim, offset).astype(jnp.float32) <= more


CROSSOVERS = {"binomial": binomial, "exponential": exponential}


def repair(child: Array, parent: Array, space: Space) -> Array:
    """Move a coordinate that left the box to halfway between the parent and that bound."""
    lower, upper = space.lower[None], space.upper[None]
    inside = (child >= lower) & (child <= upper)
    return jnp.where(inside, child, 0.5 * parent + 0.5 * jnp.where(child < lower, lower, upper))
