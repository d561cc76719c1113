"""Calling the user's code in another 64-bit mode than their own, without harming it.

JAX remembers what it converted a NumPy array to for as long as any traced program holds the result,
and forgets in which mode that was. So after one trace in 64 bits, a function over the same array
crashes in 32; after one in 32 bits, a 64-bit trace gets rounded data, and misses later changes to
it. While the user's code runs here, JAX is shown a view of each array, which it remembers apart.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def is_x64() -> bool:
    """Whether this thread is in JAX's 64-bit mode."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


@contextlib.contextmanager
def user_code(x64: bool | None = None) -> Iterator[None]:
    """The context for a call of the user's code; by default in this thread's mode."""
    with _CONVERSION, contextlib.nullcontext() if x64 is None else jax.enable_x64(x64):
        yield


class _Conversion:
    """Stands in for JAX's private `canonicalize_value` while any thread is in this context."""

    def __init__(self) -> None:
        self._module: Any = getattr(getattr(jax, "_src", None), "dtypes", None)
        self._original: Any = getattr(self._module, "canonicalize_value", None)
        self._lock, self._users = threading.Lock(), 0
        # An array that is used many times should still be one constant of the program.
        self._converted: dict[tuple[int, bool], tuple[weakref.ref[Any], weakref.ref[Any]]] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) is not np.ndarray:
            return self._original(value)
        key = id(value), is_x64()
        source, result = (ref() for ref in self._converted.get(key, (_nothing, _nothing)))
        if source is not value or result is None:
            result = self._original(value.view())
            self._converted[key] = weakref.ref(value), weakref.ref(result)
        return result

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._users += change
            self._converted = {}
            if self._original is not None:
                self._module.canonicalize_value = self if self._users else self._original


def _nothing() -> None:
    return None


_CONVERSION = _Conversion()
