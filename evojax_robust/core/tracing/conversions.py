"""Keeping NumPy data usable in both of JAX's precisions.

JAX remembers what it converted a NumPy array to, for as long as any traced program holds the
result, and forgets in which 64-bit mode that was. A function over the same array would then crash
in the other mode, or see rounded data.
"""

import inspect
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from evojax_robust.core.tracing import closures, programs


def release(closed: ClosedJaxpr) -> None:
    """Put views in the place of the conversions that a new program holds, so JAX forgets those."""
    for _, constants in programs.nested(closed.jaxpr, closed.consts):
        for place, constant in enumerate(constants):
            if isinstance(constant, np.ndarray) and isinstance(constants, list):
                constants[place] = np.asarray(constant).view(type(constant))


def forget_stale(function: Any) -> None:
    """Clear JAX's caches if one has a wrong conversion of an array that `function` reaches."""
    reached = list(closures.reached(function))
    arrays = [a for a in reached if type(a) is np.ndarray and weakref.getweakrefcount(a)]
    if any(map(_is_stale, arrays)):
        for each in reached:
            if isinstance(each, closures.JITTED):
                each.clear_cache()
            elif inspect.isfunction(each) and not inspect.isgeneratorfunction(each):
                as_jitted: Any = jax.jit(each)  # it shares the cache that a loop has of its body
                as_jitted.clear_cache()
        if any(map(_is_stale, arrays)):  # it is held by a function that is out of reach
            jax.clear_caches()


def _is_stale(array: np.ndarray) -> bool:
    if not array.ndim or array.dtype.kind not in "iufc" or not array.dtype.isnative:
        return False
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    return any(
        seen.dtype != dtype
        or (dtype != array.dtype and not np.array_equal(seen, array.astype(dtype), equal_nan=True))
        for seen in jax.make_jaxpr(lambda: array)().consts
    )
