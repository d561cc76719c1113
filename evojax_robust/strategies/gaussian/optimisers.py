"""The optax optimisers and the schedules that users hand to `OpenES` and `PGPE`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import masks
from evojax_robust.core.tracing.tracer import FunctionTracer, Recognised, UntraceableError

#: The numbers of updates at which a schedule is tried.
_COUNTS = 0, 1, 2, 3, 10, 30, 100, 1000, 10_000


class Optimiser(NamedTuple):
    """An optimiser whose state keeps its dtypes, as a loop needs."""

    init: Callable[..., Any]  # of the parameters
    update: Callable[..., Any]  # of the gradient, state, parameters and value: flat change, state


def from_optax(transformation: Any) -> Optimiser:
    """An optax optimiser in that form."""
    import optax

    extended = optax.with_extra_args_support(transformation)

    @_usual_promotion()
    def init(parameters: Any) -> Any:
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), extended.init(parameters))

    @_usual_promotion()
    def update(gradient: Any, state: Any, parameters: Any, value: Array) -> tuple[Array, Any]:
        changes, new = extended.update(gradient, state, parameters, value=value)
        flat = jnp.concatenate([a.astype(value.dtype).ravel() for a in jax.tree.leaves(changes)])
        return flat, jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state)

    return Optimiser(init, update)


def traced(name: str, transformation: Any, tracer: FunctionTracer) -> Optimiser:
    """The user's optimiser, as what it computes now. It is traced even with `jit=False`."""
    optimiser, layout = from_optax(transformation), tracer.layout
    trees = [layout.searched_tree(point) for point in tracer.points[:3]]
    try:
        init = tracer.traced(
            f"{name}.init", transformation, optimiser.init, [(trees[0],)], plain=False
        )
        state = jax.tree.map(_ones, init.result)
        examples = [(tree, state, trees[0], np.ones((), layout.dtype)) for tree in trees]
        update = tracer.traced(name, transformation, optimiser.update, examples, plain=False)
    except UntraceableError as error:
        raise TypeError(f"{error}.") from error
    return Optimiser(init, update)


def traced_schedule(name: str, schedule: Any, tracer: FunctionTracer) -> Recognised:
    """The user's schedule, as what it computes now."""
    dtype = tracer.layout.dtype

    @_usual_promotion()
    def value(count: Any) -> Any:
        is_plain = isinstance(count, np.ndarray)
        result = masks.filled(schedule(count[()] if is_plain else count))
        if result is None or np.size(result) != 1:
            raise ValueError(f"{name} must return one number for a count; it gave {result!r:.80}.")
        return (np if is_plain else jnp).asarray(result).astype(dtype).reshape(())

    examples = [(np.array(count, np.int32),) for count in _COUNTS]
    return tracer.traced_or_called_back(name, schedule, value, examples)


def _ones(like: jax.ShapeDtypeStruct) -> Any:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return jnp.ones(like.shape, like.dtype)
    return np.broadcast_to(np.ones((), like.dtype), like.shape)


@contextlib.contextmanager
def _usual_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
