"""Correlated mutation: a product of n(n - 1)/2 plane rotations (Schwefel 1981; Rudolph 1992)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: β of eq. 2.21 in Matsumura 2002: Schwefel's five degrees.
ANGLE_STEP = math.radians(5)

#: Beyond this the angles of 200 offspring pass 400 MB, and no population could adapt them.
MAX_DIMENSION = 1000


def angle_count(dim: int) -> int:
    """How many planes there are."""
    return dim * (dim - 1) // 2


def wrap(angles: Array) -> Array:
    """The same angles within [-π, π]."""
    return angles - 2 * math.pi * jnp.round(angles / (2 * math.pi))


def rotate(vectors: Array, angles: Array) -> Array:
    """Turn each of `vectors` [members, n] in the planes (0, 1), (0, 2), ..., (n - 2, n - 1).

    Planes (i, j) with the same i + j share no axis, so they turn together: 2n - 3 rounds.
    """
    dim = vectors.shape[1]
    if dim == 1:
        return vectors
    axis = np.arange(dim, dtype=np.int32)
    partner = np.arange(1, 2 * dim - 2, dtype=np.int32)[:, None] - axis
    partner = np.where((partner >= 0) & (partner < dim), partner, axis)
    plane = np.zeros((dim, dim), np.int32)
    plane[np.triu_indices(dim, 1)] = np.arange(angle_count(dim))
    plane = (plane + plane.T)[axis, partner]
    sign = np.sign(axis - partner).astype(np.float32)[..., None]
    cos, sin = jnp.cos(angles.T), jnp.sin(angles.T)

    def turn(v: Array, this_round: tuple[Any, ...]) -> tuple[Array, None]:
        partner, plane, sign = this_round
        own = jnp.where(sign == 0, 1, cos[plane]).astype(v.dtype)
        return own * v + (sign * sin[plane]).astype(v.dtype) * v[partner], None

    return jax.lax.scan(turn, vectors.T, (partner, plane, sign))[0].T
