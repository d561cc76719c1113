"""The user's constraint functions, evaluated on flat points."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import masks
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.records import Constraint
from evojax_robust.core.tracing import arguments
from evojax_robust.core.tracing.tracer import FunctionTracer, Recognised


class _Several(tuple[Callable[..., Any], ...]):
    """Constraints that must all hold, as one function."""

    def __call__(self, x: Any) -> Any:
        return [function(x) for function in self]


def joined(first: Constraint, second: Constraint) -> Constraint:
    """One function that returns the values of both."""
    return (
        _Several((*_parts(first), *_parts(second)))
        if first and second and first != second
        else first or second
    )


def traced(
    name: str,
    function: Callable[[Any], Any],
    tracer: FunctionTracer,
    takes_args: Sequence[bool] = (),
) -> Recognised:
    """`function` as a map from a layout and a flat point to a vector.

    Unless `takes_args` says otherwise, each part of it gets the user's `args` if it can take them.
    """
    parts = _parts(function)
    takes_args = takes_args or [tracer.arguments.are_taken_by(part) for part in parts]
    for part, takes in zip(parts, takes_args, strict=True):
        if not takes and not arguments.can_take(part, 1):
            raise TypeError(
                f"{name} must take one solution, and may take each item of args. It gets no key."
            )

    def flat(layout: Layout, x: Any, *args: Any) -> Any:
        xp, solution = np if isinstance(x, np.ndarray) else jnp, layout.unflatten(x)
        result = [
            part(solution, *args * takes) for part, takes in zip(parts, takes_args, strict=True)
        ]
        return as_vector(name, result, xp, layout.dtype)

    return tracer.traced_or_called_back(name, function, flat, tracer.solutions, any(takes_args))


def as_vector(name: str, result: Any, xp: Any, dtype: Any) -> Any:
    """What a constraint function has returned: a number, an array or a list of them."""
    leaves = [xp.ravel(xp.asarray(masks.filled(leaf))) for leaf in jax.tree.leaves(result)]
    if not leaves or any(leaf.dtype.kind in "bcOSU" for leaf in leaves):
        raise TypeError(
            f"{name} must return real numbers, not truth values or nothing: for x[0] <= 1 "
            f"return x[0] - 1. It returned {[str(leaf.dtype) for leaf in leaves]}."
        )
    with np.errstate(over="ignore"):
        return xp.concatenate([leaf.astype(dtype) for leaf in leaves])


def _parts(function: Callable[..., Any]) -> list[Callable[..., Any]]:
    return list(function) if isinstance(function, _Several) else [function]


def evaluate(function: Any, space: Space, points: Array) -> Array:
    """The values [rows, constraints] of a `traced` function or None; +inf for NaN."""
    if function is None:
        return jnp.zeros_like(points[:, :1])  # one that always holds: Orbax refuses empty arrays
    # Padding may lie outside the bounds, where the function need not be defined.
    values = jax.vmap(function, (None, 0))(space.layout, space.clip(points))
    return jnp.nan_to_num(values, nan=np.inf, posinf=np.inf)
