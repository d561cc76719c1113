"""Telling a Gaussian search of points that an earlier distribution has sampled (Hansen 2011)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evojax_robust.core.strategy.state import State, inner_of, with_inner
from evojax_robust.strategies.gaussian.base import GaussianState
from evojax_robust.strategies.gaussian.folding import unfold


@jax.jit
def injected(state: State[Any], points: Array) -> State[Any]:
    """A state that has been asked, with `points` in the place of those that it proposed.

    A search with a full covariance learns from its samples z, so those are found again, and
    shortened if they are unlikely. Any other search reads the points, or follows a gradient that
    is merely late.
    """
    own, space = state._own, state.space
    if (inner := inner_of(own)) is not None:
        own = with_inner(own, injected(inner, points[: len(inner.asked)]))
    elif isinstance(own, GaussianState) and (normal := own.learner.normal).shape is not None:
        offsets = unfold(space, normal.margin, points) - normal.mean[None]
        scaled = jnp.nan_to_num(offsets / (normal.facing * normal.scale)[None])
        z = jnp.linalg.solve(
            normal.shape, jnp.where((space.lower < space.upper)[None], scaled, 0).T
        ).T
        longest = space.size**0.5 + 2 * space.size / (space.size + 2)
        own = own._replace(z=z / jnp.maximum(jnp.linalg.norm(z, axis=1) / longest, 1)[:, None])
    return state.replace(asked=points)._with_own(own)
