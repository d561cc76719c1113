"""The strategies and the user's functions that a strategy holds, found by walking its fields."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.tree_util import Partial

from evojax_robust.core.strategy import overrides
from evojax_robust.core.tracing.tracer import FunctionTracer

T = TypeVar("T")


class Part:
    """The base of `Strategy`, by which the modules that it imports can recognise one."""

    #: Set on a copy of a strategy, if it or one inside it has methods of the user's: their traces.
    _methods: Any = None


def function_field(trace: Callable[[str, Any, FunctionTracer], Any], **options: Any) -> Any:
    """Declare a field that may hold a function of the user's, which `trace` turns into a program.

    `trace` is given the field's name and value, and a tracer. The options are `default`, `static`
    and the `name` under which stores know the function.
    """
    default = options.pop("default", None)
    return dataclasses.field(default=default, metadata={"trace": trace, "static": True} | options)


def replaced(strategy: T, /, **changes: Any) -> T:
    """As `dataclasses.replace`, but without validation, since the values may be traced."""
    other = copy.copy(strategy)
    vars(other).update(changes)
    return other


def is_nested_in(strategy: Any) -> Callable[[Any], bool]:
    """An `is_leaf` that stops at the strategies directly inside `strategy`.

    A class in the short form can only drive those by `ask` and `tell`, so they are left alone.
    """
    is_opaque = overrides.of(strategy).is_short
    return lambda node: isinstance(node, Part) and node is not strategy and not is_opaque


def walk(strategy: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """`strategy` and those inside it, each after a path such as "strategies[0]."."""
    yield prefix, strategy
    for path, node in jax.tree.leaves_with_path(strategy, is_nested_in(strategy)):
        if isinstance(node, Part):
            yield from walk(node, f"{prefix}{jax.tree_util.keystr(path)[1:]}.")


def mapped(change: Callable[[Any], Any], strategy: Any) -> Any:
    """`strategy` with `change` applied to each strategy in it, innermost first, and to itself."""

    def nested(node: Any) -> Any:
        return mapped(change, node) if isinstance(node, Part) else node

    is_nested = is_nested_in(strategy)  # a `Partial` that was rebuilt would equal no other
    return change(
        jax.tree.map(nested, strategy, is_leaf=lambda n: is_nested(n) or isinstance(n, Partial))
    )


@functools.singledispatch
def shown(strategy: Any) -> Any:
    """What a result shows in place of one strategy. Private classes register a public one."""
    return strategy


def has_users_methods(strategy: Any) -> bool:
    """Whether it, or a strategy inside it, has a method that was written outside this package."""
    return any(overrides.of(part).users for _, part in walk(strategy))


def functions(strategy: Any) -> dict[str, Any]:
    """The functions in the fields of `strategy` and of those inside it, by their paths."""
    return {
        prefix + field.metadata.get("name", field.name): unwrapped(getattr(part, field.name))
        for prefix, part in walk(strategy)
        for field in _holding_functions(part)
    }


def with_functions(change: Callable[[dataclasses.Field[Any], Any], Any], strategy: T) -> T:
    """`strategy` with the value of each field that holds a function changed."""

    def changed(part: Any) -> Any:
        fields = _holding_functions(part)
        return replaced(part, **{f.name: change(f, getattr(part, f.name)) for f in fields})

    return mapped(changed, strategy)


def with_traced_functions(strategy: T, tracer: FunctionTracer) -> T:
    """`strategy` with each function replaced by the program that it is now."""

    def traced(field: dataclasses.Field[Any], value: Any) -> Any:
        program = field.metadata["trace"](field.name, unwrapped(value), tracer)
        return program if field.metadata["static"] else Partial(program)

    return with_functions(traced, strategy)


def unwrapped(value: Any) -> Any:
    """A function without the `Partial` that only makes it a pytree."""
    return (
        value.func if isinstance(value, Partial) and not (value.args or value.keywords) else value
    )


def _holding_functions(strategy: Any) -> list[dataclasses.Field[Any]]:
    return [
        field
        for field in dataclasses.fields(strategy)
        if "trace" in field.metadata
        and (value := getattr(strategy, field.name)) is not None
        and (field.metadata["static"] or callable(value))
    ]
