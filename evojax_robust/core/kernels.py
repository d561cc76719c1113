"""Control over where XLA's CPU compiler cuts a computation into loops.

Left alone it fuses a whole generation's arithmetic into one loop nest. A gather anywhere in that
loop stops it from being vectorised, and a short inner axis (30 coordinates) leaves much of it to
scalar remainders. These helpers keep heavy arithmetic in flat loops of its own and gathers in
theirs. They change no value, and on other backends they leave fusion to the compiler.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_BLOCK = 64  # rows
_SMALL = 32  # up to this side, a plain loop ends before a library's matrix product has set out


@jax.jit
def materialize(x: Array) -> Array:
    """`x`, computed in full and stored before anything reads it."""
    return lax.platform_dependent(x, cpu=_scatter_nothing, default=lambda x: x)


def elementwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, for arrays of one shape, as one flat loop."""
    return materialize(function(*(a.ravel() for a in arrays))).reshape(arrays[0].shape)


def take(table: Array, index: Array) -> Array:
    """`table.ravel()[index]`, for indices known to be in range."""
    return elementwise(lambda i: rows(table.ravel(), i), materialize(index))


def rows(table: Array, index: Array) -> Array:
    """`table[index]`, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running_count(flags: Array) -> Array:
    """How many of `flags` are set, up to and including each, as int32."""
    return jnp.cumsum(flags, dtype=jnp.int32)


def totals(*vectors: Array) -> list[Array]:
    """The sum of each vector, in one loop; `jnp.sum` would take two for each."""
    zeros = [jnp.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(list(vectors), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product in full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def outer_sum(z: Array, weights: Array) -> Array:
    """Σ w z zᵀ over the rows of `z`. Many trailing rows without weight, as padding, are skipped."""
    if max(z.shape) <= _SMALL:
        return jnp.sum((z * weights[:, None])[:, :, None] * z[:, None], axis=0)
    if len(z) < 4 * _BLOCK:
        return dot(z.T * weights[None], z)
    row = lax.iota(jnp.int32, len(z))

    def add(block: Array, total: Array) -> Array:
        # A slice that would pass the end is moved back, over rows that have been counted.
        some, weight, at = (
            lax.dynamic_slice_in_dim(a, block * _BLOCK, _BLOCK) for a in (z, weights, row)
        )
        return total + outer_sum(some, jnp.where(at >= block * _BLOCK, weight, 0))

    blocks = jnp.max(jnp.where(weights != 0, row, 0)) // _BLOCK + 1
    return lax.fori_loop(jnp.int32(0), blocks, add, jnp.zeros((z.shape[1],) * 2, z.dtype))


def high_product(a: Array, b: ArrayLike) -> Array:
    """The upper 32 bits of the product of two uint32."""
    if jax.__version_info__ >= (0, 12) or jax.device_count() == 1:
        return lax.mulhi(a, b)
    # JAX 0.10 cannot compile `mulhi` into a program that spans devices: multiply the halves.
    half, low = np.uint32(16), np.uint32(0xFFFF)
    b = jnp.asarray(b)
    middle = (a >> half) * (b & low) + ((a & low) * (b & low) >> half)
    carry = ((a & low) * (b >> half) + (middle & low)) >> half
    return (a >> half) * (b >> half) + (middle >> half) + carry


def _scatter_nothing(x: Array) -> Array:
    # XLA fuses nothing through a scatter, and one whose indices are all out of range is free.
    # lax.optimization_barrier would say this better, but JAX 0.10 drops it before fusing.
    if x.size < 2:
        return x
    beyond = max(x.shape) + np.arange(2 * x.ndim, dtype=np.int32).reshape(2, x.ndim)
    axes = tuple(range(x.ndim))
    numbers = lax.ScatterDimensionNumbers((), axes, axes)
    return lax.scatter(x, beyond, np.array([1, 0], x.dtype), numbers, mode="drop")
