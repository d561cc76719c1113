"""A landscape whose highest peak is not its most robust (Tsutsui, eq. 17)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem


def twenty_five_peaks() -> Problem:
    """Five by five peaks on the unit square, negated so that they are minima.

    Peak (i, j) is near (0.2 i - 0.1, 0.2 j - 0.1). The highest, (1, 1), has height 1 and is sharp.
    The third row and column are broad, so (3, 3), of height 0.67, is broad both ways.
    """
    box = Box(np.zeros(2), np.ones(2))
    return Problem(_depth, box, name="twenty_five_peaks", optimum=np.full(2, 0.1), minimum=-1.0)


def _depth(x: ArrayLike) -> Array:
    x = as_vector("twenty_five_peaks", x, 2)
    wave = jnp.sin(5 * math.pi * x)
    wave = jnp.where((x > 0.4) & (x <= 0.6), wave, wave**6)
    return -jnp.prod(jnp.exp(-jnp.abs(x - 0.1) / 2) * wave)
