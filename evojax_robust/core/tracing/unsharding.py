"""A program that was traced over explicitly sharded arrays, as one for a single device.

With a mesh from `jax.make_mesh`, an array's sharding is part of its type. So it is written into
the program, which the engine could then not run on whichever device a trial is dealt to.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import NamedSharding

from evojax_robust.core.basics import devices
from evojax_robust.core.tracing import programs
from evojax_robust.core.tracing.hoisting import shape_of


def unsharded(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with the sharded arrays that it closes over gathered on one device."""
    everything = [c for _, own in programs.nested(closed.jaxpr, closed.consts) for c in own]
    if not any(map(_is_explicit, everything)):
        return closed
    device = devices.holding(everything)

    def whole(*arguments: Any) -> list[Any]:
        return _evaluated(closed.jaxpr, closed.consts, arguments, device)

    try:
        result = jax.make_jaxpr(whole)(*map(shape_of, closed.in_avals))
    except Exception as error:
        raise TypeError(_ADVICE) from error
    if any(not aval.sharding.mesh.empty for aval in result.out_avals):
        raise TypeError(_ADVICE)
    return result


_ADVICE = (
    "A function closes over a sharded array, and uses it in a way that cannot run on one device. "
    "Pass the array in args=(...,) instead."
)


def _is_explicit(constant: Any) -> bool:
    sharding = constant.sharding if devices.is_placed(constant) else None
    return isinstance(sharding, NamedSharding) and bool(sharding.mesh.explicit_axes)


def _evaluated(
    jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any], device: Any
) -> list[Any]:
    gathered = [devices.moved(constant, device) for constant in constants]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*gathered, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs, name = list(map(read, equation.invars)), equation.primitive.name
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            inner = equation.params["jaxpr" if name == "jit" else "call_jaxpr"]
            outputs = _evaluated(inner.jaxpr, inner.consts, inputs, device)
        elif name in ("reshard", "sharding_constraint"):
            outputs = inputs
        else:
            given = equation.params.items()
            plain = {key: None if isinstance(v, NamedSharding) else v for key, v in given}
            result = equation.primitive.bind(*inputs, **plain)
            outputs = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
