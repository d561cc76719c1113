"""The shape of a population: Hotelling's T² and principal components.

Both come from the SVD of the scaled deviations, never from a covariance matrix, so they hold for
fewer members than dimensions, for a collapsed population and at any scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.diagnostics.points import as_mask, as_points, deviations, extent


class Components(NamedTuple):
    """Principal components, largest first; there are k = min(members, n)."""

    scores: Array  # [members, k]
    rates: Array  # [k], each one's share of the variance; all 0 for a collapsed population


def hotelling_t2(points: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """Each member's squared Mahalanobis distance from the mean of `points` [members, n].

    The covariance is the unbiased one, inverted within the subspace that the population spans:
    the values sum to (members - 1) times its rank.
    `where` is an optional boolean mask of the members to include.
    """
    x = as_points(points)
    mask, count = as_mask(where, x)
    centred = deviations(x, mask)
    u, _, _, spanned = _svd(centred / extent(centred, axis=0), count)
    return (count - 1) * jnp.sum(jnp.where(spanned[None], u**2, 0), axis=1)


def hotelling_t2_of_mean(points: ArrayLike, centre: ArrayLike) -> Array:
    """The one-sample T² for the hypothesis that `points` [members, n] have the mean `centre`.

    This is eq. 4.1 of Matsumura 2002. Directions that the population does not span are ignored.
    """
    x = as_points(points)
    if np.shape(centre) not in ((), x.shape[1:]):
        raise ValueError(f"centre must have shape {x.shape[1:]}, got {np.shape(centre)}.")
    mask, count = as_mask(None, x)
    centred = deviations(x, mask)
    unit = extent(centred, axis=0)
    offset = (x[0] - jnp.asarray(centre, x.dtype) - centred[0]) / unit[0]
    _, s, vt, spanned = _svd(centred / unit, count)
    whitened = dot(vt, offset) / jnp.where(spanned, s, jnp.inf)
    return count * (count - 1) * jnp.sum(whitened**2)


def pca(
    points: ArrayLike, matrix: str = "covariance", *, where: ArrayLike | None = None
) -> Components:
    """Principal component analysis of `points` [members, n]: scores and explained variance.

    `matrix` is "covariance" or "correlation". Each component's largest loading is positive.
    `where` is an optional boolean mask of the members to include.
    """
    checks.choice("matrix", matrix, ("covariance", "correlation"))
    x = as_points(points)
    mask, count = as_mask(where, x)
    centred = deviations(x, mask)
    unit = extent(centred, axis=0 if matrix == "correlation" else None)
    scaled = centred / unit
    if matrix == "correlation":
        variance = jnp.sum(scaled**2, axis=0, keepdims=True) / jnp.maximum(count - 1, 1)
        scaled, unit = scaled / extent(jnp.sqrt(variance), axis=0), jnp.ones((), x.dtype)
    u, s, vt, spanned = _svd(scaled, count)
    s = jnp.where(spanned, s, 0)
    signed = jnp.where(vt.max(axis=1) >= -vt.min(axis=1), s, -s)
    return Components(u * signed[None] * unit, s**2 / extent(jnp.sum(s**2)))


def _svd(matrix: Array, members: Array) -> tuple[Array, Array, Array, Array]:
    """The thin SVD of centred rows, and which of its directions stand above rounding error."""
    u, s, vt = jnp.linalg.svd(matrix, full_matrices=False)
    above = s > s[0] * max(matrix.shape) * np.finfo(matrix.dtype).eps
    return u, s, vt, above & (jnp.arange(len(s), dtype=s.dtype) < members - 1)
