"""The objects that a Python function can be seen to reach: its closure, globals and arguments.

The search is incomplete, so it never decides that a compiled function is unchanged.
"""

import collections
import contextlib
import functools
import itertools
import numbers
import os
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics.pytree import is_traced, is_whole

#: The search goes outwards from the function, and ends after this many objects.
_MOST_OBJECTS = 500

#: Packages whose globals are no setting of the user's, and whose code behaves under tracing.
_TRUSTED = {"evojax_robust", "jax", "jaxlib", "numpy", "optax", "evosax", *sys.stdlib_module_names}

SCALAR = numbers.Number | np.generic | str | bytes | os.PathLike | None
JITTED: Any = type(jax.jit(abs))


def runs_user_code(function: Any) -> bool:
    """Whether a plain call may run any of the user's Python on concrete arrays."""
    return any(callable(value) and not _is_trusted(value) for value in reached(function, False))


def is_fixed(function: Any) -> bool:
    """Whether it is made only of a library's code and immutable values, and so cannot change."""
    return all(
        isinstance(value, tuple | np.dtype) or (callable(value) and _is_trusted(value))
        for value in reached(function)
    )


def may_reach_tracer(function: Any, if_unknown: bool) -> bool:
    """Whether it reaches a value that JAX is tracing; or `if_unknown`, if the search is cut off."""
    for value in reached(function):
        # The search does not look into slots, but JAX does if they are those of a pytree.
        leaves = jax.tree.leaves(value, is_whole) if hasattr(type(value), "__slots__") else [value]
        if is_traced([leaf for leaf in leaves if isinstance(leaf, jax.Array)]):
            return True
    return value is _Unknown and if_unknown


@contextlib.contextmanager
def read_only(function: Any) -> Iterator[None]:
    """Protect the NumPy arrays of `function`: `data -= x` writes to `data` unless x is traced."""
    arrays = [
        value
        for value in reached(function, through_traced=False)
        if isinstance(value, np.ndarray) and value.flags.writeable and _can_be_restored(value)
    ]
    try:
        for array in arrays:
            array.flags.writeable = False
        yield
    finally:
        for array in sorted(arrays, key=lambda array: array.base is not None):  # views last
            array.flags.writeable = True


def _can_be_restored(array: np.ndarray) -> bool:
    base = array.base
    return base is None or (isinstance(base, np.ndarray) and base.flags.writeable)


def reached(function: Any, through_traced: bool = True) -> Iterator[Any]:
    """`function` and what it reaches, nearest first; and last `_Unknown`, if there is more."""
    waiting = collections.deque([function])
    seen: dict[int, Any] = {}  # each is held, so that its number stays its own
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        is_new = id(value) not in seen and not isinstance(value, SCALAR)
        if is_new and (through_traced or not _is_always_traced(value)):
            seen[id(value)] = value
            yield value
            waiting.extend(itertools.islice(parts(value), _MOST_OBJECTS))
    if waiting:
        yield _Unknown


class _Unknown:
    """Stands for what the search did not reach, which may be the user's code."""

    __module__ = ""


def _is_always_traced(value: Any) -> bool:
    return isinstance(value, JITTED) or getattr(type(value), "always_traced", False) is True


def _is_trusted(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else None
    module = module or getattr(value, "__module__", None) or type(value).__module__
    return str(module).partition(".")[0] in _TRUSTED and not hasattr(value, "__wrapped__")


def parts(value: Any) -> Iterable[Any]:
    """The objects that one object holds."""
    if isinstance(value, types.FunctionType):
        return function_parts(value)
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, dict | list | tuple):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, type):
        return () if _is_trusted(value) else (*vars(value).values(), *value.__bases__)
    if isinstance(value, types.ModuleType | np.ndarray | jax.Array):
        return ()
    return *getattr(value, "__dict__", {}).values(), type(value)


def function_parts(function: types.FunctionType, with_globals: bool = True) -> list[Any]:
    """Its defaults, its closure, and the globals that it names."""
    found = [function.__defaults__, *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that the enclosing function never bound
            found.append(cell.cell_contents)
    if not with_globals or str(function.__globals__.get("__name__")).partition(".")[0] in _TRUSTED:
        return found
    names = sorted({name for code in codes(function.__code__) for name in code.co_names})
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(m) for m in found if isinstance(m, types.ModuleType) and not _is_trusted(m)]
    return found + [module[name] for module in modules for name in names if name in module]


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """It, and the code of the functions that are defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)
