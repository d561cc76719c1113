"""JAX's persistent cache of compiled code, so that a second run of a command compiles nothing.

JAX's own size limit reads every entry at each write, and stops working for good after a write that
was cut short. So that is left off, and the folder is tidied here, before and after a command.
"""

import atexit
import contextlib
import importlib
import os
import tempfile
import time
import zlib
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 1 << 29
#: The entries that are older than this file have been found whole.
_CHECKED = ".checked"
#: Some file systems round times down, by up to so many seconds.
_CLOCK_ERROR = 2
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def enable() -> None:
    """Use a folder of the user's own, unless JAX has been given one or told to keep none."""
    given = jax.config.values
    if given["jax_compilation_cache_dir"] or not given["jax_enable_compilation_cache"]:
        return
    folder = Path(platformdirs.user_cache_dir("evojax_robust"))
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)  # what it holds is run as code
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    _tidy_if_possible(folder)
    atexit.register(_tidy_if_possible, folder)
    jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tidy_if_possible(folder: Path) -> None:
    with contextlib.suppress(OSError):
        tidy(folder)


def tidy(folder: Path) -> None:
    """Remove the entries that are damaged, and the least recently used that exceed the limit."""
    began, marker = time.time(), folder / _CHECKED
    checked = marker.stat().st_mtime if marker.exists() else 0
    entries, names = [], set(os.listdir(folder))
    for path in (folder / name for name in names if name.endswith("-cache")):
        with contextlib.suppress(FileNotFoundError):  # another command is tidying too
            status = path.stat()
            if status.st_mtime >= checked and not _is_whole(path.read_bytes()):
                _remove(path)
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for used, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            _remove(path)
        elif _stamp(path).name not in names:
            _stamp(path).write_bytes(int(used * 1e9).to_bytes(8, "little"))
    marker.touch()
    os.utime(marker, (began, began - _CLOCK_ERROR))


def _stamp(entry: Path) -> Path:
    """JAX's own limit, with which earlier releases use this folder, fails without this file."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _stamp(entry).unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """Whether it can be unpacked. JAX packs with Zstandard if that is installed, else with zlib."""
    if not entry.startswith(_ZSTANDARD_MAGIC):
        unpackers = [zlib]
    else:
        unpackers = []
        for name in "compression.zstd", "zstandard":
            with contextlib.suppress(ImportError):
                unpackers.append(importlib.import_module(name))
    try:
        return bool(unpackers[0].decompress(entry))
    except Exception:
        return False
