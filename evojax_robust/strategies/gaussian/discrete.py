"""What keeps a normal distribution moving in integers and choices.

A discrete coordinate's standard deviation has a minimum (Marty et al. 2024), and its mean stays
near the centre of a cell. So every sample has a small, known chance of changing each variable, as
with the margin of Hamano et al. (2022). A mean that was left to wander would change some variables
in most samples, which hides the slope in the real coordinates, and others never.
"""

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.spaces.lattice import Lattice

#: The minimum, as a share of `Lattice.least_step`.
_MINIMUM = 0.8

#: How far the mean may lie beyond the outermost centres, in standard deviations above the minimum.
_SLACK = 2

#: The mean is centred while the standard deviation is below so many times its minimum.
_NARROW = 1.3

#: It then moves by this share of the way in a generation.
_PULL = 0.5


def with_minimum(lattice: Lattice, mean: Array, scale: Array) -> tuple[Array, Array]:
    """The mean and the standard deviations to sample with."""
    minimum = _MINIMUM * lattice.least_step(mean)
    scale = jnp.maximum(scale, minimum)
    slack = _SLACK * (scale - minimum)
    inside = jnp.clip(mean, lattice.first - slack, lattice.last + slack)
    return jnp.where(lattice.is_discrete, inside, mean), scale


def centred(lattice: Lattice, old: Array, new: Array, scale: Array, best: Array) -> Array:
    """The `new` mean, drawn to the cell of the `best` sample where `scale` is near its minimum.

    If that sample has left the cell of the `old` mean, the mean follows it at once.
    """
    target = lattice.snapped(best)
    drawn = jnp.where(target == lattice.snapped(old), new + _PULL * (target - new), target)
    return jnp.where(scale < _NARROW * _MINIMUM * lattice.least_step(old), drawn, new)
