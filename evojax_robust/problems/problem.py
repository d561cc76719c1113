"""An objective together with where to search."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from evojax_robust.core.layout import PyTree, as_solution


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its bounds and starting point.

    Attributes:
        fn: Maps one solution to a scalar: `fn(x)`, or `fn(x, key)` if stochastic.
        bounds: A `Box`, `scipy.optimize.Bounds`, or a sequence of (low, high) pairs.
        x0: A starting point or `Population`.
        stochastic: Whether `fn` takes a JAX key, and gives a different value for each.
        name: A label for tables and plots; by default the function's name.
        optimum: The best solution, if it is known.
        minimum: The lowest value, noise aside, if it is known.
    """

    fn: Callable[..., Any]
    bounds: Any = None
    x0: PyTree = None
    stochastic: bool = False
    name: str = dataclasses.field(default="", kw_only=True)
    optimum: PyTree = dataclasses.field(default=None, kw_only=True)
    minimum: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"The objective must be a function or a Problem, got {self.fn!r:.80}.")
        if not self.name:
            object.__setattr__(self, "name", getattr(self.fn, "__name__", "objective"))

    def __call__(self, x: PyTree, key: Array | None = None) -> Any:
        """Evaluate one solution. A deterministic problem ignores `key`."""
        if not self.stochastic:
            return self.fn(as_solution(x))
        if key is None:
            raise TypeError(f"{self.name} is stochastic: call it as problem(x, key).")
        return self.fn(as_solution(x), key)
