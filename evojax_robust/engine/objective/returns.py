"""What an objective may return, checked, in JAX or in NumPy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import masks


def read(result: Any, xp: Any) -> tuple[Any, Any]:
    """The result for one solution, as a value and a flag or None."""
    if not isinstance(result, tuple) or len(result) != 2:
        return _scalar(result, xp), None
    value, flag = result[0], masks.filled(result[1])
    is_boolean = isinstance(flag, bool) or getattr(flag, "dtype", None) == np.bool_
    if not is_boolean or np.size(flag) != 1:
        kind = f"{flag.dtype}{list(flag.shape)}" if hasattr(flag, "dtype") else type(flag).__name__
        raise ValueError(
            "The objective must return one scalar, or (value, feasible) with one boolean, such as "
            f"(value, jnp.all(g <= 0)); the second item was {kind}."
        )
    return _scalar(value, xp), xp.asarray(flag).reshape(())


def by_row(result: Any, size: int) -> list[Any]:
    """Split a plain objective's result for a batch of `size` solutions into one for each."""
    flagged = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
    parts = [np.asarray(masks.filled(part)) for part in (result if flagged else [result])]
    if any(part.shape not in ((size,), (size, 1)) for part in parts):
        raise ValueError(
            f"A vectorized objective must return one value for each of its {size} rows, but "
            f"returned shape {parts[0].shape}. Reduce along the last axis only."
        )
    return list(zip(*parts, strict=True)) if flagged else list(parts[0])


def _scalar(value: Any, xp: Any) -> Any:
    if xp is np and type(value) in (float, np.float64):  # most are, and need no check
        return value
    is_number = isinstance(value, Array | np.ndarray | np.generic | int | float)
    if not is_number and xp is np and hasattr(value, "__float__"):
        return float(value)
    if not is_number or np.size(value) != 1:
        got = f"shape {np.shape(value)}" if is_number else type(value).__name__
        raise ValueError(
            f"The objective must return one scalar for one solution, but returned {got}. "
            "Reduce it, for example with a sum or a mean."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("The objective must return a real scalar: take its real part or modulus.")
    return xp.asarray(masks.filled(value)).reshape(())
