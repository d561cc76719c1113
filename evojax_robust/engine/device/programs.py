"""The cache of a group's compiled programs, which is emptied before they become too many.

On CPU a program takes hundreds of memory maps, of which Linux allows a process about 65,000. JAX
keeps every program, so a sweep or a session with a hundred or two would end in an abort.
"""

import functools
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
from evojax_robust.engine.device import compilation, disk, exchange, hardware, jit_cache, lanes
from evojax_robust.engine.device.compilation import Effort
from evojax_robust.engine.device.data import Data, handed_to, needed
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
        is_brief: Whether they are traced in the forms that are ready soonest.
        home: The device that holds the user's data, or else the first.
        needs: On an accelerator, the most bytes that a program takes beside the data, by place.
    """

    _all: ClassVar[weakref.WeakSet["Programs"]] = weakref.WeakSet()
    _lock = threading.Lock()
    _left = 0  # the maps that remained after the last release, and so belong to other code

    def __init__(self, one_core: bool, effort: Effort, data: Data, spans_devices: bool) -> None:
        self._one_core, self._effort, self._spans_devices = one_core, effort, spans_devices
        self._data, self._copies = data, dict[Any, Data]()  # by device
        self._is_measured, self.is_brief = hardware.is_accelerator(), effort == Effort.NONE
        self.home = devices.holding(jax.tree.leaves(data))
        self.needs: dict[Any, int] = {}
        self.kept: dict[Key, Callable[..., Any]] = {}
        with self._lock:
            self._all.add(self)

    def compiled(self, key: Key, args: Any) -> Callable[..., Any]:
        """The program for arguments like `args`. Equal groups share work through JAX's caches."""
        if (program := self.kept.get(key)) is None:
            program = self._begin(key, args)[1]() or self._begin(key, args, from_disk=False)[1]()
        return program

    def submit(self, pool: Executor, key: Key, args: Any) -> tuple[Any, Future[Any] | None]:
        """Compile a program in `pool`. Returns its output shapes, and a future or None if done."""
        shapes, finish, is_slow = self._begin(key, args)
        if is_slow:
            return shapes, pool.submit(finish)
        finish()  # a thread would only contend for the GIL
        return shapes, None

    def _begin(
        self, key: Key, args: Any, from_disk: bool = True
    ) -> tuple[Any, Callable[[], Any], bool]:
        """Trace a program, unless it is on disk.

        Returns:
            Its output shapes; a function that any thread may call for the program, which gives
            None if that cannot be loaded after all; and whether that function will take long.
        """
        (device, *_), function, static = key
        began, data = time.monotonic(), self._data_in(key)
        donated = len(static) if function in _DONATING else None
        options = len(static), donated, self._one_core, self._effort_for(function, static)
        function, args = handed_to(function) if data else function, (*args, *data)
        entry = JITTED.get(compilation.jitted, function, options, static, args)
        keep = functools.partial(self._keep, key, data, precision.is_x64())
        with hardware.tracing(self.is_brief):
            is_placed = device is not None or self._spans_devices
            name = None if is_placed else jit_cache.name_on_disk(function, options, static, args)
            if name in entry.stored:
                types, program = entry.stored[name]
                return jit_cache.shapes_from(types), lambda: keep(lambda: program), False
            found = disk.read(name) if name and from_disk else None
            lowered = None if found else entry.jitted.lower(*static, *args)
        if lowered is None:
            types, make = found[0], compilation.loader(found[1])
        else:
            types, make = jit_cache.types_of(lowered.out_info), lowered.compile

        def stored() -> Any:
            if (program := make()) is not None and name is not None:
                entry.stored[name] = types, program
                if lowered is not None and (packed := compilation.packed(program)) is not None:
                    disk.write(name, (types, packed))
            return program

        shapes = jit_cache.shapes_from(types) if lowered is None else lowered.out_info
        return shapes, lambda: keep(stored), bool(found) or time.monotonic() - began > _CACHED

    def _effort_for(self, function: Any, static: tuple[Any, ...]) -> Effort:
        if function is exchange.observe and static[0].objective.has_loop:
            return Effort.FULL  # the group's effort allows only for what is known of the cost
        return min(self._effort, Effort.SOME if function in _BRIEF else Effort.FULL)

    def _data_in(self, key: Key) -> tuple[Data, ...]:
        """The last arguments of a program: the data on its device, if it needs any."""
        (device, *_), _, static = key
        if not jax.tree.leaves(needed(self._data, static)):
            return ()
        with self._lock:
            if device not in self._copies:
                self._copies[device] = self._copied_to(device)
        return (needed(self._copies[device], static),)

    def _copied_to(self, device: Any) -> Data:
        if device is not None:
            return jax.device_put(self._data, device)
        if self._spans_devices:
            return jax.tree.map(devices.released, self._data)
        return jax.tree.map(lambda array: devices.moved(array, devices.in_use()[0]), self._data)

    def _keep(self, key: Key, data: tuple[Data, ...], x64: bool, make: Callable[[], Any]) -> Any:
        began = time.monotonic()
        with jax.enable_x64(x64):
            if (program := make()) is None:
                return None
        with self._lock:
            if self._is_measured:
                given = sum(array.nbytes for array in jax.tree.leaves(data))
                own = memory.program_bytes(program) - given
                self.needs[key[0]] = max(own, self.needs.get(key[0], 0))
            if time.monotonic() - began > _CACHED:
                self._release_if_crowded()
        memory.require_program(program)
        self.kept[key] = program = Bound(program, data) if data else program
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
