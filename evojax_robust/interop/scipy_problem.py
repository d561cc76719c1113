"""Adding SciPy's `integrality` to a `Problem`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.core.spaces.variables import Integer, Real
from evojax_robust.problems import constraints
from evojax_robust.problems.problem import Problem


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

    def of_vector(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return functools.partial(_of_vector, function, as_vector)

    fn, limited = of_vector(problem.fn), constraints.changed(problem.constraints, of_vector)
    return dataclasses.replace(
        problem, fn=fn, bounds=bounds, x0=start, constraints=limited
    ), as_vector


def _vector(places: np.ndarray, x: dict[str, Any]) -> Any:
    xp = np if isinstance(x["integers"], np.ndarray) else jnp
    return xp.concatenate([x[name].astype(float) for name in sorted(x)])[places]


def _of_vector(function: Callable[[Any], Any], as_vector: Callable[[Any], Any], x: Any) -> Any:
    return function(as_vector(x))
