"""Preparing a strategy for each call of `init`, `ask`, `tell` or `recommend`.

The user's functions and methods are traced at every call, so a change in them is never missed.
"""

from collections.abc import Callable
from typing import Any

import jax

from evojax_robust.core.basics import precision
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import driver, methods, parts
from evojax_robust.core.strategy.records import Task
from evojax_robust.core.strategy.state import State
from evojax_robust.core.tracing import closures
from evojax_robust.core.tracing.recent import Recent
from evojax_robust.core.tracing.tracer import FunctionTracer, example_points, identity

#: Strategies that nothing can change, as they run; and the tracers of the others.
_PREPARED, _TRACERS = Recent(16), Recent(16)


def ask(strategy: Any, state: State[Any]) -> State[Any]:
    """The state with its next population."""
    if (dtype := state.space.layout.dtype) != jax.dtypes.canonicalize_dtype(dtype):
        raise ValueError(f"This state is in {dtype}: go on within `with jax.enable_x64(True):`.")
    return run(driver.ask, strategy, state)


def run(step: Callable[..., Any], strategy: Any, state: State[Any], *arguments: Any) -> Any:
    """`step(strategy, state, *arguments)`, for a function of the driver."""
    task = Task(space=state.space, free=state._free, objectives=state._objectives)
    return prepared(step, strategy, task, state.best, state, *arguments)


def prepared(
    step: Callable[..., Any], strategy: Any, task: Task, start: Any, *arguments: Any
) -> Any:
    """`step(strategy, *arguments)`. The user's functions are tried near the point `start`."""
    is_first = step is driver.start  # then every check is made again
    kind = task.free, task.objectives, jax.tree.structure(task.space), precision.is_x64()
    if not is_first and (known := _PREPARED.get((id(strategy), kind))):
        return step(known[1], *arguments)

    current = driver.fitted(strategy, task)
    functions, has_methods = (
        tuple(parts.functions(current).values()),
        parts.has_users_methods(current),
    )
    if functions or has_methods:
        tracer = _tracer((tuple(map(identity, functions)), kind), task.space, start, is_first)
        current = parts.with_traced_functions(current, tracer)
        if has_methods:
            current = methods.with_traced_methods(current, tracer, step, *arguments)
    if closures.is_fixed(functions) and not (
        parts.has_users_methods(strategy) or is_traced(strategy)
    ):
        _PREPARED.put(
            (id(strategy), kind), (strategy, current)
        )  # held, so that its id stays its own
    return step(current, *arguments)


def _tracer(key: Any, space: Space, start: Any, anew: bool) -> FunctionTracer:
    tracer = None if anew else _TRACERS.get(key)
    tracer = tracer or FunctionTracer(space.layout, example_points(space, start), retraces=True)
    _TRACERS.put(key, tracer)
    return tracer
