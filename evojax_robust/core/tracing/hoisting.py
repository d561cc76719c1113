"""Finding the large arrays that a function closes over, also if it is under `jax.jit`."""

from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from evojax_robust.core.basics.pytree import INLINE, is_traced

#: An array of so many bytes that a function closes over counts as its data.
_DATA_BYTES = 1 << 20


def is_large(constant: Any) -> bool:
    """Whether a constant of a program is data."""
    if not hasattr(constant, "dtype") or isinstance(constant, jax.Ref) or is_traced(constant):
        return False
    return constant.size * constant.dtype.itemsize >= _DATA_BYTES


def with_data_outermost(closed: ClosedJaxpr) -> ClosedJaxpr:
    """With the calls of `jit` inlined that hold large arrays, which then are its own constants."""
    equations = [_inlined_if_large(equation) for equation in closed.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, closed.jaxpr.eqns, strict=True)):
        return closed
    jaxpr = closed.jaxpr.replace(eqns=equations)
    trace = jax.make_jaxpr(lambda *a: jax.core.eval_jaxpr(jaxpr, closed.consts, *a))
    return trace(*map(shape_of, closed.in_avals))


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """All that tracing knows of an array."""
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype, weak_type=getattr(leaf, "weak_type", False))


def _inlined_if_large(equation: Any) -> Any:
    if equation.primitive.name != "jit":
        return equation
    inner = with_data_outermost(equation.params["jaxpr"])
    if not any(map(is_large, inner.consts)):
        return equation
    return equation.replace(params=equation.params | {"jaxpr": inner, "inline": INLINE})
