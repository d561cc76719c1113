"""What surrounds each call of `minimize` and `sweep`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from evojax_robust.core.basics import devices
from evojax_robust.core.basics.pytree import is_traced, is_tracing
from evojax_robust.core.tracing import closures, conversions, plain_call
from evojax_robust.engine.device.jit_cache import JITTED

P = ParamSpec("P")
T = TypeVar("T")


def one_run(function: Callable[P, T]) -> Callable[P, T]:
    """Run outside any mesh of the user's, and leave their data usable in their own precision.

    Inside a transformation of JAX's, `function` sees `is_tracing` only if it must be traced too.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_tracing():
            is_compiled = kwargs.get("jit") is not False
            if _is_staging() or closures.may_reach_tracer((args, kwargs), is_compiled):
                return function(*args, **kwargs)
            with jax.core.eval_context():  # as in a bare `grad` of which it is a constant part
                return run(*args, **kwargs)
        if plain_call.IS_COMPARING.get():  # the error ends that comparison, and is not shown
            raise RuntimeError("A search inside an objective takes another course on the host.")
        JITTED.begin_run()
        try:
            with devices.outside_any_mesh():
                return function(*args, **kwargs)
        finally:
            conversions.forget_stale((args, kwargs))

    return run


def _is_staging() -> bool:
    """Whether even operations on known values are recorded, as they are under `jit`."""
    return is_traced(jax.lax.neg(np.int32(0)))
