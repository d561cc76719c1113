"""Control over where XLA cuts a computation into kernels.

On CPU it would fuse a whole generation's arithmetic into one loop nest. A gather anywhere in that
loop stops it from being vectorised, and a short inner axis (30 coordinates) leaves much of it to
scalar remainders. These helpers keep heavy arithmetic in flat loops of its own and gathers in
theirs. On an accelerator they do the opposite, and take the form that fuses most.

XLA can compile a whole loop as one kernel if it has no scatter or sort. That does not pay: without
the scatters here, `DE` and `SNES` take 1.0 to 1.7 times as long in 5 dimensions, and 2.4 to 7.6
times in 30, on JAX 0.10 and 0.12.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics.backends import briefly, by_backend

_LONG_COLUMN = 64
_BLOCK = 64  # rows
_SMALL = 32  # up to this side, a plain loop ends before a library's matrix product has set out


@jax.jit
def materialize(x: Array) -> Array:
    """`x`, computed in full and stored before anything reads it."""
    return by_backend(x, cpu=_scatter_nothing, accelerator=lambda x: x)


def elementwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, for arrays of one shape, as one flat loop."""

    def flat(*arrays: Array) -> Array:
        return _scatter_nothing(function(*(a.ravel() for a in arrays))).reshape(arrays[0].shape)

    return by_backend(*arrays, cpu=flat, accelerator=function)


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
    """The sum of each along its first axis, in one loop; `jnp.sum` would take two for each."""
    zeros = [jnp.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(list(vectors), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))


def moments(z: Array, first: Array, second: Array) -> list[Array]:
    """Σ first z and Σ second z², over the rows of `z`."""

    def in_one_reduction() -> list[Array]:
        terms = first[:, None] * z, second[:, None] * z * z
        if z.dtype != np.float32:
            return totals(*terms)
        # XLA would store z if it went into two sums, or into short ones, which one thread adds up.
        # In float64 it may store the padded terms instead, which is worse.
        spare = (0, max(_LONG_COLUMN - len(z), 0)), (0, 0)
        total = jnp.sum(jnp.pad(lax.complex(*terms), spare), axis=0)
        return [total.real, total.imag]

    return by_backend(cpu=lambda: [dot(first, z), dot(second, z * z)], accelerator=in_one_reduction)


def vector(*numbers: ArrayLike) -> Array:
    """`jnp.stack` of some scalars; on an accelerator, in a form that fuses with its readers."""

    def selected() -> Array:
        place, result = lax.iota(jnp.int32, len(numbers)), jnp.asarray(numbers[-1])
        for i, number in enumerate(numbers[:-1]):
            result = jnp.where(place == i, number, result)
        return result

    return by_backend(cpu=lambda: jnp.array(numbers), accelerator=selected)


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product in full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def outer_sum(z: Array, weights: Array) -> Array:
    """Σ w z zᵀ over the rows of `z`. A CPU skips many trailing rows without weight, as padding."""
    if max(z.shape) <= _SMALL:
        return jnp.sum((z * weights[:, None])[:, :, None] * z[:, None], axis=0)
    if len(z) < 4 * _BLOCK or (briefly.value and z.shape[1] <= _SMALL):
        return _outer_product(z, weights)
    return by_backend(z, weights, cpu=_outer_sum_in_blocks, accelerator=_outer_product)


def _outer_product(z: Array, weights: Array) -> Array:
    return dot(z.T * weights[None], z)


def _outer_sum_in_blocks(z: Array, weights: Array) -> Array:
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
