"""The last word on a trial's recommendation: its value, its feasibility, and what is wrong."""

import numpy as np

from evojax_robust.core import ranking, status
from evojax_robust.engine.job import Job
from evojax_robust.engine.loop import Outcome
from evojax_robust.engine.objective import Observed
from evojax_robust.engine.stopping import FINAL_OBSERVATIONS

_CONFIDENCE = 0.95


def final_repeats(job: Job) -> np.ndarray:
    """The fresh observations of a recommendation, shared out among a fixed number of rows."""
    rows = FINAL_OBSERVATIONS if job.task.objective.stochastic else 1
    return ((job.reserved + np.arange(rows)[::-1]) // rows).astype(np.int32)


def verdict(
    job: Job, found: Outcome, judged: Observed | None, flagged: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each trial: the fitness; the feasibility with its interval; and a status, or RUNNING."""
    fun = best = ranking.to_fitness(found.cost)
    feasibility = np.full((len(best), 3), np.nan)
    if judged is not None:
        share = 1 if judged.feasible is None else judged.feasible
        hits = np.rint(np.broadcast_to(share * final_repeats(job), judged.fitness.shape))
        feasible = hits.sum(axis=1)
        weights = hits / np.maximum(feasible, 1)[:, None]
        with np.errstate(invalid="ignore"):
            mean = np.sum(weights * judged.fitness, axis=1, where=hits > 0)
        fun = np.where(feasible > 0, mean, np.inf).astype(best.dtype)
    elif job.reserved:
        fun = np.full_like(best, np.nan)

    if flagged and not job.task.objective.stochastic:
        feasibility[:] = np.where(fun < np.inf, 1.0, 0.0)[:, None]
    elif flagged and judged is not None:
        feasibility = _with_interval(feasible, job.reserved)

    required = job.traits.min_feasibility
    too_rare = feasibility[:, 2] < (1 if required is None else float(np.asarray(required)))
    code = np.where(best == np.inf, status.ALL_INF, status.RUNNING)
    code = np.where(too_rare | ~found.feasible, status.INFEASIBLE, code)
    return fun, feasibility, np.where(np.isnan(best), status.ALL_NAN, code)


def _with_interval(hits: np.ndarray, made: int) -> np.ndarray:
    """A probability's estimate, and its exact interval (Clopper and Pearson 1934)."""
    from scipy.special import betaincinv

    tail = (1 - _CONFIDENCE) / 2
    low = np.where(hits > 0, betaincinv(hits, made - hits + 1, tail), 0)
    high = np.where(hits < made, betaincinv(hits + 1, made - hits, 1 - tail), 1)
    return np.stack([hits / made, low, high], axis=1)
