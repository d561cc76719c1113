"""A gene that counts something, such as hidden units (Matsumura 2002, §6.4)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import WRAPPER
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Traits
from evojax_robust.core.strategy.wrapper import Wrapper, require_members


class Stepwise(Wrapper):
    """Make the last coordinate a count, which a child inherits and now and then changes by one.

    Matsumura (2002) evolves the number of hidden units of a network in this way.
    The count starts from that of `x0` or, without one, from its lower bound.

    Args:
        strategy: A strategy that keeps a population: of the ES, DE or GA families.
        p_step: The probability that a child's count is one more or one less than its parent's.
    """

    strategy: Strategy[Any]
    p_step: ArrayLike = dataclasses.field(default=0.1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_members(self)
        checks.probability("p_step", self.p_step)

    def traits(self) -> Traits:
        return super().traits()._replace(breeds=False)

    def start(self, context: Context) -> Any:
        inner, space = driver.start(self.strategy, context), context.space
        if context.x0_cost is not None:
            return {"inner": inner}
        counts = space.lower[-1:] if context.x0 is None else context.x0[:, -1]

        def counted(x: Array) -> Array:
            return _with_counts(space, x, jnp.resize(counts, x.shape[:1]))

        x, cost, *_ = driver.members(self.strategy, inner)
        inner = driver.with_members(self.strategy, inner, counted(x), cost)
        return {"inner": inner.replace(asked=counted(inner.asked))}

    def propose(self, own: Any, context: Context) -> tuple[Any, Any]:
        points, own = super().propose(own, context)
        members = driver.members(self.strategy, own["inner"], lineage=True)
        inherited = members.points[members.parents, -1]
        u = samplers.uniform(*context.stream.words(WRAPPER + 3, inherited.shape))
        half = jnp.asarray(self.p_step).astype(u.dtype) / 2
        step = jnp.where(u < half, -1, jnp.where(u > 1 - half, 1, 0)).astype(inherited.dtype)
        counts = jnp.where(context.scored, inherited + step, context.points[:, -1])
        return _with_counts(context.space, points, counts), own

    def centre(self, own: Any, context: Context) -> Array:
        centre = super().centre(own, context).point[None]
        return _with_counts(context.space, centre, centre[:, -1])[0]

    def records(self, own: Any, context: Context) -> dict[str, Array]:
        x, _, alive, _ = super().members(own, context)
        return super().records(own, context) | {"count": jnp.mean(x[:, -1], where=alive)}


def _with_counts(space: Space, x: Array, counts: Array) -> Array:
    whole = jnp.clip(jnp.round(counts), jnp.ceil(space.lower[-1]), jnp.floor(space.upper[-1]))
    return x.at[:, -1].set(jnp.clip(whole, space.lower[-1], space.upper[-1]))
