"""What a traced program holds: the programs inside it, its loops and its arithmetic."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

#: Operations that only move numbers.
FREE = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "convert_element_type"}


def has_loop(jaxpr: Jaxpr) -> bool:
    """Whether a program has a loop, which may be long, or a call to Python."""
    return has_operation(jaxpr, "while", "scan") or calls_back(jaxpr)


def calls_back(jaxpr: Jaxpr) -> bool:
    """Whether a program calls Python while it runs."""
    return has_operation(jaxpr, "callback", "debug")


def has_operation(jaxpr: Jaxpr, *words: str) -> bool:
    """Whether the name of any operation in a program, or in those inside it, has one of `words`."""
    names = {eqn.primitive.name for inner, _ in nested(jaxpr, ()) for eqn in inner.eqns}
    return any(word in name for name in names for word in words)


def nested(jaxpr: Jaxpr, constants: Sequence[Any]) -> Iterator[tuple[Jaxpr, Sequence[Any]]]:
    """A program and those inside it, once each, with their constants."""
    waiting, seen = [(jaxpr, constants)], set()
    while waiting:
        jaxpr, constants = waiting.pop()
        yield jaxpr, constants
        for inner in (inner for equation in jaxpr.eqns for inner in inside(equation)):
            if id(inner) not in seen:
                seen.add(id(inner))
                waiting.append((getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())))


def structure(jaxpr: Jaxpr) -> Hashable:
    """All of a program but its constants, as nested tuples. It is much cheaper than its text."""
    places = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Any] = [tuple(v.aval for v in places)]

    def operands(variables: Sequence[Any]) -> Hashable:
        return tuple(
            (v.aval, np.asarray(v.val).tobytes()) if isinstance(v, Literal) else places[v]
            for v in variables
        )

    for equation in jaxpr.eqns:
        settings = tuple((name, _setting(value)) for name, value in equation.params.items())
        parts.append((equation.primitive.name, operands(equation.invars), settings))
        places.update({v: len(places) + i for i, v in enumerate(equation.outvars)})
    return *parts, operands(jaxpr.outvars)


def _setting(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        inner: Any = getattr(value, "jaxpr", value)
        return structure(inner)
    return tuple(map(_setting, value)) if type(value) in (tuple, list) else value


def count_flops(jaxpr: Jaxpr) -> float:
    """Roughly the arithmetic of one run. As in XLA's estimate, a loop's body counts once."""
    return float(sum(map(_flops, jaxpr.eqns)))


def _flops(equation: JaxprEqn) -> float:
    if held := inside(equation):
        return sum(count_flops(getattr(inner, "jaxpr", inner)) for inner in held)
    name, numbers = equation.primitive.name, equation.params.get("dimension_numbers", ())
    inputs, outputs = (
        [getattr(variable.aval, "shape", ()) for variable in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if name == "dot_general":
        return 2 * math.prod(outputs[0]) * math.prod(inputs[0][axis] for axis in numbers[0][0])
    if name == "conv_general_dilated":
        kernel = math.prod(inputs[1]) / max(inputs[1][numbers.rhs_spec[0]], 1)
        return 2 * math.prod(outputs[0]) * kernel
    shapes = inputs if name.startswith(("reduce", "arg")) else outputs
    return 0 if name in FREE else max(map(math.prod, shapes), default=0)


def inside(equation: JaxprEqn) -> list[Any]:
    """The programs that an equation holds, each with or without its constants."""
    values = (value if isinstance(value, tuple) else [value] for value in equation.params.values())
    return [inner for each in values for inner in each if isinstance(inner, ClosedJaxpr | Jaxpr)]
