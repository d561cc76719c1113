"""The simple genetic algorithm on Gray-coded bits (Goldberg 1989)."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Members, Task, Traits, Verdict

#: Where the box is open, the code spans this many default steps to that side of x0.
_OPEN_REACH = 50


class SimpleGAState(NamedTuple):
    """The population. Its strings are the codes of its points, and are not kept."""

    x: Array  # [N, n]
    cost: Array  # [N]
    low: Array  # [1, n], the point coded by 0
    high: Array  # [1, n]
    mothers: Array  # int32[N], of the latest children


class SimpleGA(Strategy[SimpleGAState]):
    """The simple genetic algorithm (Goldberg 1989), on a Gray code of the box.

    It has roulette selection, one-point crossover and bit flips. Each generation replaces the
    last. The defaults are those of Tsutsui's experiments. Where the box is open, the code spans
    5 max(|x0|, 1) to that side of `x0`.

    Args:
        population: How many members.
        bits: For each coordinate, from 2 to 30.
        p_crossover: The probability that two parents are crossed.
        p_mutation: The probability that a bit flips.
        scaling: A member's slice of the wheel follows its "rank"; or, with "window", how much
            better it is than the worst. That is proportional selection if the worst scores 0.
    """

    population: int = static(200)
    bits: int = static(15)
    _: dataclasses.KW_ONLY
    p_crossover: ArrayLike = 0.6
    p_mutation: ArrayLike = 0.006
    scaling: str = static("rank")

    def __post_init__(self) -> None:
        for name in ("population", "bits"):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), 2))
        if self.bits > 30:
            raise ValueError(f"bits must be at most 30, got {self.bits}.")
        checks.probability("p_crossover", self.p_crossover)
        checks.probability("p_mutation", self.p_mutation)
        checks.choice("scaling", self.scaling, ("rank", "window"))

    def configure(self, task: Task) -> Self:
        memory.require_population("population", self.population, task.space.layout)
        return self

    def traits(self) -> Traits:
        return Traits(breeds=True, warm_start=True)

    def start(self, context: Context) -> First:
        first, space = context.sample(self.population), context.space
        reach = _OPEN_REACH * space.step[None]
        low, high = space.clip(first[:1] - reach), space.clip(first[:1] + reach)
        cost = jnp.full(self.population, np.inf, first.dtype)
        return First(first, SimpleGAState(first, cost, low, high, indices(self.population)))

    def propose(self, own: SimpleGAState, context: Context) -> tuple[Any, SimpleGAState]:
        (size, dim), bits = context.points.shape, self.bits
        pairs = (size + 1) // 2
        spins, (crossing, cuts), flips = context.stream.words(
            0, (2, pairs), (2, pairs), (bits, size, dim)
        )
        wheel = jnp.cumsum(self._slices(own.cost))
        chosen = jnp.searchsorted(wheel, samplers.uniform(spins) * wheel[-1]).astype(jnp.int32)
        mother, father = self._encode(own)[chosen]

        # The bits after the cut, counted along the whole string, change places.
        cut = 1 + samplers.integer(cuts, dim * bits - 1)
        cut = jnp.where(samplers.uniform(crossing) < _single(self.p_crossover), cut, dim * bits)
        tail = jnp.clip(bits * (indices(dim)[None] + 1) - cut[:, None], 0, bits)
        swap = (mother ^ father) & ((1 << tail) - 1)
        children = jnp.concatenate([mother ^ swap, father ^ swap])[:size]

        flipped = (samplers.uniform(flips) < _single(self.p_mutation)).astype(jnp.int32)
        children ^= jnp.sum(flipped << indices(bits)[:, None, None], axis=0, dtype=jnp.int32)
        asked = jnp.where(
            context.scored, context.space.clip(self._decode(own, children)), context.points
        )
        return asked, own._replace(mothers=chosen.ravel()[:size])

    def _slices(self, cost: Array) -> Array:
        """Each member's slice of the wheel, in float32."""
        if self.scaling == "rank":  # one more than the number of worse members
            worse = len(cost) - jnp.searchsorted(jnp.sort(cost), cost, side="right")
            return (1 + worse).astype(jnp.float32)
        valid = ranking.is_finite(cost)
        lead = jnp.where(valid, jnp.max(cost, where=valid, initial=-np.inf) / 2 - cost / 2, 0)
        even = (cost == jnp.min(cost)).astype(cost.dtype)
        return jnp.where(jnp.max(lead) > 0, lead / jnp.max(lead), even).astype(jnp.float32)

    def _encode(self, search: SimpleGAState) -> Array:
        top = 2**self.bits - 1
        share = jnp.nan_to_num((search.x / 2 - search.low / 2) / (search.high / 2 - search.low / 2))
        level = jnp.minimum(jnp.round(jnp.clip(share, 0, 1) * top).astype(jnp.int32), top)
        return level ^ (level >> 1)

    def _decode(self, search: SimpleGAState, code: Array) -> Array:
        for shift in (1, 2, 4, 8, 16):
            code ^= code >> shift
        share = code.astype(search.x.dtype) / (2**self.bits - 1)
        return (1 - share) * search.low + share * search.high

    def update(self, own: SimpleGAState, context: Context) -> SimpleGAState:
        return own._replace(x=context.points, cost=context.cost)

    def members(self, own: SimpleGAState, context: Context) -> Members:
        return Members(own.x, own.cost, parents=own.mothers)

    def with_members(
        self, own: SimpleGAState, points: Array, cost: Array, context: Context
    ) -> SimpleGAState:
        return own._replace(x=points, cost=cost)

    def converged(self, own: SimpleGAState, context: Context) -> Verdict:
        low, high, space = own.low[0], own.high[0], context.space
        near = space.step / 10
        held = (context.best < low + near) & (low > space.lower)
        held |= (context.best > high - near) & (high < space.upper)
        message = "SimpleGA ended at the edge of its code; give it finite bounds."
        return Verdict(warnings={message: jnp.any(held)})


def _single(probability: ArrayLike) -> Array:
    return jnp.asarray(probability).astype(jnp.float32)
