"""The forms that `constraints` takes, each read as lower ≤ function(x) ≤ upper."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.tracing.arguments import Bound


class Limited(NamedTuple):
    """Some values of a solution, and their limits. Those are numbers, or have one for each."""

    function: Callable[..., Any] | None  # None for one value that the objective returns
    lower: Any
    upper: Any
    keep_feasible: Any = False


def read(given: Any) -> tuple[Limited, ...]:
    """The user's `constraints`, checked."""
    if isinstance(given, numbers.Integral):
        return (Limited(None, -np.inf, 0.0),) * checks.count("constraints", given, 0)
    is_list = type(given) in (list, tuple, np.ndarray) and not _is_pair(given)
    listed = () if given is None else given if is_list else [given]
    parts = tuple(map(_part, listed))
    for _, lower, upper, _ in parts:
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(
                f"No value lies between the limits {lower} and {upper} in constraints: put the "
                "lower one first, and use -inf or inf for an open side."
            )
    return parts


def changed(parts: tuple[Limited, ...], change: Callable[[Any], Any]) -> tuple[Limited, ...]:
    """The same limits on `change(function)`."""
    return tuple(p._replace(function=p.function and change(p.function)) for p in parts)


def _is_pair(given: Any) -> bool:
    is_two = type(given) in (list, tuple, np.ndarray) and len(given) == 2
    return is_two and all(side is None or isinstance(side, numbers.Real) for side in given)


def _part(given: Any) -> Limited:
    if isinstance(given, Limited):
        return given
    if _is_pair(given):
        low, high = given
        return Limited(None, -np.inf if low is None else low, np.inf if high is None else high)
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        checks.choice("constraint type", kind, ("eq", "ineq"))
        function = _function(given.get("fun"), "The entry 'fun' of a dict")
        function = Bound(function, tuple(given["args"])) if "args" in given else function
        return Limited(function, 0.0, 0.0 if kind == "eq" else np.inf)
    if hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        function = functools.partial(_product, np.asarray(matrix))
    elif hasattr(given, "fun"):
        function = _function(given.fun, "The function of a NonlinearConstraint")
    else:
        raise TypeError(
            "constraints takes SciPy's LinearConstraint, NonlinearConstraint and dicts, or limits "
            f"(low, high) on values that the objective returns; got {given!r:.80}. For g(x) <= 0 "
            "write NonlinearConstraint(g, -np.inf, 0)."
        )
    lower, upper = (np.ravel(side).astype(float) for side in (given.lb, given.ub))
    if len({len(lower), len(upper), 1}) > 2:
        raise ValueError(f"In constraints, lb has {len(lower)} numbers but ub has {len(upper)}.")
    return Limited(function, lower, upper, np.ravel(given.keep_feasible))


def _function(function: Any, subject: str) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"{subject} in constraints must be a function; got {function!r:.80}.")
    return function


def _product(matrix: np.ndarray, x: Any) -> Any:
    parts = x if isinstance(x, list | tuple) else [x]
    if not all(hasattr(part, "shape") or isinstance(part, numbers.Real) for part in parts):
        raise TypeError(
            "A LinearConstraint needs a solution that is an array or a list of numbers. For a "
            f"{type(x).__name__}, write it as a NonlinearConstraint."
        )
    xp = np if all(isinstance(part, np.ndarray | numbers.Real) for part in parts) else jnp
    vector = xp.concatenate([xp.ravel(part) for part in parts])
    if len(vector) != matrix.shape[1]:
        raise ValueError(
            f"The matrix of a LinearConstraint needs a column for each of the {len(vector)} "
            f"coordinates, but has {matrix.shape[1]}."
        )
    return np.matmul(matrix, vector) if xp is np else dot(matrix, vector)
