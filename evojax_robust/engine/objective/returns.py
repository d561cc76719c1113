"""What an objective may return, checked, in JAX or in NumPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import masks
from evojax_robust.strategies.wrappers.constraints import as_vector


def read(result: Any, xp: Any, constraints: int = 0) -> tuple[Any, ...]:
    """The result for one solution: a value, a flag or None, and any values of `constraints`."""
    if constraints:
        value, *rest = _with_constraints(result, constraints)
        values = as_vector("For its constraints, the objective", rest, xp, float)
        if len(values) != constraints:
            raise ValueError(
                f"constraints has limits for {constraints} values of the objective, but it "
                f"returned {len(values)} after its own."
            )
        return _scalar(value, xp), None, values
    if not isinstance(result, tuple) or len(result) != 2:
        return _scalar(result, xp), None
    value, flag = result[0], masks.filled(result[1])
    is_boolean = isinstance(flag, bool) or getattr(flag, "dtype", None) == np.bool_
    if not is_boolean or np.size(flag) != 1:
        kind = f"{flag.dtype}{list(flag.shape)}" if hasattr(flag, "dtype") else type(flag).__name__
        raise ValueError(
            "The objective must return one scalar, or (value, feasible) with one boolean, such as "
            f"(value, jnp.all(g <= 0)); the second item was {kind}. If that holds values "
            "which must be at most 0, say how many, as in constraints=2."
        )
    return _scalar(value, xp), xp.asarray(flag).reshape(())


def by_row(result: Any, size: int, constraints: int = 0) -> list[Any]:
    """Split a plain objective's result for a batch of `size` solutions into one for each."""
    if constraints:
        value, *rest = _with_constraints(result, constraints)
        parts = [np.asarray(masks.filled(leaf)) for leaf in jax.tree.leaves(rest)]
        if any(part.shape[:1] != (size,) for part in parts):
            raise ValueError(
                f"The constraints of a vectorized objective must lead with an axis over its {size} "
                f"rows, but have shapes {[part.shape for part in parts]}."
            )
        return list(zip(by_row(value, size), *parts, strict=True))
    flagged = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
    parts = [np.asarray(masks.filled(part)) for part in (result if flagged else [result])]
    if any(part.shape not in ((size,), (size, 1)) for part in parts):
        raise ValueError(
            f"A vectorized objective must return one value for each of its {size} rows, but "
            f"returned shape {parts[0].shape}. Reduce along the last axis only."
        )
    return list(zip(*parts, strict=True)) if flagged else list(parts[0])


def _with_constraints(result: Any, count: int) -> Any:
    if not isinstance(result, tuple | list) or len(result) < 2:
        raise ValueError(
            f"constraints has limits for {count} values of the objective, so that must end with "
            f"`return value, constraints`; it returned only one thing."
        )
    return result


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
