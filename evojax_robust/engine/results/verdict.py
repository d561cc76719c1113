"""The last word on a trial's recommendation: its value, its feasibility, and what is wrong."""

from typing import NamedTuple

import numpy as np

from evojax_robust.core.numerics import ranking
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.strategy import status
from evojax_robust.engine.device import records
from evojax_robust.engine.device.lanes import Progress
from evojax_robust.engine.device.trial import Recommendation
from evojax_robust.engine.objective.objective import Observed
from evojax_robust.engine.results.trials import TrialResults
from evojax_robust.engine.spec.budget import FINAL_OBSERVATIONS
from evojax_robust.engine.spec.groups import Group, Lanes

_CONFIDENCE = 0.95
_STATUS_NAMES = np.array(status.NAMES)


class Observations(NamedTuple):
    """What the objective has shown, beside the values that the strategy was told."""

    fresh: Observed | None  # of each lane's recommendation, in the rows of `final_repeats`
    flagged: bool  # whether it returns (value, feasible)
    failure: str  # the first error that it raised, if errors count as NaN
    noise: str  # a warning, if it has proved noisy without being declared so


def final_repeats(group: Group) -> np.ndarray:
    """The fresh observations of a recommendation, shared out among a fixed number of rows."""
    rows = FINAL_OBSERVATIONS if group.problem.objective.stochastic else 1
    return ((group.reserved + np.arange(rows)[::-1]) // rows).astype(np.int32)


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
    fun, feasibility = _value_and_feasibility(group, found, seen)
    code, best = progress.status, ranking.to_fitness(found.cost)
    if final:
        too_rare = feasibility[:, 2] < group.min_feasibility(lanes.jobs)
        code = np.where(best == np.inf, status.ALL_INF, code)
        code = np.where(too_rare | ~found.feasible, status.INFEASIBLE, code)
        code = np.where(np.isnan(best), status.ALL_NAN, code)
    cautions = [text for text, applies in found.cautions.items() if applies.any()]
    if seen.failure:
        cautions.append(f"The objective raised errors, which count as NaN: {seen.failure}")
    if seen.noise:
        cautions.append(seen.noise)
    sign, layout = group.problem.objective.sign, group.problem.space.layout
    return TrialResults(
        *lanes,
        x=layout.numbers(found.x),
        fun=sign * fun,
        evaluations=progress.evaluations + (group.reserved if final else 0),
        generations=progress.generation,
        status=_STATUS_NAMES[code],
        feasibility=feasibility,
        survivors=layout.numbers(found.survivors),
        survivor_fitness=sign * ranking.to_fitness(found.survivor_cost),
        history={name: _by_value(layout, name, rows) for name, rows in history.items()},
        cautions=tuple(cautions),
    )


def _by_value(layout: Layout, name: str, rows: np.ndarray) -> np.ndarray:
    """A record with the user's numbers in the place of any coordinates."""
    if records.named(name).dims[-1:] != ("coordinate",) or rows.shape[-1] != layout.size:
        return rows
    return layout.by_variable(rows) if name == "step_sizes" else layout.numbers(rows)


def _value_and_feasibility(
    group: Group, found: Recommendation, seen: Observations
) -> tuple[np.ndarray, np.ndarray]:
    """For each lane: the fitness, and the feasibility with its interval."""
    fun, fresh = ranking.to_fitness(found.cost), seen.fresh
    feasibility = np.full((len(fun), 3), np.nan)
    if fresh is not None:
        share = 1 if fresh.feasible is None else fresh.feasible
        hits = np.rint(np.broadcast_to(share * final_repeats(group), fresh.fitness.shape))
        feasible = hits.sum(axis=1)
        weights = hits / np.maximum(feasible, 1)[:, None]
        with np.errstate(invalid="ignore"):
            mean = np.sum(weights * fresh.fitness, axis=1, where=hits > 0)
        fun = np.where(feasible > 0, mean, np.inf).astype(fun.dtype)
    elif group.reserved:
        fun = np.full_like(fun, np.nan)

    if seen.flagged and not group.problem.objective.stochastic:
        feasibility[:] = np.where(fun < np.inf, 1.0, 0.0)[:, None]
    elif seen.flagged and fresh is not None:
        feasibility = _with_interval(feasible, group.reserved)
    return fun, feasibility


def _with_interval(hits: np.ndarray, made: int) -> np.ndarray:
    """A probability's estimate, and its exact interval (Clopper and Pearson 1934)."""
    from scipy.special import betaincinv

    tail = (1 - _CONFIDENCE) / 2
    low = np.where(hits > 0, betaincinv(hits, made - hits + 1, tail), 0)
    high = np.where(hits < made, betaincinv(hits + 1, made - hits, 1 - tail), 1)
    return np.stack([hits / made, low, high], axis=1)
