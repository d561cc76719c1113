"""Sines and cosines that vectorise on a CPU, where XLA calls the C library for each number.

They are right to a few roundings up to 1e8 in float64, and 1e4 in float32. Beyond that they are
those of a number that differs from the argument in its last bit.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from evojax_robust.core.numerics.backends import by_backend

#: For each dtype, parts that add up to π. The product of an integer and any but the last is exact.
_PI = {
    np.dtype(np.float32): (3.140625, 0.0009675025939941406, 1.5099580252808664e-07),
    np.dtype(np.float64): (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
}
#: The highest power of the Taylor series.
_DEGREE = {np.dtype(np.float32): 13, np.dtype(np.float64): 21}

#: By how many half turns each function is ahead of the sine.
_LEAD = {"sin": 0.0, "cos": 0.5}


def vectorised(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with these in place of any that are outside its loops."""
    closed, result = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    replaced = jax.core.eval_jaxpr(_replaced(closed.jaxpr), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(result), replaced)


def _replaced(jaxpr: Jaxpr) -> Jaxpr:
    def replaced(equation: JaxprEqn) -> JaxprEqn:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            inner = params["jaxpr"]
            inner = ClosedJaxpr(_replaced(inner.jaxpr), inner.consts)
            return equation.replace(params=params | {"jaxpr": inner})
        aval: Any = equation.outvars[0].aval if name in _LEAD else None
        if aval is None or aval.dtype not in _PI:
            return equation
        like = jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
        (call,) = jax.make_jaxpr(functools.partial(_either, name))(like).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxpr.replace(eqns=list(map(replaced, jaxpr.eqns)))


@jax.jit(static_argnums=0)
def _either(name: str, x: Array) -> Array:
    return by_backend(x, cpu=lambda x: _sine(x, _LEAD[name]), accelerator=getattr(lax, name))


def _sine(x: Array, lead: float) -> Array:
    """sin(x + π `lead`), from a series in what is left of x after whole half turns."""
    turns, rest = lax.floor(x * (1 / math.pi) + (lead + 0.5)), x
    for part in _PI[x.dtype]:
        rest -= (turns - lead) * part
    square, degree = lax.min(rest * rest, lax.full_like(x, 4)), _DEGREE[x.dtype]
    series = [(-1) ** (power // 2) / math.factorial(power) for power in range(degree, 0, -2)]
    total: Any = series[0]
    for coefficient in series[1:]:
        total = total * square + coefficient
    sign = 1 - 2 * (turns - 2 * lax.floor(turns / 2))
    return lax.clamp(lax.full_like(x, -1), sign * rest * total, lax.full_like(x, 1))
