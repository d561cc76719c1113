"""Differential evolution among members with smaller asks, as `Auto` runs it for a large budget.

Every ask of a portfolio is padded to the largest, and a compiled objective evaluates the padding.
So a generation is handed out in parts.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import STATIC
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper


class InPartsState(NamedTuple):
    """The wrapped search, and the costs of its generation so far."""

    inner: State[Any]
    cost: Array
    told: Array  # int32, rows


class InParts(Wrapper):
    """A population whose size is a multiple of `population`, asked for so many rows at a time.

    Where the box is closed it starts anywhere, so that the best point so far does not draw it in.
    """

    population: int = dataclasses.field(metadata=STATIC)

    def start(self, context: Context) -> First:
        size, step = self.strategy.population, self.strategy.init_step  # type: ignore[attr-defined]
        x0 = context.replace(best=context.x0[0]).sample(size, step)
        inner = driver.start(self.strategy, context.replace(x0=x0))
        return First(
            x0[: self.population],
            InPartsState(inner, jnp.full_like(x0[:, 0], np.inf), jnp.int32(0)),
        )

    def propose(self, own: InPartsState, context: Context) -> tuple[Any, InPartsState]:
        inner = rarely(own.told == 0, lambda old: driver.ask(self.strategy, old), own.inner)
        part = (
            lax.dynamic_slice_in_dim(a, own.told, self.population)
            for a in (inner.asked, inner.repeats)
        )
        return Proposal(*part), own._replace(inner=inner)

    def update(self, own: InPartsState, context: Context) -> InPartsState:
        cost = lax.dynamic_update_slice_in_dim(own.cost, context.cost, own.told, 0)
        told = own.told + self.population
        is_complete = told >= jnp.sum(own.inner.repeats, dtype=jnp.int32)  # padding comes last

        def learnt(old: State[Any]) -> State[Any]:
            return driver.tell(self.strategy, old, ranking.to_fitness(cost))

        inner = rarely(is_complete, learnt, own.inner)
        return InPartsState(inner, cost, jnp.where(is_complete, 0, told))
