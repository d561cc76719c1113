"""Making inputs of a program's numbers, so that one compiled program serves for any of them.

A number stays where it is if the compiler gains from seeing it: as an exponent, an index or a
loop's bound, or in costly work on constants alone, which is then done only once. So does any that
is written inside a loop, a branch or a function under `jit`.
"""

import collections
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from evojax_robust.core.tracing import programs

#: With more literals than this, as in a long unrolled loop, inputs would slow a program down.
_MOST_LITERALS = 300

#: Each array becomes an argument of its own, so with more than this many they all stay.
_MOST_ARRAYS = 100

#: Operations that cost little if they are repeated in every generation.
_CHEAP = programs.FREE | {
    *("concatenate", "copy", "device_put", "rev", "split", "stack", "unstack"),
    *("abs", "add", "integer_pow", "max", "min", "mul", "neg", "select_n", "square", "sub"),
}
#: Those in which an integer is a quantity like any other.
_ARITHMETIC = _CHEAP | {"dot_general", "reduce_max", "reduce_min", "reduce_sum"}
#: Those that are compiled in a better way if all operands after the first are known.
_SPECIALISED = {"pad", "pow", "reduce", "reduce_window"}
_CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}

_is_subtype = functools.cache(jnp.issubdtype)


class Hoisted(NamedTuple):
    """A program that takes `packs` after its other arguments."""

    jaxpr: Jaxpr
    packs: list[np.ndarray]  # the literals that it has lost, as a vector for each dtype
    is_free: list[bool]  # for each of its constants, whether that may be an argument too


def hoisted(jaxpr: Jaxpr, is_fixed: Sequence[bool]) -> Hoisted:
    """`is_fixed` says of each constant of `jaxpr` whether the compiler sees it so far."""
    if sum(isinstance(v, Literal) for each in jaxpr.eqns for v in each.invars) > _MOST_LITERALS:
        return Hoisted(jaxpr, [], [False] * len(is_fixed))
    constants = list(zip(jaxpr.constvars, is_fixed, strict=True))
    unknown = {*jaxpr.invars, *(variable for variable, fixed in constants if not fixed)}
    needed, stays = _needed(jaxpr, unknown, [False] * len(jaxpr.outvars))
    is_free = [fixed and v not in needed and _is(v, jnp.number) for v, fixed in constants]
    if sum(is_free) > _MOST_ARRAYS:
        is_free = [False] * len(is_free)
    by_dtype, places = collections.defaultdict[Any, dict[Hashable, Literal]](dict), []
    for row, first in enumerate(_first_occurrences(jaxpr)):
        for column, operand in enumerate(jaxpr.eqns[row].invars):
            if isinstance(operand, Literal) and not stays[row][column] and _is_scalar(operand):
                by_dtype[operand.aval.dtype][first, column] = operand  # type: ignore[attr-defined]
                places.append((row, column, (first, column)))
    if not places:
        return Hoisted(jaxpr, [], is_free)
    with np.errstate(over="ignore"):
        packs = [np.array([v.val for v in own.values()], dtype) for dtype, own in by_dtype.items()]
    types = [[v.aval for v in own.values()] for own in by_dtype.values()]
    start = _unpack.trace(packs, types).jaxpr.jaxpr
    inputs = dict(zip((n for own in by_dtype.values() for n in own), start.outvars, strict=True))
    equations = list(jaxpr.eqns)
    for row, column, name in places:
        operands = list(equations[row].invars)
        operands[column] = inputs[name]
        equations[row] = equations[row].replace(invars=operands)
    invars = [*jaxpr.invars, *start.invars[: len(packs)]]
    return Hoisted(jaxpr.replace(invars=invars, eqns=[*start.eqns, *equations]), packs, is_free)


@jax.jit
def _unpack(packs: Sequence[Any], types: Sequence[Sequence[Any]]) -> list[Any]:
    """The scalars in `packs`, weakly typed where `types` are. The values of those are not used."""
    return [
        lax.full_like(like, lax.index_in_dim(pack, place, keepdims=False))
        for pack, likes in zip(packs, types, strict=True)
        for place, like in enumerate(likes)
    ]


def _needed(
    jaxpr: Jaxpr, unknown: set[Any], outputs: Sequence[bool]
) -> tuple[set[Any], list[list[bool]]]:
    """The variables whose constants the compiler should see, and the same of each operand.

    `unknown` has the inputs that are not constant, and `outputs` says which results are needed so.
    """
    varies = []
    for equation in jaxpr.eqns:
        varies.append([not isinstance(v, Literal) and v in unknown for v in equation.invars])
        if any(varies[-1]):
            unknown.update(equation.outvars)
    needed, stays = set[Any](), []

    def note(variables: Sequence[Any], flags: Sequence[bool]) -> None:
        for variable, flag in zip(variables, flags, strict=True):
            if not flag or isinstance(variable, Literal):
                continue
            if variable not in unknown or not _is(variable, jnp.inexact):  # it may be an index
                needed.add(variable)

    note(jaxpr.outvars, outputs)
    for equation, own in zip(reversed(jaxpr.eqns), reversed(varies), strict=True):
        stays.append(_operands_needed(equation, own, [v in needed for v in equation.outvars]))
        note(equation.invars, stays[-1])
    return needed, stays[::-1]


def _operands_needed(equation: JaxprEqn, varies: list[bool], outputs: list[bool]) -> list[bool]:
    name = equation.primitive.name
    if name in _CALLS:
        inner = programs.inside(equation)[0]
        inner = getattr(inner, "jaxpr", inner)
        unknown = {v for v, flag in zip(inner.invars, varies, strict=True) if flag}
        needed = _needed(inner, unknown, outputs)[0]
        return [v in needed for v in inner.invars]
    if name in (_ARITHMETIC if any(varies) else _CHEAP):
        return [any(outputs)] * len(varies)
    return [
        not any(varies) or not _is(v, jnp.inexact) or (place > 0 and name in _SPECIALISED)
        for place, v in enumerate(equation.invars)
    ]


def _first_occurrences(jaxpr: Jaxpr) -> Iterator[int]:
    """For each equation, the number of the first that looks the same.

    The two share their inputs, so that the compiler still does repeated work only once. Other
    literals do not, or the program would depend on which of its numbers happen to be equal.
    """
    firsts: dict[Hashable, int] = {}
    originals: dict[Any, Any] = {}
    for row, equation in enumerate(jaxpr.eqns):
        operands = tuple(
            (v.aval, np.asarray(v.val).tobytes()) if isinstance(v, Literal) else originals.get(v, v)
            for v in equation.invars
        )
        settings = [v for v in equation.params.values() if isinstance(v, int | str | tuple)]
        key = equation.primitive, operands, len(equation.outvars), *settings
        first = firsts.setdefault(key, row)
        originals.update(zip(equation.outvars, jaxpr.eqns[first].outvars, strict=True))
        yield first


def _is_scalar(literal: Any) -> bool:
    return _is(literal, jnp.number) and not literal.aval.shape


def _is(variable: Any, kind: Any) -> bool:
    return hasattr(variable.aval, "dtype") and _is_subtype(variable.aval.dtype, kind)
