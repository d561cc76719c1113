"""The strategy that `minimize` uses when it is given none. `benchmarks/bbob.py` is the evidence."""

from pathlib import Path
from typing import Any

import numpy as np

from evojax_robust.core.space import Population
from evojax_robust.core.strategy import Strategy
from evojax_robust.engine import hosts
from evojax_robust.engine.job import Task
from evojax_robust.engine.report import Report
from evojax_robust.engine.stopping import Budget
from evojax_robust.engine.storage import configuration, manifest
from evojax_robust.strategies import CMAES, RES, Constrained, Restart

#: Beyond this many coordinates a full covariance is slow both to update and to learn.
_FULL_COVARIANCE = 200


def strategy_for(task: Task, budget: Budget, checkpoint: Path | None) -> Strategy[Any]:
    """The default for this run or, if the checkpoint began with another default, that one."""
    objective, problem = task.objective, task.objective.problem
    if objective.stochastic and objective.flagged:
        raise ValueError(
            "The objective is feasible only by chance, so say how often it must be: pass "
            "strategy=DXNESCC(min_feasibility=0.9), for example."
        )
    plus = RES(mutation="gaussian", selection="plus")
    choices: list[Strategy[Any]]
    if objective.stochastic:  # keeping parents would keep their lucky observations
        choices = [RES(mutation="gaussian", recombination="paired")]
    elif task.space.layout.size > _FULL_COVARIANCE or isinstance(problem.x0, Population):
        choices = [plus]
    elif budget.evaluations is None:  # only generations count, so each should teach much
        choices = [Restart(CMAES(plus.offspring), doublings=2), plus]
    else:
        choices = [Restart(CMAES()), plus]
    if problem.inequality or problem.equality:
        choices = [Constrained(strategy) for strategy in choices]
    return choices[0 if checkpoint is None else hosts.by_first(lambda: _begun(checkpoint, choices))]


def with_best_kept(report: Report, sign: float) -> Report:
    """`report` with each trial's answer among its survivors, since a restart leaves it behind."""
    cost = np.nan_to_num(sign * report.survivor_fitness, nan=np.inf, posinf=np.inf)
    (lost,) = np.nonzero((sign * report.fun < cost.min(axis=1)) & (report.status != "infeasible"))
    x, fitness, worst = report.survivors.copy(), report.survivor_fitness.copy(), cost.argmax(axis=1)
    x[lost, worst[lost]], fitness[lost, worst[lost]] = report.x[lost], report.fun[lost]
    return report._replace(survivors=x, survivor_fitness=fitness)


def _begun(checkpoint: Path, choices: list[Strategy[Any]]) -> int:
    stored = manifest.read(checkpoint)
    matches = (stored and configuration.names(stored["configuration"], s) for s in choices)
    return next((i for i, match in enumerate(matches) if match), 0)
