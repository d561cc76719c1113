"""Calls to a strategy's methods. This package's are called directly, and the user's are traced.

JAX would remember a user's method by its class, and miss a change in a variable that it reads. So
each kind of call is traced beforehand, and compiled code is shared only while the traces are equal.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.strategy import overrides, parts
from evojax_robust.core.strategy.guards import Guard
from evojax_robust.core.strategy.state import inner_of
from evojax_robust.core.tracing.hoisting import shape_of
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import ChangingError, FunctionTracer, UntraceableError

#: A wrapper's random numbers are this many purposes further on for each strategy inside it.
_PURPOSES = 1 << 22


class Call(NamedTuple):
    """A kind of call: of which method, with which structures, shapes and dtypes."""

    kind: type
    method: str
    structure: Any  # of the strategy and the arguments
    shapes: tuple[jax.ShapeDtypeStruct, ...]


@dataclasses.dataclass(frozen=True)
class TracedMethods:
    """The programs of the user's methods, for the calls that a run makes."""

    programs: tuple[tuple[Call, Traced], ...]

    def program(self, call: Call) -> Traced:
        """That of a call. One that was not foreseen differs only in dtypes or in data."""
        known = (program for other, program in self.programs if other == call)
        return next(known, None) or Traced(functools.partial(_run, call, self), [call.shapes])


class Discovery:
    """Stands in for `TracedMethods` while it is being found out which calls a run makes."""

    def __init__(self, tracer: FunctionTracer) -> None:
        self._tracer = tracer
        self.programs: dict[Call, Traced] = {}

    def program(self, call: Call) -> Traced:
        """That of a call, as the method is now."""
        name, run = call.kind.__name__, functools.partial(_run, call, self)
        try:
            self.programs[call] = self._tracer.traced(name, call, run, [call.shapes], plain=False)
        except ChangingError as error:
            raise TypeError(
                f"{name} computes something else each time, which JAX would freeze. Draw random "
                "numbers from `context.random`, and keep whatever changes in the state."
            ) from error
        except UntraceableError as error:
            raise TypeError(_advice(call.kind, error.__cause__ or error)) from error
        except TypeError as error:
            if "integer scalar arrays" not in str(error):  # JAX's words for a traced size
                raise
            raise TypeError(_advice(call.kind, error)) from error
        return self.programs[call]


def call(strategy: Any, method: str, *arguments: Any) -> Any:
    """The result of a method that takes a context, which is the last of `arguments`."""
    found = overrides.of(strategy)
    if method not in found.users:
        return found.inherited[method](strategy, *arguments)
    if method == "rescore":  # `change` is a function, so only a call without it can be kept
        own, change, context = arguments
        _call_traced(strategy, method, (own, None, context))
        return _guarded(strategy, method, own, change, context)
    return _call_traced(strategy, method, arguments)


def with_traced_methods(
    strategy: Any, tracer: FunctionTracer, course: Callable[..., Any], *arguments: Any
) -> Any:
    """`strategy` with the programs of the user's methods that `course(strategy, ...)` calls."""
    for _, part in parts.walk(strategy):
        _require_numbers(part)
    leaves, structure = jax.tree.flatten((strategy, arguments))
    key: Hashable = course, structure, tuple(map(_shape, leaves))
    before, found = tracer.remembered.get(key), Discovery(tracer)
    if before is None or any(found.program(call) != program for call, program in before.programs):
        found = Discovery(tracer)
        jax.eval_shape(lambda *own: course(_with(found, own[0]), *own[1:]), strategy, *arguments)
    methods = TracedMethods(tuple(found.programs.items()))
    if all(program.is_concrete for program in found.programs.values()):
        tracer.remembered.put(key, methods)
    return _with(methods, strategy)


def _call_traced(strategy: Any, method: str, arguments: tuple[Any, ...]) -> Any:
    bare = parts.mapped(lambda part: parts.replaced(part, _methods=None), strategy)
    bare = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), bare)
    leaves, structure = jax.tree.flatten((bare, arguments))
    kind = Call(type(strategy), method, structure, tuple(map(_shape, leaves)))
    return strategy._methods.program(kind)(*leaves)


def _run(call: Call, methods: Any, *leaves: Any) -> Any:
    strategy, arguments = call.structure.unflatten(leaves)
    if call.method == "rescore":
        arguments = arguments[0], lambda _, cost: cost, arguments[2]
    return _guarded(_with(methods, strategy), call.method, *arguments)


def _guarded(strategy: Any, method: str, *arguments: Any) -> Any:
    *leading, context = arguments
    own = leading[0] if leading else None
    is_multi_objective = method == "members" and overrides.traits(strategy).multi_objective
    guard = Guard(f"{type(strategy).__name__}.{method}", own, context, is_multi_objective)
    inside = len(list(parts.walk(strategy))) - 1
    context = context.replace(_purpose=context._purpose + inside * _PURPOSES, _inner=inner_of(own))
    # Its own hyperparameters are in the dtype of the search.
    dtype, is_nested = context.space.layout.dtype, parts.is_nested_in(strategy)
    cast = jax.tree.map(
        lambda a: a if is_nested(a) else jnp.asarray(a, dtype), strategy, is_leaf=is_nested
    )
    copies = jax.tree.map(lambda leaf: leaf, leading)  # a method may change a dict in place
    return getattr(guard, method)(overrides.of(strategy).users[method](cast, *copies, context))


def _with(methods: Any, strategy: Any) -> Any:
    def attached(part: Any) -> Any:
        return parts.replaced(part, _methods=methods) if parts.has_users_methods(part) else part

    return parts.mapped(attached, strategy)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    shape = shape_of(leaf if hasattr(leaf, "dtype") else np.asarray(leaf))
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype)


def _require_numbers(strategy: Any) -> None:
    name = type(strategy).__name__
    for path, leaf in jax.tree.leaves_with_path(strategy, parts.is_nested_in(strategy)):
        if not isinstance(leaf, numbers.Real | np.bool_ | np.ndarray | jax.Array | parts.Part):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf!r:.60}, which is not a number or an "
                "array: declare the field with er.static(...)."
            )
    for field in dataclasses.fields(strategy):
        try:
            hash(getattr(strategy, field.name) if field.metadata.get("static") else None)
        except TypeError:
            raise TypeError(
                f"{name}.{field.name} is static, so it must be hashable: use a tuple in place of a "
                "list, or leave er.static out for an array."
            ) from None


def _advice(kind: type, cause: BaseException) -> str:
    whole = [
        f"`{field.name}: {type(field.default).__name__} = er.static({field.default})`"
        for field in dataclasses.fields(kind)
        if isinstance(field.default, int) and not field.metadata.get("static")
    ]
    return (
        f"JAX cannot trace the methods of {kind.__name__} ({type(cause).__name__}). Write them "
        "with jax.numpy, and with jnp.where in place of `if`. A field that sets a shape or a "
        f"Python branch must be static{', as in ' + ' or '.join(whole) if whole else ''}."
    )
