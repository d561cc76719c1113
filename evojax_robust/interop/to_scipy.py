"""A strategy as a `method` for `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from evojax_robust.core import checks
from evojax_robust.core.functions.arguments import Bound
from evojax_robust.core.kernels import dot
from evojax_robust.core.state import Constraint
from evojax_robust.core.strategy import Strategy, require_strategy
from evojax_robust.engine.minimize import Result, minimize
from evojax_robust.interop.integrality import with_integers
from evojax_robust.problems.problem import Problem
from evojax_robust.strategies import Constrained

#: SciPy's names for options, and ours.
_RENAMED = {"maxiter": "generations", "maxfev": "evaluations", "disp": "progress"}
_LIMITS = "generations", "evaluations", "seconds"
_OPTIONS = *_RENAMED, *_LIMITS, "target", "seed", "jit", "executor", "dtype"

#: SciPy's status code and message for each of ours. Only 0 is a success.
_ENDINGS = {
    "target": (0, "The target was reached."),
    "converged": (0, "The search converged."),
    "stagnated": (1, "The search stopped improving."),
    "ill_conditioned": (2, "The covariance became too ill-conditioned."),
    "diverged": (2, "The step size diverged."),
    "all_nan": (3, "The objective was NaN everywhere."),
    "all_inf": (3, "The objective was infinite everywhere."),
    "infeasible": (4, "No feasible point was found."),
    "generations": (5, "The maximum number of iterations (maxiter) was reached."),
    "evaluations": (6, "The maximum number of evaluations (maxfev) was reached."),
    "seconds": (7, "The time limit (seconds) was reached."),
    "callback": (99, "The callback stopped the search."),
}

#: A population has converged if the standard deviation of its values is below this, relatively.
_CONVERGED = 1e-8


def scipy_method(
    strategy: Strategy[Any] | None = None, *, integrality: Any = None
) -> Callable[..., Any]:
    """A `method=` for `scipy.optimize.minimize` that searches with `strategy`.

    It honours `args`, `bounds`, `constraints` and `callback`, and ignores derivatives. `options`
    may hold `maxiter`, `maxfev`, `seconds`, `disp`, `target`, `seed`, `executor`, `dtype` and
    `jit`; the objective is called as plain Python unless `jit` is true. `tol` ends the search once
    the best and the median value of the population are that close. Any other option is ignored,
    with an `OptimizeWarning`. As in SciPy, a search that runs into a limit is no `success`.

    `integrality`, here or in `options`, has a truth value for each coordinate that says whether it
    is an integer, as in `scipy.optimize.differential_evolution`.
    """
    if strategy is not None:
        require_strategy(strategy)

    def method(
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...] = (),
        *,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        integrality: Any = integrality,
        **options: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult, OptimizeWarning

        for name in sorted(options.keys() - _OPTIONS):
            del options[name]
            message = f"Unknown solver option {name!r} is ignored. {checks.suggest(name, _OPTIONS)}"
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        options = {"jit": False} | {_RENAMED.get(name, name): v for name, v in options.items()}
        inequality, equality = _constraints(constraints)
        problem = Problem(Bound(fun, args), bounds, x0, inequality=inequality, equality=equality)
        as_vector: Callable[[Any], Any] = np.asarray
        if integrality is not None and np.any(integrality):
            problem, as_vector = with_integers(problem, integrality)
        chosen = strategy
        if (inequality or equality) and strategy and not isinstance(strategy, Constrained):
            chosen = Constrained(strategy)

        def is_flat(result: Result) -> bool:
            fitness = np.sort(result.population.fitness[~np.isnan(result.population.fitness)])
            finite = len(fitness) > 1 and np.isfinite(fitness[len(fitness) // 2])
            return tol is not None and finite and fitness[len(fitness) // 2] - fitness[0] <= tol

        def watch(result: Result) -> bool:
            now = OptimizeResult(x=as_vector(result.x), fun=result.fun)
            return (callback is not None and _stops(callback, now)) or is_flat(result)

        watched = callback is not None or tol is not None
        limited = any(options.get(name) is not None for name in _LIMITS)
        options["record"] = None if limited else "diversity_fitness"
        result = minimize(problem, strategy=chosen, callback=watch if watched else None, **options)
        converged = result.status == "callback" and is_flat(result)
        if result.status == "generations" and not limited:
            converged = _converged_on_the_way(result)
        code, message = _ENDINGS["converged" if converged else result.status]
        return OptimizeResult(
            x=as_vector(result.x),
            fun=result.fun,
            success=code == 0,
            status=code,
            message=message,
            nfev=result.evaluations,
            nit=result.generations,
        )

    return method


def _converged_on_the_way(result: Result) -> bool:
    """Whether a population ever converged at the value found.

    A strategy that restarts, or has no criteria of its own, goes on until its budget is spent.
    """
    best, spread = result.history["best"], result.history["diversity_fitness"]
    if len(result.population.fitness) < 2:  # a lone parent has no spread; take its recent gain
        with np.errstate(invalid="ignore"):
            spread = np.abs(best[: len(best) // 2] - result.fun)
        best = best[: len(spread)]
    # The widest spread keeps an objective in tiny units from passing at once.
    scale = min(max(1, abs(result.fun)), spread[np.isfinite(spread)].max(initial=0))
    tolerance = _CONVERGED * scale
    return bool(np.any((spread <= tolerance) & (np.abs(best - result.fun) <= tolerance)))


def _stops(callback: Callable[..., Any], now: Any) -> bool:
    """Call back in either of SciPy's two ways."""
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=now)
        else:
            callback(now.x)
    except StopIteration:
        return True
    return False


def _constraints(given: Any) -> tuple[Constraint, Constraint]:
    """SciPy's dicts, `LinearConstraint`s and `NonlinearConstraint`s as g ≤ 0 and h = 0."""
    parts = [_bounded(c) for c in (given if isinstance(given, list | tuple) else [given]) if c]

    def rows(equal: bool, x: Any) -> list[Any]:
        found = []
        for function, lower, upper in parts:
            value = (np if isinstance(x, np.ndarray) else jnp).asarray(function(x)).ravel()
            lower, upper = (np.broadcast_to(side, value.shape) for side in (lower, upper))
            wanted = (lower == upper) == equal
            below, above = wanted & np.isfinite(lower), wanted & np.isfinite(upper) & (not equal)
            found += [lower[below] - value[below], value[above] - upper[above]]
        return found

    equal = [np.ravel(np.equal(lower, upper)) for _, lower, upper in parts]
    has = any(not e.all() for e in equal), any(e.any() for e in equal)
    inequality, equality = (functools.partial(rows, kind) for kind in (False, True))
    return inequality if has[0] else None, equality if has[1] else None


def _bounded(constraint: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    """A constraint as lower ≤ function(x) ≤ upper."""
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        checks.choice("constraint type", kind, ("eq", "ineq"))
        function = Bound(constraint["fun"], constraint.get("args", ()))
        return function, 0.0, 0.0 if kind == "eq" else np.inf
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return functools.partial(_product, np.asarray(matrix)), constraint.lb, constraint.ub
    return constraint.fun, constraint.lb, constraint.ub


def _product(matrix: np.ndarray, x: Any) -> Any:
    return np.matmul(matrix, x) if isinstance(x, np.ndarray) else dot(matrix, x)
