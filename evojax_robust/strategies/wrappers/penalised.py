"""A Gaussian strategy under an augmented Lagrangian, as a member of the default's portfolio.

The portfolio ranks by feasibility, and tells its members the constraints as it tells `SQP`. Each
run begins with a penalty of its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics.pytree import choose, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import ConstraintCounts, Task
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.wrappers.lagrangian import Lagrangian


class PenalisedState(NamedTuple):
    """The wrapped search, and its penalty."""

    inner: State[Any]
    lagrangian: Lagrangian


class Penalised(Wrapper):
    """`CMAES` or `SepCMAES`, ranking by the cost plus a penalty. `Auto` uses it."""

    counts: ConstraintCounts = static(ConstraintCounts(0, 0))

    def configure(self, task: Task) -> Strategy[Any]:
        return parts.replaced(super().configure(task), counts=task._constraints)

    def start(self, context: Context) -> PenalisedState:
        values = jnp.zeros((1, sum(self.counts)), context.space.layout.dtype)
        return PenalisedState(driver.start(self.strategy, context), Lagrangian.blank(values))

    def update(self, own: PenalisedState, context: Context) -> PenalisedState:
        values = context._constraints[:, : sum(self.counts)]
        is_equality = np.arange(values.shape[1]) >= self.counts.inequalities
        old = choose(context.scored, own.lagrangian, own.lagrangian.first(context.value, values))
        cost = old.penalised(context.value, values, is_equality)
        # Where the objective has no value, only the violation shows the way.
        violation = jnp.where(ranking.is_finite(cost), 0, context.violation)
        told = context.replace(value=cost, violation=violation, _constraints=None)
        own = super().update(own, told)
        new = old.updated(cost, values, values[jnp.argmin(cost)], is_equality, context.space.size)
        new = choose(driver.verdict(self.strategy, own.inner).settled, new, old)
        return super().rescore(own, lambda _, same: same, context)._replace(lagrangian=new)
