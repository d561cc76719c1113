"""What surrounds each call of `minimize` and `sweep`."""

import contextlib
from collections.abc import Iterator

from evojax_robust.core.basics import devices
from evojax_robust.engine.device.jit_cache import JITTED


@contextlib.contextmanager
def one_run() -> Iterator[None]:
    """Leave any mesh that the user has set, and begin a run for the cache of programs."""
    JITTED.begin_run()
    with devices.outside_any_mesh():
        yield
