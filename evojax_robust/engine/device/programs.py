"""The cache of a group's compiled programs, which is emptied before they become too many.

On CPU a program takes hundreds of memory maps, of which Linux allows a process about 65,000. JAX
keeps every program, so a sweep or a session with a hundred or two would end in an abort.
"""

import gc
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any, ClassVar

import jax

from evojax_robust.core.basics import devices, memory, precision
from evojax_robust.core.tracing.arguments import Bound
from evojax_robust.engine.device import compilation, hardware, lanes
from evojax_robust.engine.device.compilation import Effort
from evojax_robust.engine.device.data import Data, handed_to
from evojax_robust.engine.device.jit_cache import JITTED

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

#: A step that takes fewer seconds than this hit JAX's cache, and has made no new memory map.
_CACHED = 0.02

#: The programs that run once in a trial, and those that donate their first argument's buffers.
_BRIEF = lanes.start, lanes.recommend, lanes.refill, lanes.narrow
_DONATING = lanes.advance, lanes.refill

#: A program's place, function and static arguments. A place is a device, followed by the tile
#: widths that fix the shapes of the other arguments.
Key = tuple[tuple[Any, ...], Callable[..., Any], tuple[Any, ...]]


class Programs:
    """One group's programs. They may be dropped at any time, and are then compiled again.

    Attributes:
        home: The device that holds the user's data, or else the first.
        needs: On an accelerator, the most bytes that a program takes beside the data, by place.
    """

    _all: ClassVar[weakref.WeakSet["Programs"]] = weakref.WeakSet()
    _lock = threading.Lock()
    _left = 0  # the maps that remained after the last release, and so belong to other code

    def __init__(self, one_core: bool, effort: Effort, data: Data, spans_devices: bool) -> None:
        self._one_core, self._effort, self._spans_devices = one_core, effort, spans_devices
        self._data, self._copies = data, dict[Any, Data]()  # by device
        self._data_bytes = sum(array.nbytes for array in jax.tree.leaves(data))
        self._has_data, self._is_measured = bool(jax.tree.leaves(data)), hardware.is_accelerator()
        self.home = devices.holding(jax.tree.leaves(data))
        self.needs: dict[Any, int] = {}
        self.kept: dict[Key, Callable[..., Any]] = {}
        with self._lock:
            self._all.add(self)

    def compiled(self, key: Key, args: Any) -> Callable[..., Any]:
        """The program for arguments like `args`. Equal groups share work through JAX's caches."""
        if (program := self.kept.get(key)) is None:
            program = self._compile(key, self._lower(key, args), precision.is_x64())
        return program

    def submit(self, pool: Executor, key: Key, args: Any) -> tuple[Any, Future[Any] | None]:
        """Compile a program in `pool`. Returns its output shapes, and a future or None if done."""
        began, lowered = time.monotonic(), self._lower(key, args)
        if time.monotonic() - began > _CACHED:
            return lowered.out_info, pool.submit(self._compile, key, lowered, precision.is_x64())
        self._compile(key, lowered, precision.is_x64())  # a thread would only contend for the GIL
        return lowered.out_info, None

    def _data_in(self, place: Any) -> tuple[Data, ...]:
        """The last arguments of a program: the data on its device, if there are any."""
        if not self._has_data:
            return ()
        with self._lock:
            if (device := place[0]) not in self._copies:
                self._copies[device] = self._copied_to(device)
        return (self._copies[device],)

    def _copied_to(self, device: Any) -> Data:
        if device is not None:
            return jax.device_put(self._data, device)
        if self._spans_devices:
            return jax.tree.map(devices.released, self._data)
        return jax.tree.map(lambda array: devices.moved(array, devices.in_use()[0]), self._data)

    def _lower(self, key: Key, args: Any) -> Any:
        place, function, static = key
        donated = len(static) if function in _DONATING else None
        effort = min(self._effort, Effort.SOME if function in _BRIEF else Effort.FULL)
        function = handed_to(function) if self._has_data else function
        options = len(static), donated, self._one_core, effort
        jitted = JITTED.get(compilation.jitted, function, options, static, args)
        with hardware.tracing(self._effort == Effort.NONE):
            return jitted.lower(*static, *args, *self._data_in(place))

    def _compile(self, key: Key, lowered: Any, x64: bool) -> Callable[..., Any]:
        began = time.monotonic()
        with jax.enable_x64(x64):
            program = lowered.compile()
        with self._lock:
            if self._is_measured:
                own = memory.program_bytes(program) - self._data_bytes
                self.needs[key[0]] = max(own, self.needs.get(key[0], 0))
            if time.monotonic() - began > _CACHED:
                self._release_if_crowded()
        memory.require_program(program)
        if self._has_data:
            program = Bound(program, self._data_in(key[0]))
        self.kept[key] = program
        return program

    @staticmethod
    def _release_if_crowded() -> None:
        used, limit = maps()
        if used <= (Programs._left + limit) / 2:
            return
        for programs in Programs._all:
            programs.kept = {}
        JITTED.clear()
        gc.collect()
        Programs._left = maps()[0]


def maps() -> tuple[int, int]:
    """How many memory maps the process has, and may have; zeros where the system does not say."""
    try:
        return _MAPS.read_bytes().count(b"\n"), int(_LIMIT.read_text())
    except (OSError, ValueError):
        return 0, 0
