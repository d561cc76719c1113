"""What a Python function can be seen to read: its closure, its globals and its bound arguments.

This is a cheap sign that a function may have changed, and no proof that it has not.
"""

import collections
import contextlib
import functools
import hashlib
import itertools
import numbers
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics.pytree import is_traced

#: The search goes outwards from the function, and ends after this many objects.
_MOST_OBJECTS = 500

#: Packages whose globals are no setting of the user's, and whose code behaves under tracing.
_TRUSTED = {"evojax_robust", "jax", "jaxlib", "numpy", "optax", *sys.stdlib_module_names}

_SCALAR = numbers.Number | np.generic | str | bytes | os.PathLike | None
_JITTED = type(jax.jit(abs))


def digests(function: Any) -> dict[str, str]:
    """By name, a digest of each piece of code, number, text and array that `function` reaches."""
    found = ((name, _content(value)) for name, value in _reached(function, through_traced=True))
    return {name: hashlib.sha256(data).hexdigest()[:12] for name, data in found if data is not None}


def runs_user_code(function: Any) -> bool:
    """Whether a plain call would run any of the user's Python on concrete arrays."""
    return any(
        callable(value) and not _is_trusted(value)
        for _, value in _reached(function, through_traced=False)
    )


def holds_arrays(function: Any) -> bool:
    """Whether `function` reaches an array, which may be changed in place or be traced."""
    return any(_is_array(value) for _, value in _reached(function, through_traced=True))


@contextlib.contextmanager
def read_only(function: Any) -> Iterator[None]:
    """Protect the NumPy arrays of `function`: `data -= x` writes to `data` unless x is traced."""
    arrays = [
        value
        for _, value in _reached(function, through_traced=False)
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


def _reached(function: Any, through_traced: bool) -> Iterator[tuple[str, Any]]:
    waiting = collections.deque([("", function)])
    seen: dict[int, Any] = {}  # each is held, so that its number stays its own
    while waiting and len(seen) < _MOST_OBJECTS:
        name, value = waiting.popleft()
        if isinstance(value, _SCALAR):
            yield name, value
        elif id(value) not in seen and (through_traced or not _is_always_traced(value)):
            seen[id(value)] = value
            yield name, value
            parts = itertools.islice(_parts(value), _MOST_OBJECTS)
            waiting.extend((f"{name}.{key}".lstrip("."), part) for key, part in parts)


def _is_always_traced(value: Any) -> bool:
    return isinstance(value, _JITTED) or getattr(type(value), "always_traced", False) is True


def _is_trusted(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else None
    module = module or getattr(value, "__module__", None) or type(value).__module__
    return str(module).partition(".")[0] in _TRUSTED and not hasattr(value, "__wrapped__")


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, functools.partial):
        yield from [("func", value.func), *enumerate(value.args), *value.keywords.items()]
    elif isinstance(value, types.MethodType):
        yield from [("func", value.__func__), ("self", value.__self__)]
    elif isinstance(value, dict):
        yield from ((key, item) for key, item in value.items() if isinstance(key, str | int))
    elif isinstance(value, list | tuple):
        yield from () if _is_numbers(value) else enumerate(value)
    elif isinstance(value, type):
        if not _is_trusted(value):
            yield from ((k, v) for k, v in vars(value).items() if k == "__call__" or k[:2] != "__")
    elif not isinstance(value, types.ModuleType) and not _is_array(value):
        yield from list(getattr(value, "__dict__", {}).items())
        yield "class", type(value)


def _function_parts(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    code, variables = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a name that the enclosing function never bound
            variables[name] = cell.cell_contents
    yield from [("defaults", function.__defaults__), ("keywords", function.__kwdefaults__)]
    if str(function.__globals__.get("__name__")).partition(".")[0] not in _TRUSTED:
        names = dict.fromkeys(name for inner in _codes(code) for name in inner.co_names)
        variables |= {
            name: function.__globals__[name] for name in names & function.__globals__.keys()
        }
        for name, module in list(variables.items()):
            if isinstance(module, types.ModuleType) and not _is_trusted(module):
                variables |= {f"{name}.{k}": vars(module)[k] for k in names & vars(module).keys()}
    yield from sorted(variables.items(), key=lambda item: item[0])


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _content(value: Any) -> Any:
    """The bytes that stand for `value`; None for a container, whose parts stand for it."""
    if isinstance(value, types.FunctionType):
        return _code_content(value.__code__)
    if isinstance(value, _SCALAR) or _is_numbers(value):
        return repr(value).encode()
    if not _is_array(value):
        return None
    if is_traced(value):
        return repr(id(value)).encode()
    array = on_host(value)
    return None if array.dtype.hasobject else np.ascontiguousarray(array).ravel().view(np.uint8)


@functools.lru_cache(1024)
def _code_content(outer: types.CodeType) -> bytes:
    parts = [
        (code.co_code, code.co_names, [c for c in code.co_consts if isinstance(c, _SCALAR | tuple)])
        for code in _codes(outer)
    ]
    return repr(parts).encode()


def on_host(array: Any) -> np.ndarray:
    """The numbers in an array, an array of keys or a `jax.Ref`, even while something is traced."""
    with jax.core.eval_context():
        array = array[...] if isinstance(array, jax.Ref) else array
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        return np.asarray(array)


def _is_numbers(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple) and len(value) > 0
    return is_sequence and all(isinstance(item, float | int) for item in value)


def _is_array(value: Any) -> bool:
    is_table = type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy")
    return is_table or isinstance(value, np.ndarray | jax.Array | jax.Ref)
