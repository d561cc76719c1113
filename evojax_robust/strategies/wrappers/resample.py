"""Observe every point several times; under a chance constraint, the LR method."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Members, Proposal, Task, Traits
from evojax_robust.core.strategy.wrapper import Wrapper


class Resample(Wrapper):
    """Give a strategy the mean of several observations of each point. It recommends the centre.

    With `min_feasibility` this is the method of Loughlin and Ranjithan (1999): a point's
    feasibility is estimated from its own observations alone.

    Args:
        strategy: Any strategy.
        repeats: How many times each point is evaluated.
        min_feasibility: α, the probability with which the answer must be feasible. Points that
            reach it rank first, by value, and the others by feasibility.
        penalty: If given, points are ranked by their value plus `penalty` times the amount by
            which their feasibility falls short of α.
    """

    repeats: int = static(10)
    _: dataclasses.KW_ONLY
    min_feasibility: ArrayLike | None = None
    penalty: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "repeats", checks.count("repeats", self.repeats))
        if self.repeats > 10**6:
            raise ValueError(f"repeats must be at most 1,000,000, got {self.repeats:,}.")
        inner = driver.traits(self.strategy)
        if inner.adds_noise:
            raise ValueError(
                "Resample would observe the same perturbation again and again. For a new one each "
                "time, put it inside: Perturb(Resample(strategy), sigma)."
            )
        if self.min_feasibility is not None:
            checks.probability("min_feasibility", self.min_feasibility)
            if inner.min_feasibility is not None:
                raise ValueError("strategy has a min_feasibility of its own: set it there alone.")
        if self.penalty is not None:
            checks.single("penalty", self.penalty)
            checks.positive("penalty", self.penalty)
            if self.min_feasibility is None:
                raise ValueError("penalty is for a chance constraint: pass min_feasibility too.")

    def configure(self, task: Task) -> Strategy[Any]:
        share = task.evaluations and max(1, task.evaluations // self.repeats)
        return super().configure(task.replace(evaluations=share))

    def traits(self) -> Traits:
        inner = super().traits()._replace(breeds=False, grows=False)
        required = inner.min_feasibility if self.min_feasibility is None else self.min_feasibility
        repeats = self.repeats * inner.first_repeats
        return inner._replace(
            for_noise=True, repeats=True, first_repeats=repeats, min_feasibility=required
        )

    def propose(self, own: Any, context: Context) -> tuple[Any, Any]:
        points, own = super().propose(own, context)
        most = max(np.iinfo(np.int32).max // (self.repeats * len(points)), 1)
        return Proposal(points, self.repeats * jnp.minimum(own["inner"].repeats, most)), own

    def admits(self, own: Any, context: Context) -> Array | None:
        if self.min_feasibility is None or context.feasible is None:
            return super().admits(own, context)
        enough = ranking.shortfall(context.feasible, self.min_feasibility) == 0
        inner = super().admits(own, context.replace(feasible=None))
        return enough if inner is None else enough & inner

    def update(self, own: Any, context: Context) -> Any:
        if self.min_feasibility is None or context.feasible is None:
            return super().update(own, context)
        shortfall = ranking.shortfall(context.feasible, self.min_feasibility)
        context = context.replace(feasible=None)
        if self.penalty is None:  # eq. 4.16
            return super().update(own, context.with_violation(shortfall))
        penalty = jnp.asarray(self.penalty).astype(shortfall.dtype) * shortfall  # eq. 2.26
        value = ranking.to_cost(ranking.to_fitness(context.value) + penalty)
        return super().update(own, context.replace(value=value))

    def members(self, own: Any, context: Context) -> Members:
        members = super().members(own, context)
        if self.min_feasibility is None:
            return members
        return members._replace(cost=ranking.from_preference(members.cost))
