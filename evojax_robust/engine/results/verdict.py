"""The last word on a trial's recommendation: its value, its feasibility, and what is wrong."""

from typing import Any, NamedTuple

import numpy as np

from evojax_robust.core.numerics import ranking
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.strategy import status
from evojax_robust.engine.device import records
from evojax_robust.engine.device.trial import Progress, Recommendation
from evojax_robust.engine.objective.observed import Observed
from evojax_robust.engine.results.trials import TrialResults
from evojax_robust.engine.spec.groups import Group, Lanes
from evojax_robust.engine.spec.plan import Plan

#: How the warning about failed evaluations begins.
FAILURE = "The objective raised errors, which count as NaN: "

_CONFIDENCE = 0.95
_STATUS_NAMES = np.array(status.NAMES)


class Observations(NamedTuple):
    """What the objective has shown, beside the values that the strategy was told."""

    fresh: Observed | None  # of each lane's recommendation, in the rows of `final_repeats`
    flagged: bool  # whether it returns (value, feasible)
    failure: str  # the first error that it raised, if errors count as NaN
    noise: str  # a warning, if it has proved noisy without being declared so


class End(NamedTuple):
    """How some lanes have ended, or one has. `fun` is to be minimised, and `status` is a code."""

    x: Any
    fun: Any
    evaluations: Any
    status: Any
    feasibility: Any  # [..., 3]: an estimate and its interval; NaN without flags
    constraints: Any  # [..., values] at `x`; None unless the engine evaluates them
    constraint_evaluations: Any


def judged(
    plan: Plan, progress: Progress, found: Recommendation, seen: Observations, required: Any
) -> End:
    """In NumPy or JAX. An answer must be feasible with the probability that is `required`."""
    xp, best = found.cost.__array_namespace__(), ranking.to_fitness(found.cost)
    fun, feasibility = _value_and_feasibility(plan, best, seen)
    code = xp.where(best == np.inf, status.ALL_INF, progress.status)
    is_infeasible = (feasibility[..., 2] < required) | xp.logical_not(found.feasible)
    code = xp.where(
        xp.isnan(best), status.ALL_NAN, xp.where(is_infeasible, status.INFEASIBLE, code)
    )
    # An item whose x0 or bounds hold NaN has had no search.
    began = (progress.generation > 0) | (progress.status != status.ALL_NAN)
    evaluations = xp.where(began, progress.evaluations + plan.reserved, 0)
    code, fun = xp.where(began, code, status.ALL_NAN), xp.where(began, fun, np.nan)
    # Among many answers, one that means nothing must not pass for a fit. Integers have no NaN.
    x, problem = found.x, plan.problem
    if problem.is_one_of_many and problem.space.lattice is None:
        x = xp.where((code == status.ALL_NAN)[..., None], np.nan, x)
    constraints = _constraints(plan, found, seen, evaluations)
    if found.front is not None:
        x, fun = found.front.x, found.front.values
    return End(x, fun, evaluations, code, feasibility, *constraints)


def _constraints(
    plan: Plan, found: Recommendation, seen: Observations, evaluations: Any
) -> tuple[Any, Any]:
    """Their values at the answer, and how often they have been evaluated."""
    if found.constraints is None or not (plan.constraints and plan.constraints.limits.is_returned):
        return None, None
    table, outside = found.constraints
    table = table if found.front is None else found.front.table
    xp = table.__array_namespace__()
    if seen.fresh is not None:  # only those that the objective returns can differ between rows
        shares = (plan.final_repeats / plan.reserved).astype(table.dtype)[:, None]
        first, rows = seen.fresh.constraints[..., :1, :], seen.fresh.constraints
        with np.errstate(invalid="ignore"):
            change = xp.where((shares > 0) & (rows != first), rows - first, 0)
        table = first[..., 0, :] + xp.sum(shares * change, axis=-2)
    elif plan.reserved:
        table = xp.full_like(table, np.nan)
    return plan.constraints.limits.values_in(table), evaluations + outside + plan.constraints.tried


def results(
    group: Group,
    lanes: Lanes,
    progress: Progress,
    found: Recommendation,
    seen: Observations,
    history: dict[str, np.ndarray],
    final: bool,
) -> TrialResults:
    """Those of some lanes so far or, if `final`, at their ends."""
    end = judged(group, progress, found, seen, group.min_feasibility(lanes.jobs))
    if not final:
        end = end._replace(status=progress.status, evaluations=progress.evaluations)
    cautions = [text for text, applies in found.cautions.items() if applies.any()]
    if seen.failure:
        cautions.append(FAILURE + seen.failure)
    if seen.noise:
        cautions.append(seen.noise)
    objective, layout = group.problem.objective, group.problem.space.layout
    fitness = ranking.to_fitness(found.survivor_cost)
    return TrialResults(
        *lanes,
        x=layout.numbers(end.x) if found.front is None else _of_front(layout, end.x),
        fun=objective.signed(end.fun, end.x),
        evaluations=end.evaluations,
        generations=progress.generation,
        status=_STATUS_NAMES[end.status],
        feasibility=end.feasibility,
        survivors=layout.numbers(found.survivors),
        survivor_fitness=objective.signed(fitness, found.survivors),
        history={name: _by_value(layout, name, rows) for name, rows in history.items()},
        cautions=tuple(cautions),
        constraints=end.constraints,
        constraint_evaluations=end.constraint_evaluations,
    )


def _of_front(layout: Layout, x: np.ndarray) -> np.ndarray:
    """The numbers of its points, with NaN in its spare rows."""
    return np.where(np.isnan(x[..., :1]), np.nan, layout.numbers(np.nan_to_num(x)))


def _by_value(layout: Layout, name: str, rows: np.ndarray) -> np.ndarray:
    """A record with the user's numbers in the place of any coordinates."""
    if records.named(name).dims[-1:] != ("coordinate",) or rows.shape[-1] != layout.size:
        return rows
    return layout.by_variable(rows) if name == "step_sizes" else layout.numbers(rows)


def _value_and_feasibility(plan: Plan, best: Any, seen: Observations) -> tuple[Any, Any]:
    """For each lane: the fitness, and the feasibility with its interval."""
    xp, fun, fresh = best.__array_namespace__(), best, seen.fresh
    feasibility = xp.full((*best.shape, 3), np.nan)
    if fresh is not None:
        repeats = np.broadcast_to(plan.final_repeats, fresh.fitness.shape).astype(float)
        hits = xp.rint(repeats if fresh.feasible is None else fresh.feasible * repeats)
        feasible = hits.sum(axis=-1)
        weights = hits / xp.maximum(feasible, 1)[..., None]
        with np.errstate(invalid="ignore"):
            mean = xp.sum(weights * fresh.fitness, axis=-1, where=hits > 0)
        fun = xp.where(feasible > 0, mean, np.inf).astype(best.dtype)
    elif plan.reserved:
        fun = xp.full_like(best, np.nan)

    if seen.flagged and not plan.problem.objective.stochastic:
        feasibility = xp.stack([xp.where(fun < np.inf, 1.0, 0.0)] * 3, axis=-1)
    elif seen.flagged and fresh is not None and xp is np:
        feasibility = with_interval(feasible, plan.reserved)
    elif seen.flagged and fresh is not None:  # JAX has no inverse of the beta function
        table = with_interval(np.arange(plan.reserved + 1), plan.reserved)
        feasibility = xp.asarray(table)[feasible.astype(int)]
    return fun, feasibility


def with_interval(hits: np.ndarray, made: int) -> np.ndarray:
    """A probability's estimate, and its exact interval (Clopper and Pearson 1934)."""
    from scipy.special import betaincinv

    tail = (1 - _CONFIDENCE) / 2
    low = np.where(hits > 0, betaincinv(hits, made - hits + 1, tail), 0)
    high = np.where(hits < made, betaincinv(hits + 1, made - hits, 1 - tail), 1)
    return np.stack([hits / made, low, high], axis=1)
