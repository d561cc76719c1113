"""The selection of evolutionary programming (Matsumura 2002, §2.2.2)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import rows
from evojax_robust.core.numerics.random import indices


def tournament(cost: Array, words: Array, count: int) -> Array:
    """The `count` members with most wins against the opponents that `words` [q, members] pick.

    A member wins unless its opponent is better. Equal wins go to the lower cost, so the best
    member always survives; +inf and NaN win nothing.
    """
    opponents, size = words.shape
    order = ranking.order(cost)
    ranked = rows(cost, order)
    wins = ranked[None] <= rows(ranked, samplers.integer(words, size))
    wins = jnp.where(ranked < np.finfo(cost.dtype).max, jnp.sum(wins, 0, dtype=jnp.int32), 0)
    standing = lax.sort((opponents - wins) * size + indices(size), is_stable=False)
    return rows(order, standing[:count] % size)
