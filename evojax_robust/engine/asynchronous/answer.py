"""The `Result` of a search over a table."""

from typing import Any

import numpy as np

from evojax_robust.core.spaces.space import Population
from evojax_robust.core.strategy import parts, status
from evojax_robust.engine.asynchronous.run import Run
from evojax_robust.engine.objective.scores import Scores
from evojax_robust.engine.results import verdict
from evojax_robust.engine.results.frame import Rows, heading
from evojax_robust.engine.results.result import Result
from evojax_robust.engine.spec.budget import FINAL_OBSERVATIONS
from evojax_robust.strategies import Auto

#: The population of a result has at most so many members.
_MEMBERS = 20


def result(run: Run, reason: int) -> Result:
    """That of a run which has ended for this `reason`, or is still `RUNNING`."""
    job, objective = run.job, run.job.objective
    rows: list[Any] = run.table.ended
    scores = Scores.of(objective, [row.outcome for row in rows], job.tolerance)
    cost = np.where(scores.violation > 0, np.inf, scores.cost)
    cost[np.isnan(scores.cost)] = np.nan
    members = np.arange(len(rows))[-_MEMBERS:] if job.noisy else scores.order()[:_MEMBERS]
    x, evidence = _answer(run, [rows[i] for i in members[:1]])
    outcomes = [row.outcome for row in evidence]
    fun, feasibility, table = _means(outcomes)
    found = Scores.of(
        objective, [outcomes[0]._replace(constraints=table)] if outcomes else [], job.tolerance
    )
    if reason != status.RUNNING and rows:
        if np.isnan(scores.cost).all():
            reason = status.ALL_NAN
        elif found.violation.any():
            reason = status.INFEASIBLE
        elif not (scores.cost < np.inf).any():
            reason = status.INFEASIBLE if feasibility is not None else status.ALL_INF

    statuses = np.array([row.outcome.status for row in rows], str)
    is_counted = (statuses != "skipped") & (statuses != "given")
    history = {"best": cost, "best_so_far": np.fmin.accumulate(cost)}
    history = {name: objective.sign * values[is_counted] for name, values in history.items()}
    count, constraints = int(is_counted.sum()), objective.constraints
    numbers = np.array([rows[i].numbers for i in members]).reshape(-1, len(x))
    return Result(
        x=run.solution(x),
        fun=objective.sign * np.inf if np.isnan(fun) and feasibility is not None else fun,
        evaluations=count,
        generations=count,
        status=status.NAMES[reason],
        feasibility=None if feasibility is None else feasibility[0],
        feasibility_interval=None if feasibility is None else feasibility[1:],
        constraints=None if table is None else constraints and constraints.limits.values_in(table),
        constraint_evaluations=constraints and len(rows) + constraints.tried,
        history=history | {"evaluations": np.arange(1, count + 1)},
        population=Population(run.solution(numbers), objective.sign * cost[members]),
        strategy=job.described
        if isinstance(job.described, Auto)
        else parts.mapped(parts.shown, job.fitted),
        _rows=Rows.of(heading(job, run.settings), {0: run.table}),
    )


def _answer(run: Run, best: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Its numbers, and the rows that tell its value.

    Under noise those are the final evaluations or, until there are any, the latest ones.
    """
    if best and not run.job.noisy:
        return best[0].numbers, best
    if judged := [row for row in run.judged() if row.outcome]:
        return judged[0].numbers, judged
    return run.layout.numbers(run.centre()), run.table.ended[-FINAL_OBSERVATIONS:]


def _means(outcomes: list[Any]) -> tuple[float, Any, Any]:
    """Of the feasible values; of the flags, with its interval; and of the constraints' table."""
    made = [one for one in outcomes if not one.error] or outcomes
    values = [one.value for one in made if one.flag is not False]
    feasibility, table = None, None
    if any(one.flag is not None for one in made):
        feasibility = verdict.with_interval(np.array([len(values)]), len(made))[0]
        feasibility = feasibility if len(outcomes) > 1 else feasibility[[0, 0, 0]]
    with np.errstate(invalid="ignore", over="ignore"):
        if made and made[0].constraints is not None:
            first, tables = made[0].constraints, np.array([one.constraints for one in made])
            table = first + np.where(tables == first, 0, tables - first).mean(axis=0)
        return float(np.mean(values)) if values else np.nan, feasibility, table
