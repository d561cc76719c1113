"""A search for one objective, which looks for the basins that local steps cannot reach."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.state import State
from evojax_robust.strategies.pareto.elite import Frame


class Scout(NamedTuple):
    """The state of a `Restart`, each of whose runs minimises another weighted sum."""

    search: State[Any]
    frame: Frame  # as it was when the run began
    weights: Array  # [m]

    @classmethod
    def start(cls, strategy: Strategy[Any], frame: Frame, context: Context) -> Self:
        """The first run weighs the objectives equally."""
        stream = Random(context.random._words(2), context.stream.clock)
        x0 = None if context.x0 is None else context.x0[:1]
        search = driver.start(strategy, Context(context.space, stream, x0))
        return cls(search, frame, jnp.ones_like(frame.ideal) / len(frame.ideal))

    def told(self, strategy: Strategy[Any], frame: Frame, context: Context) -> "Scout":
        """Once it has learnt the values of its points."""
        frame = choose(self.search._own.inner.scored, self.frame, frame)
        total = jnp.sum(frame.scaled(context.objectives) * self.weights[None], axis=1)
        value = jnp.where(ranking.is_finite(context.value), total, context.value)
        search = driver.tell(
            strategy, self.search, ranking.to_fitness(value), None, context.violation
        )
        drawn = jnp.log(context.random.uniform(len(self.weights))) ** 2
        weights = jnp.where(search._own.inner.scored, self.weights, drawn / jnp.sum(drawn))
        return Scout(search, frame, weights)
