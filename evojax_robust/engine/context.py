"""What surrounds each call of `minimize` and `sweep`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from evojax_robust.core.basics import devices
from evojax_robust.core.basics.pytree import is_tracing
from evojax_robust.core.tracing import conversions, plain_call
from evojax_robust.engine.device.jit_cache import JITTED

P = ParamSpec("P")
T = TypeVar("T")


def one_run(function: Callable[P, T]) -> Callable[P, T]:
    """Run outside any mesh of the user's, and leave their data usable in their own precision."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_tracing():
            return function(*args, **kwargs)
        if plain_call.IS_COMPARING.get():  # the error ends that comparison, and is not shown
            raise RuntimeError("A search inside an objective takes another course on the host.")
        JITTED.begin_run()
        try:
            with devices.outside_any_mesh():
                return function(*args, **kwargs)
        finally:
            conversions.forget_stale((args, kwargs))

    return run
