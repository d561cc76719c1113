"""What the diagnostics share: checked input, and deviations that neither under- nor overflow."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def as_points(points: ArrayLike, name: str = "points") -> Array:
    """`points` as a floating-point matrix with a row for each member."""
    x = jnp.asarray(points)
    if x.ndim != 2 or x.size == 0:
        raise ValueError(f"{name} must have shape (members, coordinates), got {x.shape}.")
    return x if x.dtype in (jnp.float32, jnp.float64) else x.astype(float)


def per_member(name: str, values: ArrayLike, x: Array) -> Array:
    """`values`, which must hold one for each row of `x`."""
    if np.shape(values) != (len(x),):
        raise ValueError(f"{name} must have shape ({len(x)},), got {np.shape(values)}.")
    return jnp.asarray(values)


def as_mask(where: ArrayLike | None, x: Array) -> tuple[Array, Array]:
    """Which rows of `x` count, and how many they are."""
    mask = jnp.ones(len(x), bool) if where is None else per_member("where", where, x).astype(bool)
    return mask, jnp.sum(mask).astype(x.dtype)


def deviations(x: Array, mask: Array) -> Array:
    """The rows of `x` minus their mean; zero for the rows that `mask` excludes."""
    # Measured from one member first: exactly zero where all agree, which x - mean is not.
    relative = jnp.where(mask[:, None], x - x[jnp.argmax(mask)][None], 0)
    mean = jnp.sum(relative, axis=0, keepdims=True) / jnp.maximum(jnp.sum(mask), 1).astype(x.dtype)
    return jnp.where(mask[:, None], relative - mean, 0)


def extent(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude, or 1 if that is 0: what to divide by before squaring."""
    largest = jnp.max(jnp.abs(values), axis=axis, keepdims=True)
    return jnp.where(largest > 0, largest, 1)
