"""What can be seen of plain functions without calling them: their code, and the data they reach.

A slow objective is called to check it only if some of that has changed. Whatever was empty at first
is left out, so that a list or a file in which the objective logs its calls is no change.
"""

import collections
import contextlib
import hashlib
import os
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
_HIDDEN = "hidden"


def of(functions: Any) -> list[str]:
    """A digest of each object that they reach, and of each file that one of those names."""
    found: list[bytes] = []
    for value in _reached(functions):
        if _is_hidden(value):
            return [_HIDDEN]
        scalars = [part for part in _parts(value) if isinstance(part, closures.SCALAR)]
        own = b"".join([*_own(value), *(c for s in scalars for c in digests.contents(s))])
        found += filter(None, [own, *map(_file, scalars)])
    return [hashlib.sha256(contents).hexdigest()[:16] for contents in found]


def is_same(stored: list[str] | None, now: list[str]) -> bool:
    """Whether all that was seen is still there, and nothing was hidden."""
    if stored is None or _HIDDEN in stored:
        return False
    return collections.Counter(stored) <= collections.Counter(now)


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
    """Of installed code only closures are followed, and of the standard library only containers."""
    if isinstance(value, types.FunctionType):
        is_users = not value.__code__.co_filename.startswith(_INSTALLED)
        constants = (code.co_consts for code in closures.codes(value.__code__) if is_users)
        return [*closures.function_parts(value, is_users), *constants]
    kind = value if isinstance(value, type) else type(value)
    home = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    if hasattr(kind, "__array__") or (kind is value and home.startswith(_INSTALLED)):
        return []
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if _is_standard(kind) and not isinstance(value, closures.CONTAINER | types.SimpleNamespace):
        return []
    slots = (
        s
        for c in kind.__mro__
        for s in vars(c).values()
        if isinstance(s, types.MemberDescriptorType)
    )
    own = (
        []
        if kind is value or _is_standard(kind)
        else [getattr(value, s.__name__, None) for s in slots]
    )
    return [*(value if isinstance(value, dict) else ()), *closures.parts(value), *own]


def _own(value: Any) -> Iterator[bytes]:
    """What an object is, apart from its parts."""
    if hasattr(type(value), "__array__"):
        yield from digests.contents(value)
    elif isinstance(value, types.FunctionType):
        for code in closures.codes(value.__code__):
            yield code.co_code + " ".join(code.co_names).encode()
    elif callable(value):
        yield str(getattr(value, "__name__", "")).encode()


def _file(name: Any) -> bytes:
    """A digest of the file with that name, if there is one and it is not empty."""
    if not isinstance(name, str | os.PathLike) or not os.path.isfile(name):
        return b""
    with contextlib.suppress(OSError), open(name, "rb") as file:
        return (contents := file.read(_MOST_BYTES)) and hashlib.sha256(contents).digest()
    return b""


def _is_hidden(value: Any) -> bool:
    """Whether it may hold data that Python cannot see, as an object of a compiled library does."""
    kind = type(value)
    is_open = hasattr(value, "__dict__") or hasattr(kind, "__slots__") or hasattr(kind, "__array__")
    return value is _HIDDEN or not (is_open or callable(value) or _is_standard(kind))


def _is_standard(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in sys.stdlib_module_names
