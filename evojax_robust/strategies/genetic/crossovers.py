"""Crossovers of n + 1 parents whose children inherit their mean and unbiased covariance.

Each gives coefficients ζ [children, n + 1]: a child is the parents' mean, plus ζ times their
offsets from it (Masutomi 2015, eq. 2.14).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import samplers


def rex(words: Array) -> Array:
    """Normal coefficients (Kobayashi 2009)."""
    return samplers.normal(words) / math.sqrt(words.shape[1] - 1)


def hex_(words: Array) -> Array:
    """Uniform in an ellipsoid (§4.5): eq. 4.8 applied to a ball of radius √(n + 2)."""
    dim = words.shape[1] - 1
    s = math.sqrt(dim + 2) * ball(words)
    total, root = jnp.sum(s, axis=1, keepdims=True), math.sqrt(dim + 1)
    return jnp.concatenate([s + total * (1 / root - 1) / dim, -total / root], axis=1) / math.sqrt(
        dim
    )


def spx(words: Array) -> Array:
    """Uniform in the parents' simplex, expanded (Tsutsui, Yamamura and Higuchi 1999)."""
    dim, shares = words.shape[1] - 1, -jnp.log(samplers.uniform(words))
    expansion = math.sqrt((dim + 1) * (dim + 2) / dim)
    return expansion * shares / jnp.sum(shares, axis=1, keepdims=True)


def ball(words: Array) -> Array:
    """From words [points, n + 1], points uniform in the unit ball (eq. 4.9)."""
    z = samplers.normal(words[:, 1:])
    radius = samplers.uniform(words[:, :1]) ** (1 / z.shape[1])
    length = jnp.linalg.norm(z, axis=1, keepdims=True)
    return z * radius / jnp.maximum(length, np.finfo(np.float32).tiny)


CROSSOVERS = {"rex": rex, "hex": hex_, "spx": spx}
