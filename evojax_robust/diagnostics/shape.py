"""The shape of a population: Hotelling's T² and principal components.

Both come from the SVD of the scaled deviations, never from a covariance matrix, so they hold for
fewer members than dimensions, for a collapsed population and at any scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core import checks


class Components(NamedTuple):
    """Principal components, largest first; there are k = min(members, n)."""

    scores: Array  # [members, k]
    rates: Array  # [k], each one's share of the variance; all 0 for a collapsed population


def hotelling_t2(points: ArrayLike) -> Array:
    """Each member's squared Mahalanobis distance from the mean of `points` [members, n].

    The covariance is the unbiased one, inverted within the subspace that the population spans:
    the values sum to (members - 1) times its rank.
    """
    deviations = _deviations(as_points(points))
    u, _, _, spanned = _svd(deviations / _extent(deviations, axis=0))
    return (len(u) - 1) * jnp.sum(jnp.where(spanned[None], u**2, 0), axis=1)


def hotelling_t2_of_mean(points: ArrayLike, centre: ArrayLike) -> Array:
    """The one-sample T² for the hypothesis that `points` [members, n] have the mean `centre`.

    This is eq. 4.1 of Matsumura 2002. Directions that the population does not span are ignored.
    """
    x = as_points(points)
    if np.shape(centre) not in ((), x.shape[1:]):
        raise ValueError(f"centre must have shape {x.shape[1:]}, got {np.shape(centre)}.")
    deviations = _deviations(x)
    extent = _extent(deviations, axis=0)
    offset = (x[0] - jnp.asarray(centre, x.dtype) - deviations[0]) / extent[0]
    _, s, vt, spanned = _svd(deviations / extent)
    whitened = jnp.dot(vt, offset, precision="highest") / jnp.where(spanned, s, jnp.inf)
    return len(x) * (len(x) - 1) * jnp.sum(whitened**2)


def pca(points: ArrayLike, matrix: str = "covariance") -> Components:
    """The scores and contribution rates of `points` [members, n].

    `matrix` is "covariance" or "correlation". Each component's largest loading is positive.
    """
    checks.choice("matrix", matrix, ("covariance", "correlation"))
    deviations = _deviations(as_points(points))
    unit = _extent(deviations, axis=0 if matrix == "correlation" else None)
    scaled = deviations / unit
    if matrix == "correlation":
        variance = jnp.sum(scaled**2, axis=0, keepdims=True) / max(len(scaled) - 1, 1)
        scaled, unit = (
            scaled / jnp.sqrt(jnp.where(variance > 0, variance, 1)),
            jnp.ones_like(unit[:, :1]),
        )
    u, s, vt, spanned = _svd(scaled)
    s = jnp.where(spanned, s, 0)
    signed = jnp.where(vt.max(axis=1) >= -vt.min(axis=1), s, -s)
    return Components(u * signed[None] * unit, s**2 / jnp.where(s[0] > 0, jnp.sum(s**2), 1))


def as_points(points: ArrayLike) -> Array:
    """`points` as a floating-point matrix with a row for each member."""
    x = jnp.asarray(points)
    if x.ndim != 2 or x.size == 0:
        raise ValueError(f"points must have shape (members, coordinates), got {x.shape}.")
    return x if x.dtype in (jnp.float32, jnp.float64) else x.astype(float)


def _deviations(x: Array) -> Array:
    relative = x - x[:1]  # exactly zero where all members agree, which x - mean is not
    return relative - jnp.mean(relative, axis=0, keepdims=True)


def _extent(deviations: Array, axis: int | None) -> Array:
    largest = jnp.max(jnp.abs(deviations), axis=axis, keepdims=True)
    return jnp.where(largest > 0, largest, 1)


def _svd(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The thin SVD, and which of its directions stand above rounding error."""
    u, s, vt = jnp.linalg.svd(matrix, full_matrices=False)
    above = s > s[0] * max(matrix.shape) * np.finfo(matrix.dtype).eps
    return u, s, vt, above & (np.arange(len(s)) < len(matrix) - 1)
