"""A strategy as a `method` for `scipy.optimize.minimize`."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces.bounds import Box, as_box
from evojax_robust.core.spaces.coding import is_space
from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.core.tracing.arguments import Bound
from evojax_robust.engine.minimize import minimize
from evojax_robust.engine.results.result import Result
from evojax_robust.interop.scipy_problem import with_integers
from evojax_robust.problems.problem import Problem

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
#: The best value must stay within `tol` for this many evaluations per coordinate.
_PATIENCE = 50


def scipy_method(
    strategy: Strategy[Any] | None = None, *, integrality: Any = None
) -> Callable[..., Any]:
    """A `method=` for `scipy.optimize.minimize` that searches with `strategy`.

    It honours `args`, `bounds`, `constraints` with their `keep_feasible`, and `callback`, and
    ignores derivatives. `options` may hold `maxiter`, `maxfev`, `seconds`, `disp`, `target`,
    `seed`, `executor`, `dtype` and `jit`; the objective is called as plain Python unless `jit` is
    true. Any other option is ignored, with an `OptimizeWarning`. As in SciPy, `success` is false if
    the search ends at a limit.

    `tol` ends the search once the population's median value has come within `tol` of the best, and
    the best has then improved by at most `tol` in 50 evaluations per coordinate.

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
        box, x0 = _box_and_start(bounds, x0)
        given = [
            c
            for c in (constraints if isinstance(constraints, list | tuple) else [constraints])
            if c
        ]
        problem = Problem(Bound(_value_only(fun, jac), args), box, x0, constraints=given)
        as_vector: Callable[[Any], Any] = np.asarray
        if integrality is not None and np.any(integrality):
            problem, as_vector = with_integers(problem, integrality)
        tolerance = _Tolerance(tol, len(x0))

        def watch(result: Result) -> bool:
            now = OptimizeResult(x=as_vector(result.x), fun=result.fun)
            return (callback is not None and _stops(callback, now)) or tolerance.note(result)

        watched = callback is not None or tol is not None
        limited = any(options.get(name) is not None for name in _LIMITS)
        options["record"] = None if limited else "diversity_fitness"
        result = minimize(
            problem, strategy=strategy, callback=watch if watched else None, **options
        )
        converged = result.status == "callback" and tolerance.is_met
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


def _box_and_start(bounds: Any, x0: np.ndarray) -> tuple[Any, np.ndarray]:
    """As in SciPy's own methods, one pair may stand for all, and x0 is moved into the bounds."""
    if bounds is None or is_space(bounds):
        return bounds, x0
    box = as_box(bounds)
    lower, upper = (
        np.where(np.equal(side, None), missing, side).astype(float).ravel()  # type: ignore[call-overload]
        for side, missing in ((box.lower, -np.inf), (box.upper, np.inf))
    )
    if not {len(lower), len(upper)} <= {1, len(x0)} or not np.all(lower <= upper):
        return box, x0  # which `minimize` refuses, with the reason
    return Box(lower, upper), np.clip(x0, lower, upper).astype(np.result_type(x0, np.float32))


def _value_only(fun: Any, jac: Any) -> Callable[..., Any]:
    """For `jac=True` SciPy wraps the objective in a cache, which cannot be traced or shared."""
    if jac is not None and type(fun).__name__ == "MemoizeJac":
        return functools.partial(_first, fun.fun)
    return fun


def _first(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)[0]


class _Tolerance:
    """Whether a search has converged to within `tol`.

    A population can be flat by chance, as along an axis that has no effect yet. So the best value
    must then stay within `tol` for many more evaluations.
    """

    def __init__(self, tol: float | None, size: int) -> None:
        self._tol, self._patience = tol, _PATIENCE * size
        self._flat_value, self._flat_since, self.is_met = -math.inf, math.inf, False

    def note(self, result: Result) -> bool:
        """Take in the result so far, and return `is_met`."""
        if self._tol is None:
            return False
        if result.fun < self._flat_value - self._tol:
            self._flat_since = math.inf
        fitness = np.sort(result.population.fitness[~np.isnan(result.population.fitness)])
        median = fitness[len(fitness) // 2] if len(fitness) > 1 else math.inf
        if self._flat_since == math.inf and median < math.inf and median - result.fun <= self._tol:
            self._flat_value, self._flat_since = result.fun, result.evaluations
        self.is_met = result.evaluations >= self._flat_since + self._patience
        return self.is_met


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
    """Call `callback` with either of SciPy's signatures, and return whether it asks to stop."""
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=now)
        else:
            callback(now.x)
    except StopIteration:
        return True
    return False
