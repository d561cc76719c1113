"""Comparing and inspecting arbitrary Python objects, as the options of a `Choice` may be."""

import functools
import numbers
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np


def are_equal(first: Any, second: Any) -> bool:
    """Like `==`, but it gives one truth value for arrays too."""
    if first is second:
        return True
    if hasattr(first, "shape") or hasattr(second, "shape"):
        return np.array_equal(first, second)
    try:
        return bool(first == second)
    except ValueError:  # they hold arrays
        return False


def kind_of(value: Any) -> Hashable:
    """What tells equal values apart: to many libraries 1, 1.0 and True mean different things."""
    if isinstance(value, list | tuple):
        return tuple(map(kind_of, value))
    if isinstance(value, Mapping):
        return frozenset((key, kind_of(item)) for key, item in value.items())
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return getattr(getattr(value, "dtype", None), "kind", "").replace("u", "i").strip("US")


def duplicates(values: Iterable[Any]) -> list[Any]:
    """The values that equal an earlier one of the same kind."""
    buckets: dict[Hashable, list[Any]] = {}  # so that not every pair has to be compared
    found = []
    for value in values:
        try:
            key: Hashable = kind_of(value), hash(value)
        except TypeError:
            key = kind_of(value)
        earlier = buckets.setdefault(key, [])
        if any(are_equal(value, other) for other in earlier):
            found.append(value)
        else:
            earlier.append(value)
    return found


def contains(value: Any, wanted: type, seen: set[int]) -> bool:
    """Whether `value` is or holds an instance of `wanted`. `seen` has the ids already visited."""
    if isinstance(value, wanted):
        return True
    if id(value) in seen or isinstance(value, type | types.ModuleType | str | numbers.Number):
        return False
    seen.add(id(value))
    if isinstance(value, functools.partial):
        parts: Any = value.args, value.keywords
    elif isinstance(value, Mapping):
        parts = value.values()
    elif isinstance(value, list | tuple | set | frozenset):
        parts = value
    else:
        parts = [getattr(value, "__dict__", None)]
    return any(contains(part, wanted, seen) for part in parts if part is not None)
