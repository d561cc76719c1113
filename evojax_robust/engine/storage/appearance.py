"""What can be seen of plain functions without calling them: their code, and the data they reach.

A slow objective is called to check it only if some of that has changed. Whatever was empty at first
is left out, so that a list or a file in which the objective logs its calls is no change.
"""

import collections
import contextlib
import hashlib
import os
import re
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evojax_robust.core.tracing import closures
from evojax_robust.engine.storage import digests

#: More objects than this are not looked at, and no more than so many bytes of a file.
_MOST_OBJECTS, _MOST_BYTES = 2000, 1 << 26

_INSTALLED = sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[2])
_HIDDEN, _CODE = "hidden", "code "

_CONTAINER = dict | list | tuple | set | frozenset

#: The attributes by which the standard library's methods and decorators hold other objects.
_LINKS = "__self__", "__func__", "__wrapped__", "fget"

#: The modules of locks, queues, logs, open files and sources of random numbers.
_MACHINERY = (
    *("_io", "_queue", "_thread", "asyncio", "concurrent", "itertools", "logging"),
    *("multiprocessing", "numpy.random", "queue", "random", "tempfile", "threading"),
)


def of(functions: Any) -> list[str]:
    """A digest of each object that they reach, and of each file that one of those names."""
    found: list[str] = []
    for value in _reached(functions):
        if _is_hidden(value):
            return [_HIDDEN]
        scalars = [part for part in _parts(value) if isinstance(part, closures.SCALAR)]
        own = b"".join([*_own(value), *(c for s in scalars for c in digests.contents(s))])
        found += [_CODE * _is_users_function(value) + _digest(own)] if own else []
        found += map(_digest, filter(None, map(_file, scalars)))
    return found


def is_same(stored: list[str] | None, now: list[str]) -> bool:
    """Whether all that was seen is still there, with no new function, and nothing was hidden."""
    if stored is None or _HIDDEN in stored:
        return False
    before, after = collections.Counter(stored), collections.Counter(now)
    return before <= after and not any(digest.startswith(_CODE) for digest in after - before)


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:16]


def _reached(root: Any) -> Iterator[Any]:
    waiting = collections.deque([root])
    seen: dict[int, Any] = {}  # each is held, so that its number stays its own
    while waiting and len(seen) < _MOST_OBJECTS:
        if id(value := waiting.popleft()) not in seen:
            seen[id(value)] = value
            yield value
            waiting.extend(part for part in _parts(value) if not isinstance(part, closures.SCALAR))
    if waiting:
        yield _HIDDEN


def _parts(value: Any) -> list[Any]:
    """The objects that it holds. Of installed code, only closures are followed."""
    if isinstance(value, types.FunctionType):
        is_users = _is_users_function(value)
        constants = (code.co_consts for code in closures.codes(value.__code__) if is_users)
        return [*closures.function_parts(value, is_users), *constants]
    if isinstance(value, type):
        home = getattr(sys.modules.get(value.__module__), "__file__", None) or ""
        return [] if home.startswith(_INSTALLED) else list(closures.parts(value))
    if hasattr(type(value), "__array__") or _is_machinery(value):
        return []
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    names = _LINKS if _is_standard(value) else _slots(type(value))
    linked = [getattr(value, name) for name in names if hasattr(value, name)]
    return [*(value if isinstance(value, dict) else ()), *closures.parts(value), *linked]


def _own(value: Any) -> Iterator[bytes]:
    """What an object is, apart from its parts."""
    if hasattr(type(value), "__array__"):
        yield from digests.contents(value)
    elif isinstance(value, types.FunctionType):
        for code in closures.codes(value.__code__):
            yield code.co_code + " ".join(code.co_names).encode()
    elif callable(value):
        yield str(getattr(value, "__name__", "")).encode()
    elif _is_standard(value) and not (_is_machinery(value) or isinstance(value, _CONTAINER)):
        yield re.sub(" at 0x[0-9a-fA-F]+", "", repr(value) if value else "").encode()  # a date, say


def _file(name: Any) -> bytes:
    """A digest of the file with that name, if there is one and it is not empty."""
    if not isinstance(name, str | os.PathLike) or not os.path.isfile(name):
        return b""
    with contextlib.suppress(OSError), open(name, "rb") as file:
        return (contents := file.read(_MOST_BYTES)) and hashlib.sha256(contents).digest()
    return b""


def _is_users_function(value: Any) -> bool:
    is_function = isinstance(value, types.FunctionType)
    return is_function and not value.__code__.co_filename.startswith(_INSTALLED)


def _is_hidden(value: Any) -> bool:
    """Whether it may hold data that Python cannot see, as an object of a compiled library does."""
    is_open = any(
        hasattr(value, name) for name in ("__dict__", "__slots__", "__array__", "__name__")
    )
    return value is _HIDDEN or not (is_open or _is_standard(value) or _is_machinery(value))


def _is_machinery(value: Any) -> bool:
    """Whether it changes as it is used, without changing what a function computes."""
    return isinstance(value, types.ModuleType) or type(value).__module__.startswith(_MACHINERY)


def _is_standard(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in sys.stdlib_module_names


def _slots(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
