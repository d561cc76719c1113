"""JAX's 64-bit mode, which each thread has of its own."""

import jax
import numpy as np


def is_x64() -> bool:
    """Whether this thread is in JAX's 64-bit mode."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)
