"""The user's constraint functions, evaluated on flat points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.layout import Layout
from evojax_robust.core.pytree import is_tracing_failure
from evojax_robust.core.state import Constraint


def evaluate(name: str, function: Constraint, layout: Layout, points: Array) -> Array:
    """The values [rows, constraints] of `function`; +inf for NaN.

    A function that JAX cannot trace is called back, on NumPy arrays.
    """
    if function is None:
        return jnp.zeros_like(points[:, :1])  # one that always holds: Orbax refuses empty arrays
    try:
        values = jax.vmap(lambda x: _flat(name, function(layout.unflatten(x)), jnp))(points)
    except Exception as error:
        if not is_tracing_failure(error):
            raise
        values = _call_back(name, function, layout, points)
    return jnp.nan_to_num(values.astype(points.dtype), nan=np.inf, posinf=np.inf)


def _flat(name: str, result: Any, xp: Any) -> Any:
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(result)]
    if not leaves or any(leaf.dtype.kind in "bcOSU" for leaf in leaves):
        raise TypeError(
            f"{name} must return real numbers, not truth values or nothing: for x[0] <= 1 return "
            f"x[0] - 1. It returned {[str(leaf.dtype) for leaf in leaves]}."
        )
    return xp.concatenate([leaf.astype(float) for leaf in leaves])


def _call_back(name: str, function: Callable[[Any], Any], layout: Layout, points: Array) -> Array:
    dtype = points.dtype
    if layout.arrays:
        raise TypeError(f"JAX cannot trace {name}: write it with jax.numpy.")

    def one(x: np.ndarray) -> np.ndarray:
        return _flat(name, function(layout.unflatten(x)), np).astype(dtype)

    # Values cross as bytes: the thread that is called back may not be in 64-bit mode.
    def on_host(raw: Any) -> np.ndarray:
        values = np.stack([one(x) for x in np.array(raw).view(dtype)[..., 0]])
        return values[..., None].view(np.uint8)

    with np.errstate(all="ignore"):
        count = len(one(np.ones(layout.size, dtype)))
    result = jax.ShapeDtypeStruct((len(points), count, dtype.itemsize), np.uint8)
    raw = lax.bitcast_convert_type(points, np.uint8)
    return lax.bitcast_convert_type(
        jax.pure_callback(on_host, result, raw, vmap_method="sequential"), dtype
    )
