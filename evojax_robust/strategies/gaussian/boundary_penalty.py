"""A penalty on the ranks of samples that fall into the box's mirror images.

The folded objective is symmetric about each bound. To a wide distribution a bound therefore looks
like the bottom of a valley, and on a multimodal function the search gets caught there. The penalty
counters that. It cannot take over the selection, because:

- it is counted in ranks, so neither the scale of the costs nor an outlier among them matters;
- it is a mean over the coordinates, so it does not grow with their number;
- it is 0 at a bound and quadratic beyond, so it vanishes as the search converges, even on a bound.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.spaces.space import Space
from evojax_robust.strategies.gaussian.folding import vertices
from evojax_robust.strategies.gaussian.normal import Normal

#: A sample a tenth of the width beyond in one coordinate of n falls back by this many λ / n places.
_WEIGHT = 10


def places(space: Space, normal: Normal, z: Array, population: Array, dim: Array) -> Array:
    """By how many places each row of `z` falls back. An open coordinate counts nothing."""
    assert normal.margin is not None
    y, per_step = normal.unfolded(z), jnp.where(space.is_open, 0, 1 / space.step)
    beyond = (y - jnp.clip(y, *vertices(space, normal.margin))) * per_step[None]
    return _WEIGHT * population / dim * jnp.sum(beyond * beyond, axis=1)


def reordered(order: Array, cost: Array, penalty: Array) -> Array:
    """`order` with each row moved back by `penalty` places; rows of +inf or NaN stay last."""

    def moved() -> Array:
        rank = lax.iota(penalty.dtype, len(order)) + rows(penalty, order)
        failed = rows(cost, order) >= np.finfo(cost.dtype).max
        return rows(order, ranking.order(jnp.where(failed, np.inf, rank)))

    # Less than one place changes nothing, so a narrow distribution needs no second sort.
    return lax.cond(jnp.max(penalty) > 1, moved, lambda: order)
