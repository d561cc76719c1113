"""Which compiled programs a process keeps from one run to the next.

JAX keeps a program for as long as the jitted function lives, and each takes megabytes. So every
objective and strategy has jitted functions of its own here, which are dropped once some later runs
have compiled others. One that is needed again after that belongs to a longer cycle, such as a loop
over a suite of problems, and stays.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from evojax_robust.core.basics import devices
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.tracing.tracer import identity

#: A function is dropped after so many runs that have compiled something, and have not used it.
_RUNS_KEPT = 12
#: So many dropped functions are remembered, by a hash.
_MOST_DROPPED = 4096


@dataclasses.dataclass
class Entry:
    """A jitted function, with what has been read from the disk or written to it, by name."""

    jitted: Any
    hashed: int
    stays: bool
    last_run: int = 0
    stored: dict[str, Any] = dataclasses.field(default_factory=dict)


class JitCache:
    """Jitted functions, by what they are traced for. Threads may share it."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Entry] = {}
        self._dropped: dict[int, None] = {}
        self._runs, self._is_counted = 0, False
        self._lock = threading.Lock()

    def begin_run(self) -> None:
        """Note that another run begins. It counts only if it needs a new function."""
        self._is_counted = False

    def get(
        self, jit: Callable[..., Any], function: Any, options: Hashable, static: Any, args: Any
    ) -> Entry:
        """`jit(function, *options)`, to be called with the arguments `static` and `args` only."""
        key = jit, function, options, static, jax.tree.structure(args), devices.platform()
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                self._count_run()
                hashed = hash((key, _contents(args)))
                own = functools.wraps(function)(functools.partial(function))
                entry = Entry(jit(own, *options), hashed, hashed in self._dropped)  # type: ignore[misc]
                self._entries[key] = entry
            entry.last_run = self._runs
            return entry

    def clear(self) -> None:
        """Drop every function."""
        with self._lock:
            for key in list(self._entries):
                self._drop(key)

    def _count_run(self) -> None:
        if self._is_counted:
            return
        self._runs, self._is_counted = self._runs + 1, True
        for key, entry in list(self._entries.items()):
            if not entry.stays and entry.last_run + _RUNS_KEPT < self._runs:
                self._drop(key)

    def _drop(self, key: Hashable) -> None:
        self._dropped[self._entries.pop(key).hashed] = None
        if len(self._dropped) > _MOST_DROPPED:
            del self._dropped[next(iter(self._dropped))]


def _contents(args: Any) -> Hashable:
    """What the hash of a treedef leaves out: the shapes, and the strategies' functions."""
    return tuple(
        (type(node), node._methods, *map(identity, parts.functions(node).values()))
        if isinstance(node, Strategy)
        else getattr(node, "shape", None)
        for node in jax.tree.leaves(args, lambda node: isinstance(node, Strategy))
    )


def for_tracing(function: Callable[..., Any], static: tuple[Any, ...], args: Any) -> Entry:
    """That of `function(*static, *args)`, if only its shapes or its jaxpr are wanted."""
    return JITTED.get(_plain_jit, function, (len(static),), static, args)


def _plain_jit(function: Callable[..., Any], static: int) -> Any:
    return jax.jit(function, static_argnums=range(static))


JITTED = JitCache()
