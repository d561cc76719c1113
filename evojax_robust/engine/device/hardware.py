"""What the engine runs on."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from evojax_robust.core.basics import memory
from evojax_robust.core.basics.devices import in_use, platform
from evojax_robust.core.numerics import backends


def is_accelerator() -> bool:
    """Whether lanes run side by side, as one `vmap`.

    On CPU they run one after another: each stays in cache, stops when it is done, takes only one
    branch of a `cond`, and gives the same bits whatever other lanes there are.
    """
    return platform() != "cpu"


@contextlib.contextmanager
def tracing(brief: bool) -> Iterator[None]:
    """The context in which to trace the engine's programs. It spares a CPU the other forms."""
    with memory.without_collection():
        if is_accelerator():
            yield
            return
        with backends.only("cpu"), backends.briefly(brief):
            yield


def devices() -> list[Any]:
    """The devices that tiles are dealt over; None stands for the default, if it is the only one."""
    return local if len(local := in_use()) > 1 else [None]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
