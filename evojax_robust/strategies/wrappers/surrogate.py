"""Spare evaluations by a quadratic model: the surrogate of lq-CMA-ES (Hansen 2019), in batches."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.numerics.random import Random, indices
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.base import Rescoring, Strategy
from evojax_robust.core.strategy.state import State, Told
from evojax_robust.strategies.gaussian.cmaes import CMAES
from evojax_robust.strategies.members import Members
from evojax_robust.strategies.wrappers import regression
from evojax_robust.strategies.wrappers.base import Wrapper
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
    latest: Members  # the latest evaluation in each row


class Surrogate(Wrapper):
    """Evaluate only the most promising rows, while a quadratic model ranks the others well.

    As in lq-CMA-ES (Hansen 2019), the model is fitted to the latest evaluations: linear at first,
    then with squares, then in full. If it fails to rank them, the rest of the generation follows in
    a second ask. A fit takes time of order n⁶, so this is for costly objectives of up to about 20
    coordinates, without noise.

    Args:
        strategy: One that keeps no parents, such as `CMAES`, since it is told the model's values.
        min_correlation: The least rank correlation (Kendall's τ) at which the model is used.
    """

    strategy: Strategy[Any] = dataclasses.field(default_factory=CMAES)
    min_correlation: ArrayLike = dataclasses.field(default=0.85, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("min_correlation", self.min_correlation)

    def _check(self, space: Space) -> None:
        super()._check(space)
        dim = space.layout.size
        memory.require(
            6 * regression.terms(dim) ** 2 * space.layout.dtype.itemsize,
            f"A quadratic model in {dim:,} dimensions",
            "Leave Surrogate out.",
        )

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, SurrogateState]:
        inner = self.strategy._flat_init(random, space, start)
        (size, dim), dtype = inner.asked.shape, space.layout.dtype
        capacity = max(2 * regression.terms(dim), size, regression.LATEST)
        return inner._points, SurrogateState(
            inner,
            x=jnp.zeros((capacity, dim), dtype),
            cost=jnp.full(capacity, np.inf, dtype),
            stored=jnp.int32(0),
            model=Model.blank(dim, dtype),
            trusted=jnp.zeros((), bool),
            rest=jnp.zeros(2, jnp.int32),
            known=jnp.zeros(size, bool),
            latest=Members.unscored(inner._points),
        )

    def _ask(self, state: State[SurrogateState]) -> State[SurrogateState]:
        search = state.search
        inner = rarely(~jnp.any(search.known), self.strategy._flat_ask, search.inner)
        wanted = (inner.repeats > 0) & ~search.known
        order = ranking.order(jnp.where(wanted, search.model(inner._points), np.inf))
        few = ranking.by_row(indices(len(order)), order) < -(-len(order) // _SHARE)
        repeats = jnp.where(wanted & (few | ~search.trusted), inner.repeats, 0)
        return state.replace(
            asked=inner._points, repeats=repeats, search=search._replace(inner=inner)
        )

    def _tell(self, state: State[SurrogateState], told: Told) -> SurrogateState:
        search, new, capacity = state.search, state.repeats > 0, len(state.search.cost)
        finite = ranking.is_finite(told.cost)
        count = search.stored + running_count(finite)
        slots = jnp.where(finite, (count - 1) % capacity, capacity)
        x = search.x.at[slots].set(state.asked, mode="drop")
        cost, count = search.cost.at[slots].set(told.cost, mode="drop"), count[-1]
        known, latest = search.known | new, search.latest.overwritten(new, state.asked, told.cost)

        def fit(_: tuple[Model, Array]) -> tuple[Model, Array]:
            model, correlation = regression.fitted(
                x, cost, (count - 1 - indices(capacity)) % capacity
            )
            return model, correlation >= jnp.asarray(self.min_correlation).astype(cost.dtype)

        failures, wait = search.rest
        model, trusted = rarely(wait <= 0, fit, (search.model, jnp.zeros((), bool)))
        trusted &= jnp.all(finite | ~new)  # it knows nothing of where the objective fails
        failures = jnp.where(trusted, 0, failures + (wait <= 0).astype(jnp.int32))
        wait = jnp.where(wait <= 0, jnp.minimum(failures - _GRACE, _LONGEST_REST), wait - 1)

        # The model's values are shifted so that their best is the best that was evaluated.
        complete = jnp.all(known | (search.inner.repeats == 0))
        expected = model(state.asked)
        expected += jnp.min(jnp.where(known, latest.cost, np.inf)) - jnp.min(expected)
        costs = jnp.where(complete, latest.cost, ranking.to_cost(expected))
        done = complete | trusted
        inner = rarely(done, lambda asked: self._told_on(asked, costs), search.inner)
        rest = jnp.stack([failures, wait])
        return SurrogateState(inner, x, cost, count, model, trusted, rest, known & ~done, latest)

    def _settled(self, state: State[SurrogateState]) -> Array:
        return super()._settled(state) & ~jnp.any(state.search.known)

    def _rescored(self, state: State[SurrogateState], change: Rescoring) -> SurrogateState:
        search = super()._rescored(state, change)  # what is stored is of another objective
        return search._replace(
            cost=jnp.full_like(search.cost, np.inf), trusted=search.trusted & False
        )

    def _prospect(self, state: State[SurrogateState]) -> Array:
        return self.strategy._prospect(state.search.inner)

    def _members(self, state: State[SurrogateState]) -> tuple[Array, Array]:
        return state.search.latest
