"""The user's functions in a strategy that is driven by `ask` and `tell`.

Tracing them at every `ask` would be slow. So `init` traces them, and after that they are traced
again only when a value that the user's code can be seen to read has changed.
"""

import dataclasses
from typing import Any

import jax

from evojax_robust.core.basics import precision
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.tracing import closures
from evojax_robust.core.tracing.recent import Recent
from evojax_robust.core.tracing.tracer import FunctionTracer, example_points, identity

_LATEST = Recent(16)


@dataclasses.dataclass
class _Reading:
    """Some functions, as they were when they were last traced."""

    tracer: FunctionTracer
    points: Any  # its example points; None if the bounds were traced
    digests: dict[str, str] | None  # None if they are a library's own, of plain numbers
    strategies: tuple[Any, Any] = None, None  # the latest one to use them, as given and recognised

    def is_stale(self, functions: dict[str, Any]) -> bool:
        return self.digests is not None and self.digests != closures.digests(functions)


def recognised(strategy: Any, space: Space, start: Any, anew: bool) -> Any:
    """`strategy` with its functions as they are now. `start` is where they are tried."""
    functions = strategy._functions()
    sources = tuple(map(identity, functions.values()))
    key = sources, jax.tree.structure(space.layout), precision.is_x64()
    reading = _LATEST.get(key)
    if reading is None or anew or reading.is_stale(functions):
        keeps_points = reading is not None and not anew and is_traced(space)
        points = reading.points if keeps_points else example_points(space, start)
        is_watched = closures.runs_user_code(functions) or closures.holds_arrays(functions)
        digests = closures.digests(functions) if is_watched else None
        reading = _Reading(FunctionTracer(space.layout, points), points, digests)
    _LATEST.put(key, reading)
    given, result = reading.strategies
    if given is not strategy:
        result = strategy._recognised(reading.tracer)
        if reading.tracer.is_concrete and not is_traced(strategy):
            reading.strategies = strategy, result
    return result
