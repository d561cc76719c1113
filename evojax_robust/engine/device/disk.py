"""The folder in which programs are kept for later processes.

An entry is named by a hash of all that tracing and compiling depend on, so a process can find a
program without tracing it. Entries are run as code, so only a private folder is used. Whatever goes
wrong with the folder or a file, the program is simply compiled.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

from evojax_robust.core.basics import devices

#: The environment variable that names another folder or, with one of `_OFF`, none.
_VARIABLE, _OFF = "EVOJAX_ROBUST_CACHE", ("", "0", "off", "false", "no", "none")

#: The size of the folder. An entry counts as at least `_LEAST_BYTES`, which limits their number.
_MOST_BYTES, _LEAST_BYTES = 1 << 28, 1 << 16

#: Objects of these packages are known by their names and fields, since their versions are hashed.
_KNOWN = {"evojax_robust", "jax", "jaxlib", "numpy", "builtins", "collections", "copyreg"}
_USERS_CODE = "evojax_robust.core.tracing"

_SUFFIX, _CHECKSUM_BYTES = ".program", 32


def _sources() -> bytes | None:
    """A hash of this package's code as it is imported. None if that is not in files."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    try:
        return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).digest() if files else None
    except OSError:
        return None


_SOURCES = _sources()


def folder() -> Path | None:
    """Where the entries are; None if the user wants none."""
    given = os.environ.get(_VARIABLE, platformdirs.user_cache_dir("evojax_robust"))
    if given.strip().lower() in _OFF or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    return Path(os.path.expanduser(given), "programs")


def name(description: Any) -> str | None:
    """The name of the entry for what `description` describes; None if it is not to be kept."""
    if _SOURCES is None or folder() is None or devices.platform() != "cpu":
        return None
    try:
        described = _pickled(description)
        if pickle.loads(described) != description:  # part of it is compared by identity
            return None
    except Exception:
        return None
    setting = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), devices.in_use()[0].id
    return hashlib.sha256(_SOURCES + repr((_machine(), setting)).encode() + described).hexdigest()


def read(entry: str) -> Any:
    """The value of that entry; None if it is missing or damaged."""
    with contextlib.suppress(Exception):
        path = _private_folder() / (entry + _SUFFIX)
        with path.open("rb") as file:
            _require_private(os.fstat(file.fileno()))
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(entry, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return pickle.loads(content)
    return None


def write(entry: str, value: Callable[[], Any]) -> None:
    """Keep `value()`. Readers see all of an entry or none of it, however many processes write."""
    with contextlib.suppress(Exception):
        content, place = pickle.dumps(value()), _private_folder()
        if len(content) > _MOST_BYTES:
            return
        _make_room(place, len(content))
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(entry, content) + content)
            os.replace(partial, place / (entry + _SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)


def _checksum(entry: str, content: bytes) -> bytes:
    return hashlib.sha256(entry.encode() + content).digest()


def _private_folder() -> Path:
    if (place := folder()) is None:
        raise FileNotFoundError
    for each in place.parent, place:
        each.mkdir(0o700, parents=True, exist_ok=True)
    _require_private(place.stat())
    return place


def _require_private(status: os.stat_result) -> None:
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        raise PermissionError


def _make_room(place: Path, needed: int) -> None:
    """Remove the least recently used entries, until `needed` more bytes are within the limit."""
    paths = [place / each for each in os.listdir(place) if each.endswith(_SUFFIX)]
    entries = []
    for path in paths:
        with contextlib.suppress(FileNotFoundError):  # another process has removed it
            status = path.stat()
            entries.append((status.st_mtime, max(status.st_size, _LEAST_BYTES), path))
    for _, size, path in sorted(entries, reverse=True):
        if (needed := needed + size) > _MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _machine() -> tuple[Any, ...]:
    """Machine code is for one kind of processor, and a home folder may be shared among several."""
    try:
        with open("/proc/cpuinfo") as file:
            first = "".join(iter(lambda: file.readline().lstrip("\n"), ""))
        processor = re.findall(r"^(?:flags|Features|model name|CPU part).*", first, re.MULTILINE)
    except OSError:
        processor = []
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return *versions, platform.machine(), processor or platform.node(), jax.local_device_count()


class _Pickler(pickle.Pickler):
    """Refuses any object whose behaviour its pickle and the versions do not fix."""

    def reducer_override(self, value: Any) -> Any:
        is_named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if is_named else type(value)).__module__
        if module.partition(".")[0] not in _KNOWN or module.startswith(_USERS_CODE):
            raise pickle.PicklingError(module)
        return NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.fast = True  # or the bytes would depend on which equal objects are the same one
    pickler.dump(value)
    return file.getvalue()
