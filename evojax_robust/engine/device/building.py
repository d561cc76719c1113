"""Getting one compiled program: from this process's memory, from the disk, or from XLA."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.experimental import serialize_executable

from evojax_robust.core.basics import devices, memory
from evojax_robust.core.numerics import backends
from evojax_robust.engine.device import compilation, disk, jit_cache
from evojax_robust.engine.device.compilation import Effort
from evojax_robust.engine.device.jit_cache import JITTED
from evojax_robust.engine.device.trial import LoopConfig

#: A step that takes fewer seconds than this hit one of JAX's caches.
CACHED = 0.02

#: How machine code begins on Linux and on macOS.
_OBJECT_FILES = b"\x7fELF", b"\xcf\xfa\xed\xfe"

#: A pytree's structure, and the shape, dtype and weakness of each leaf.
Types = tuple[Any, list[tuple[Any, ...]]]


class Built(NamedTuple):
    """A compiled program, and the size of its buffers."""

    program: Callable[..., Any]
    size: int


class Building(NamedTuple):
    """A program that needs no more tracing."""

    shapes: Any  # of its results
    finish: Callable[[], Built | None]  # for any thread; None if it cannot be loaded after all
    is_slow: bool


def begin(
    function: Any, options: tuple[Any, ...], static: Any, args: Any, may_be_on_disk: bool
) -> Building:
    """Look for `compilation.jitted(function, *options)` of these arguments, or else trace it."""
    began, entry = time.monotonic(), JITTED.get(compilation.jitted, function, options, static, args)
    # A loop holds the objective, so it serves few runs. It is kept only for a first answer.
    described = tuple(map(_described, static)) if options[-1] < Effort.FULL else static
    name = _name(function, options, described, args) if may_be_on_disk else None
    if name in entry.stored:
        types, built = entry.stored[name]
        return Building(_shapes(types), lambda: built, False)

    def kept(built: Built | None) -> Built | None:
        if name is not None and built is not None:
            entry.stored[name] = types, built
        return built

    if name is not None and (found := disk.read(name)) is not None:
        types, load = found[0], _loader(*found[1:])
        return Building(_shapes(types), lambda: kept(load()), True)
    lowered = entry.jitted.lower(*static, *args)
    types = _types(lowered.out_info)

    def compiled() -> Built | None:
        program = lowered.compile()
        size = memory.program_bytes(program)
        if name is not None:
            disk.write(name, lambda: (types, _packed(program), size))
        return kept(Built(program, size))

    return Building(lowered.out_info, compiled, time.monotonic() - began > CACHED)


def shapes(function: Callable[..., Any], static: tuple[Any, ...], *args: Any) -> Any:
    """The shapes of `function(*static, *args)`, which an earlier process may have found."""
    entry = jit_cache.for_tracing(function, static, args)
    if (name := _name(function, "shapes", static, args)) is None:
        return entry.jitted.trace(*static, *args).out_info
    if (types := entry.stored.get(name) or disk.read(name)) is None:
        types = _types(entry.jitted.trace(*static, *args).out_info)
        disk.write(name, lambda: types)
    entry.stored[name] = types
    return _shapes(types)


def _name(function: Any, options: Any, static: Any, args: Any) -> str | None:
    forms = backends.only.value, backends.briefly.value
    return disk.name((function.__module__, function.__name__, options, forms, static, _types(args)))


def _described(static: Any) -> Any:
    if not isinstance(static, LoopConfig) or (description := static.objective.description) is None:
        return static
    return dataclasses.replace(static, objective=description)  # type: ignore[arg-type]


def _packed(program: jax.stages.Compiled) -> tuple[bytes, Any, Any]:
    """A program from JAX's own persistent cache would lose its machine code, so it is refused."""
    packed = serialize_executable.serialize(program)
    may_be_loaded = jax.config.values["jax_compilation_cache_dir"]
    if may_be_loaded and not any(start in packed[0] for start in _OBJECT_FILES):
        raise ValueError("The program has no machine code.")
    return packed


def _loader(packed: Any, size: int) -> Callable[[], Built | None]:
    device, (code, in_tree, out_tree) = devices.in_use()[0], packed
    if b"lapack_" in code:  # JAX finds LAPACK only as it lowers a call of it
        jax.jit(lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))

    def load() -> Built | None:
        try:
            program = serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, device.client, [device]
            )
        except Exception:
            return None
        return Built(program, size)

    return load


def _types(tree: Any) -> Types:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves)]


def _shapes(types: Types) -> Any:
    leaves = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types[1])
    return types[0].unflatten(leaves)
