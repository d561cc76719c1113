"""Cholesky factors, and solving with them."""

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.numerics.backends import briefly

#: Up to this side, a brief run is over sooner with plain loops than if it waits for LAPACK to load.
_SMALL = 24


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. Unless that is positive definite, it ends in NaN."""
    if not _is_looped(matrix):  # its transpose is laid out as the libraries want it
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))

    def eliminate(j: Array, a: Array) -> Array:
        own = _column(a, j) * lax.rsqrt(_column(_column(a, j), j))
        left = jnp.where(column == j, own[:, None], a)
        return jnp.where(column > j, a - own[:, None] * own[None], left)

    factor = lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)
    return jnp.where(row >= column, factor, 0)


def solve_lower(factor: Array, right: Array) -> Array:
    """factor⁻¹ right, for a lower triangular matrix or a diagonal."""
    if factor.ndim == 1:
        return right / factor
    if right.ndim > 1 or not _is_looped(factor):
        return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    row = lax.iota(jnp.int32, len(right))

    def substitute(j: Array, x: Array) -> Array:
        own = _column(factor, j)
        value = _column(x, j) / _column(own, j)
        return jnp.where(row == j, value, x - own * value)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(right)), substitute, right)


def _is_looped(matrix: Array) -> bool:
    return briefly.value and len(matrix) <= _SMALL


def _column(array: Array, j: Array) -> Array:
    last = array.ndim - 1
    return lax.dynamic_index_in_dim(array, j, last, keepdims=False, allow_negative_indices=False)
