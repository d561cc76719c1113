"""Cholesky factors, and solving with them.

A call to cuSOLVER, or to cuBLAS for a solve, cannot be part of a CUDA graph. Nor then can a branch
that holds one, so the host waits for its condition even when it is not taken. A loop in the branch
does the same. So an accelerator factorises small matrices by a fixed sequence of plain kernels.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.backends import anew, briefly, by_backend, unknown_zero

#: Up to this side, a brief run is over sooner with plain loops than if it waits for LAPACK to load.
_SMALL = 24

#: Up to this side an accelerator calls no library. The kernels grow in number with the side.
_UNROLLED = 64

#: How many rows one kernel eliminates. XLA splits a kernel for more.
_BLOCK = 5


def factorised(matrix: Array, right: Array) -> tuple[Array, Array]:
    """L and L⁻¹ right, for a vector and L Lᵀ = matrix. Unless that is positive definite, L = I."""
    size = len(matrix)

    def by_library() -> tuple[Array, Array]:
        factor = cholesky(matrix)
        factor = jnp.where(jnp.isfinite(factor[-1, -1]), factor, jnp.eye(size, dtype=matrix.dtype))
        return factor, solve_lower(factor, right)

    def unrolled() -> tuple[Array, Array]:
        both = jnp.column_stack([matrix, right])  # elimination makes this [Lᵀ, L⁻¹ right]
        for first in range(0, size, _BLOCK):  # with `first` hidden from XLA, they compile once
            both = _eliminated(*anew((both, np.int32(first))), min(_BLOCK, size - first))
        both = anew(both)
        is_definite = jnp.isfinite(both[-1, -2])
        identity = np.eye(size, dtype=matrix.dtype)
        upper = jnp.where(is_definite & np.tri(size, dtype=bool).T, both[:, :-1], identity)
        return upper.T, jnp.where(is_definite, both[:, -1], right)

    return by_library() if size > _UNROLLED else by_backend(cpu=by_library, accelerator=unrolled)


def least_pivot(rows: Array) -> Array:
    """The least square on the diagonal of the factor of rows rowsᵀ, which is never formed."""

    def by_library() -> Array:
        return jnp.min(jnp.abs(jnp.diagonal(jnp.linalg.qr(rows.T, mode="r")))) ** 2

    def project(rest: Array, _: None) -> tuple[Array, Array]:
        products = jnp.sum(rest * rest[:1], axis=1, keepdims=True)
        square = jnp.maximum(products[0, 0], np.finfo(rows.dtype).tiny)
        # With the next row moved to the top, all steps are alike, and compile once.
        return anew(jnp.roll(rest - products / square * rest[:1], -1, axis=0)), square

    def unrolled() -> Array:  # modified Gram-Schmidt, whose factor is as accurate as Householder's
        return jnp.min(lax.scan(project, rows, length=len(rows), unroll=True)[1])

    if len(rows) > _UNROLLED:
        return by_library()
    return by_backend(cpu=by_library, accelerator=unrolled)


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
    """factor⁻¹ right, for a lower triangular matrix."""
    if right.ndim > 1 or not _is_looped(factor):
        return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    row = lax.iota(jnp.int32, len(right))

    def substitute(j: Array, x: Array) -> Array:
        own = _column(factor, j)
        value = _column(x, j) / _column(own, j)
        return jnp.where(row == j, value, x - own * value)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(right)), substitute, right)


@jax.jit(static_argnums=2)
def _eliminated(matrix: Array, first: Array, count: int) -> Array:
    """After `count` more rows of Cholesky's elimination, which reads only the upper triangle.

    Each entry factorises the block on the diagonal for itself, so that all of it is one kernel.
    """
    zero = unknown_zero(matrix.astype(jnp.int32))
    row = lax.broadcasted_iota(jnp.int32, matrix.shape, 0) + zero - first
    one = (zero + 1).astype(matrix.dtype)
    top = lax.dynamic_slice_in_dim(matrix, first, count, 0, allow_negative_indices=False)
    block = lax.dynamic_slice_in_dim(top, first, count, 1, allow_negative_indices=False)
    # Of each of these rows an entry needs the part in the block, and two more: those in the columns
    # that have the numbers of its own row and of its own column.
    needed = [[*block[j, j:], top[j, : len(matrix), None], top[j, None]] for j in range(count)]
    needed = [[one * entry for entry in entries] for entries in needed]
    for j in range(count):
        (pivot, *own), *needed = needed
        scale = lax.rsqrt(pivot)
        own = [entry * scale for entry in own]
        needed = [
            [entry - own[i] * above for entry, above in zip(entries, own[i:], strict=True)]
            for i, entries in enumerate(needed)
        ]
        matrix = jnp.where(
            row > j, matrix - own[-2] * own[-1], jnp.where(row == j, own[-1], matrix)
        )
    return matrix


def _is_looped(matrix: Array) -> bool:
    return briefly.value and len(matrix) <= _SMALL


def _column(array: Array, j: Array) -> Array:
    last = array.ndim - 1
    return lax.dynamic_index_in_dim(array, j, last, keepdims=False, allow_negative_indices=False)
