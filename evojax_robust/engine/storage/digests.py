"""What a store keeps of the data in an `Each`, to notice if any of it changes."""

import hashlib
import numbers
import os
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics import each, masks
from evojax_robust.core.basics.devices import on_host

#: What an object holds is followed to this depth.
_DEPTH = 6


def of_table(table: each.Table) -> str:
    """A digest of all its items, which are read a part at a time."""
    digests = [hashlib.sha256() for _ in table.columns]
    for items in each.batches([table]):
        for digest, rows in zip(digests, jax.tree.leaves(table.rows(items)), strict=True):
            for part in contents(rows) if rows.dtype == object else [_bytes(rows)]:
                digest.update(part)
    shapes = repr([tuple(column.shape) for column in table.columns]).encode()
    whole = hashlib.sha256(shapes + b"".join(digest.digest() for digest in digests))
    return f"data with the digest {whole.hexdigest()[:16]}"


def _bytes(array: Any) -> bytes:
    """The same for any NaN, and for floats of any width that are equal."""
    array = on_host(array)
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array.astype("<f8"))
    return array.tobytes()


def contents(value: Any, depth: int = _DEPTH) -> Iterator[bytes]:
    """What an object holds, in terms that are the same in any process. A pickle's are not."""
    if value is None or isinstance(value, numbers.Number | str | bytes | os.PathLike):
        yield f"{value!s},".encode()
        return
    parts: Any = ()
    if hasattr(value, "__array__"):
        array = np.asarray(masks.filled(value))
        if array.dtype != object:
            yield repr(array.shape).encode() + _bytes(array)
            return
        parts = array.ravel()
    elif isinstance(value, Set):
        parts = sorted(b"".join(contents(part, depth)) for part in value)
    elif isinstance(value, Mapping | list | tuple):
        parts = value.items() if isinstance(value, Mapping) else value
    elif not callable(value):  # of its attributes, the private ones are often caches
        parts = [v for name, v in getattr(value, "__dict__", {}).items() if name[:1] != "_"]
    yield getattr(value, "__qualname__", "").encode() + b"("
    for part in parts if depth else ():
        yield from contents(part, depth - 1)
    yield b")"
