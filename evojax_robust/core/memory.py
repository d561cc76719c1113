"""Refusing, before anything is allocated, a state that cannot fit."""

import contextlib
import math
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity() -> float:
    """The bytes of memory that the default device has; inf if it does not say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def require(needed: float, subject: str, remedy: str) -> None:
    """Refuse `subject` if it takes more bytes than there are."""
    if needed > 1e8 and needed > (there := capacity()):
        raise ValueError(
            f"{subject} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{there / 1e9:,.1f} GB. {remedy}"
        )
