"""Spare evaluations by a quadratic model: the surrogate of lq-CMA-ES (Hansen 2019), in batches."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Rescoring, Task, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.strategies.gaussian.cmaes import CMAES
from evojax_robust.strategies.members import Scored
from evojax_robust.strategies.wrappers import regression
from evojax_robust.strategies.wrappers.regression import Model

#: While the model is trusted, one row in so many is evaluated.
_SHARE = 10

#: After the first few failures in a row the model rests one more ask for each, up to a limit.
_GRACE, _LONGEST_REST = 3, 8


class SurrogateState(NamedTuple):
    """The wrapped search, the latest evaluations, and the model of them."""

    inner: State[Any]
    x: Array  # [M, n], a ring
    cost: Array  # [M]
    stored: Array  # int32, how many have ever been stored
    model: Model
    trusted: Array  # whether it ranked the latest evaluations well
    rest: Array  # int32[2]: failures in a row, and asks until the next fit
    known: Array  # bool[rows], those of the wrapped strategy's ask that have been evaluated
    latest: Scored  # the latest evaluation in each row


class Surrogate(Wrapper):
    """Evaluate only the most promising rows, while a quadratic model ranks the others well.

    As in lq-CMA-ES (Hansen 2019), the model is fitted to the latest evaluations: linear at first,
    and fully quadratic once there are enough. If it ranks them badly, the other points are
    evaluated in a second batch. A fit takes time of order n⁶, so this is for costly objectives
    of up to about 20 coordinates, without noise.

    Args:
        strategy: One that keeps no parents, such as `CMAES`, since it is told the model's values.
        min_correlation: The least rank correlation (Kendall's τ) at which the model is used.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=CMAES)
    min_correlation: ArrayLike = dataclasses.field(default=0.85, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("min_correlation", self.min_correlation)

    def configure(self, task: Task) -> Strategy[Any]:
        dim = task.space.size
        memory.require(
            6 * regression.terms(dim) ** 2 * task.space.layout.dtype.itemsize,
            f"A quadratic model in {dim:,} dimensions",
            "Leave Surrogate out.",
        )
        return super().configure(task)

    def traits(self) -> Traits:
        return super().traits()._replace(breeds=False)

    def start(self, context: Context) -> First:
        inner = driver.start(self.strategy, context)
        (size, dim), dtype = inner.asked.shape, context.space.layout.dtype
        capacity = max(2 * regression.terms(dim), size, regression.LATEST)
        own = SurrogateState(
            inner,
            x=jnp.zeros((capacity, dim), dtype),
            cost=jnp.full(capacity, np.inf, dtype),
            stored=jnp.int32(0),
            model=Model.blank(dim, dtype),
            trusted=jnp.zeros((), bool),
            rest=jnp.zeros(2, jnp.int32),
            known=jnp.zeros(size, bool),
            latest=Scored.unscored(inner._points),
        )
        return First(inner._points, own)

    def propose(self, own: SurrogateState, context: Context) -> tuple[Any, SurrogateState]:
        inner = rarely(~jnp.any(own.known), functools.partial(driver.ask, self.strategy), own.inner)
        wanted = (inner.repeats > 0) & ~own.known
        order = ranking.order(jnp.where(wanted, own.model(inner._points), np.inf))
        few = ranking.by_row(indices(len(order)), order) < -(-len(order) // _SHARE)
        repeats = jnp.where(wanted & (few | ~own.trusted), inner.repeats, 0)
        return Proposal(inner._points, repeats), own._replace(inner=inner)

    def update(self, own: SurrogateState, context: Context) -> SurrogateState:
        new, capacity = context.repeats > 0, len(own.cost)
        finite = ranking.is_finite(context.cost)
        count = own.stored + running_count(finite)
        slots = jnp.where(finite, (count - 1) % capacity, capacity)
        x = own.x.at[slots].set(context.points, mode="drop")
        cost, count = own.cost.at[slots].set(context.cost, mode="drop"), count[-1]
        known, latest = own.known | new, own.latest.overwritten(new, context.points, context.cost)

        def fit(_: tuple[Model, Array]) -> tuple[Model, Array]:
            model, correlation = regression.fitted(
                x, cost, (count - 1 - indices(capacity)) % capacity
            )
            return model, correlation >= jnp.asarray(self.min_correlation).astype(cost.dtype)

        failures, wait = own.rest
        model, trusted = rarely(wait <= 0, fit, (own.model, jnp.zeros((), bool)))
        trusted &= jnp.all(finite | ~new)  # it knows nothing of where the objective fails
        failures = jnp.where(trusted, 0, failures + (wait <= 0).astype(jnp.int32))
        wait = jnp.where(wait <= 0, jnp.minimum(failures - _GRACE, _LONGEST_REST), wait - 1)

        # The model's values are shifted so that their best is the best that was evaluated.
        complete = jnp.all(known | (own.inner.repeats == 0))
        expected = model(context.points)
        expected += jnp.min(jnp.where(known, latest.cost, np.inf)) - jnp.min(expected)
        costs = jnp.where(complete, latest.cost, ranking.to_cost(expected))
        done = complete | trusted
        told = context.with_cost(costs)
        if driver.traits(self).min_feasibility is not None:
            told = told.replace(feasible=ranking.is_finite(costs).astype(costs.dtype))
        inner = rarely(
            done, lambda asked: Wrapper.update(self, {"inner": asked}, told)["inner"], own.inner
        )
        rest = jnp.stack([failures, wait])
        return SurrogateState(inner, x, cost, count, model, trusted, rest, known & ~done, latest)

    def converged(self, own: SurrogateState, context: Context) -> Verdict:
        inner = super().converged(own, context)
        return inner._replace(settled=inner.settled & ~jnp.any(own.known))

    def rescore(self, own: SurrogateState, change: Rescoring, context: Context) -> SurrogateState:
        own = super().rescore(own, change, context)  # what is stored is of another objective
        return own._replace(cost=jnp.full_like(own.cost, np.inf), trusted=own.trusted & False)

    def members(self, own: SurrogateState, context: Context) -> tuple[Array, Array]:
        return own.latest
