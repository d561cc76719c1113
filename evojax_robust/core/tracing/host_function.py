"""A plain Python function that compiled code calls back, on NumPy arrays."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from evojax_robust.core.basics import precision
from evojax_robust.core.numerics.random import as_key
from evojax_robust.core.tracing.traced import Example

#: Arguments cross in pieces of so many bytes. JAX copies a larger one on the threads that run
#: programs, and so waits for ever if all of those are in callbacks.
_PIECE, _MOST_PIECES = 96_000, 512


class HostFunction:
    """It reads today's values at every call, so two are equal if they call the same `source`.

    `function` returns one array. It is called at the first example, for that array's shape.
    """

    def __init__(
        self, source: Hashable, function: Callable[..., Any], examples: Sequence[Example]
    ) -> None:
        self.examples, self._function, self._x64 = examples, function, precision.is_x64()
        with np.errstate(all="ignore"):
            (first,) = self.at(examples[0])
        self.result = jax.ShapeDtypeStruct(first.shape, first.dtype)
        self.rounding = float(np.finfo(first.dtype).eps)
        self._identity = source, self.result, self._x64

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostFunction) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, *arguments: Any, only_if: Any = np.True_) -> Array:
        """Its result, or zeros without a call."""
        # Values cross as bytes: the thread that is called back may not be in 64-bit mode.
        leaves, structure = jax.tree.flatten(arguments)
        kinds = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        shape, dtype = self.result.shape, self.result.dtype
        function = functools.partial(self._for_each_row, structure, kinds)
        raw = _called_back(function, (*shape, dtype.itemsize), *map(_to_bytes, [only_if, *leaves]))
        return lax.bitcast_convert_type(raw, dtype)

    def at(self, example: Example) -> list[np.ndarray]:
        """Its result for concrete arguments, as the one leaf of a list."""
        with jax.enable_x64(self._x64), jax.core.eval_context():
            return [np.asarray(self._function(*example))]

    def _for_each_row(self, structure: Any, kinds: Sequence[Any], *raw: Any) -> np.ndarray:
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in raw))
        is_wanted, *parts = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in raw]
        results = np.zeros((*batch, *self.result.shape), self.result.dtype)
        for row in filter(lambda row: is_wanted[row].any(), np.ndindex(batch)):
            leaves = [_from_bytes(part[row], kind) for part, kind in zip(parts, kinds, strict=True)]
            (result,) = self.at(structure.unflatten(leaves))
            if result.shape != self.result.shape:
                raise ValueError(
                    f"A function returned {self.result.size} values at first, and now "
                    f"{result.size}: it must return as many at every point."
                )
            results[row] = result
        return results[..., None].view(np.uint8)


def host_call(function: Callable[..., Any], *arrays: Array, only_if: Any = np.True_) -> Array:
    """A float array that one of this package's NumPy functions makes of `arrays`, under `jit`."""
    example = tuple(np.zeros(array.shape, array.dtype) for array in arrays)
    call = HostFunction(function, function, [example])
    return sequential_vmap(lambda flag, *own: call(*own, only_if=flag))(only_if, *arrays)


def _called_back(function: Callable[..., Any], result: tuple[int, ...], *raw: Array) -> Array:
    """Bytes of the shape `result`. Each `vmap` gives `function` one more axis on every array."""

    @custom_vmap
    def call(*arrays: Array) -> Array:
        shapes = [array.shape for array in arrays]

        def joined(*parts: Any) -> Any:
            return function(*map(np.reshape, map(np.concatenate, parts), shapes))

        batch = np.broadcast_shapes(*(shape[:-1] for shape in shapes))
        kind = jax.ShapeDtypeStruct((*batch, *result), np.uint8)
        return jax.pure_callback(joined, kind, *map(_pieces, arrays))

    @call.def_vmap
    def _(_size: int, is_batched: Any, *arrays: Array) -> tuple[Array, bool]:
        return call(*(a if b else a[None] for a, b in zip(arrays, is_batched, strict=True))), True

    return call(*raw)


def _pieces(raw: Array) -> list[Array]:
    is_split = raw.size <= _MOST_PIECES * _PIECE
    return jnp.split(raw.ravel(), list(range(_PIECE, raw.size * is_split, _PIECE)))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_bytes(leaf: Any) -> Array:
    leaf = jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf)
    is_byte = leaf.dtype == np.bool_
    return (leaf.astype(np.uint8) if is_byte else lax.bitcast_convert_type(leaf, np.uint8)).ravel()


def _from_bytes(raw: np.ndarray, kind: Any) -> Any:
    if _is_key(kind):
        return as_key(raw.copy().view(np.uint32).reshape(*kind.shape, 2))
    return raw.copy().view(kind.dtype).reshape(kind.shape)
