"""Adding SciPy's `constraints` and `integrality` to a `Problem`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.core.spaces.variables import Integer, Real
from evojax_robust.core.tracing.arguments import Bound
from evojax_robust.problems.problem import Problem


class _Part(NamedTuple):
    """One of SciPy's constraints, as lower ≤ function(x) ≤ upper."""

    function: Callable[[Any], Any]
    lower: Any
    upper: Any
    keep_feasible: Any = False


def constrained(problem: Problem, given: Any) -> Problem:
    """`problem` with SciPy's constraints, as g ≤ 0 and h = 0.

    The objective is +inf where a constraint with `keep_feasible` is violated.
    """
    parts = [_part(c) for c in (given if isinstance(given, list | tuple) else [given]) if c]
    equal = [np.ravel(np.equal(part.lower, part.upper)) for part in parts]
    fn, kept = problem.fn, [part for part in parts if np.any(part.keep_feasible)]
    inequality, equality = (functools.partial(_rows, parts, kind) for kind in (False, True))
    return dataclasses.replace(
        problem,
        fn=functools.partial(_if_feasible, fn, kept) if kept else fn,
        inequality=inequality if any(not e.all() for e in equal) else None,
        equality=equality if any(e.any() for e in equal) else None,
    )


def _rows(parts: list[_Part], equal: bool, x: Any, only_kept: bool = False) -> list[Any]:
    """The values of the equalities, or of the inequalities."""
    found = []
    for function, *sides in parts:
        value = (np if isinstance(x, np.ndarray) else jnp).asarray(function(x)).ravel()
        lower, upper, kept = (np.broadcast_to(side, value.shape) for side in sides)
        wanted = ((lower == upper) == equal) & (kept.astype(bool) | (not only_kept))
        below, above = wanted & np.isfinite(lower), wanted & np.isfinite(upper) & (not equal)
        found += [lower[below] - value[below], value[above] - upper[above]]
    return found


def _if_feasible(function: Callable[[Any], Any], parts: list[_Part], x: Any) -> Any:
    """As in SciPy, `keep_feasible` has no effect on an equality."""
    rows = _rows(parts, False, x, only_kept=True)
    if isinstance(x, np.ndarray):
        return function(x) if np.all(np.concatenate(rows) <= 0) else np.inf
    return jnp.where(jnp.all(jnp.concatenate(rows) <= 0), function(x), np.inf)


def _part(constraint: Any) -> _Part:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        checks.choice("constraint type", kind, ("eq", "ineq"))
        function = Bound(constraint["fun"], constraint.get("args", ()))
        return _Part(function, 0.0, 0.0 if kind == "eq" else np.inf)
    sides = constraint.lb, constraint.ub, constraint.keep_feasible
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return _Part(functools.partial(_product, np.asarray(matrix)), *sides)
    return _Part(constraint.fun, *sides)


def _product(matrix: np.ndarray, x: Any) -> Any:
    return np.matmul(matrix, x) if isinstance(x, np.ndarray) else dot(matrix, x)


def with_integers(problem: Problem, integrality: Any) -> tuple[Problem, Callable[[Any], Any]]:
    """The problem over {"integers": ..., "reals": ...}, and a function from that to a vector."""
    x0 = np.asarray(problem.x0, float)
    if np.shape(integrality) not in ((), (1,), x0.shape):
        raise ValueError(
            f"integrality must have a truth value for each of the {x0.size} coordinates, but has "
            f"shape {np.shape(integrality)}."
        )
    whole = np.broadcast_to(np.asarray(integrality, bool), x0.shape)
    with jax.enable_x64(True):
        space = jax.device_get(prepare(x0, problem.bounds)[0])
    low, high = (
        np.where(np.abs(s) < np.finfo(float).max, s, np.copysign(np.inf, s))
        for s in (space.lower, space.upper)
    )
    bounds: dict[str, Any] = {"integers": Integer(low[whole], high[whole])}
    # As in `differential_evolution`, a start between two integers is rounded.
    start = {"integers": np.clip(np.round(x0[whole]), *bounds["integers"]._ends())}
    if not whole.all():
        bounds["reals"], start["reals"] = Real(low[~whole], high[~whole]), x0[~whole]
    as_vector = functools.partial(_vector, np.argsort(np.argsort(~whole, kind="stable")))
    functions: dict[str, Any] = {
        name: functools.partial(_of_vector, function, as_vector)
        for name in ("fn", "inequality", "equality")
        if (function := getattr(problem, name))
    }
    return dataclasses.replace(problem, bounds=bounds, x0=start, **functions), as_vector


def _vector(places: np.ndarray, x: dict[str, Any]) -> Any:
    xp = np if isinstance(x["integers"], np.ndarray) else jnp
    return xp.concatenate([x[name].astype(float) for name in sorted(x)])[places]


def _of_vector(function: Callable[[Any], Any], as_vector: Callable[[Any], Any], x: Any) -> Any:
    return function(as_vector(x))
