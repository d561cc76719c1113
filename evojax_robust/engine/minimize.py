"""Minimise one objective in one call."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Population
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.engine import defaults
from evojax_robust.engine.context import one_run
from evojax_robust.engine.device.records import RecordArgument
from evojax_robust.engine.host import driver
from evojax_robust.engine.host.collector import Collector
from evojax_robust.engine.results.trials import TrialResults, merge
from evojax_robust.engine.spec import sizing
from evojax_robust.engine.spec.groups import Group, require_records
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem, as_problem
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.storage.store import Store, as_folder, seed_for
from evojax_robust.problems.problem import Problem
from evojax_robust.strategies import Auto


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `minimize` found, as NumPy values. With `trials=N` every array leads with an axis of N.

    Attributes:
        x: The best solution seen, a pytree like `x0`; for a stochastic problem, the centre of the
            final population.
        fun: The objective at `x`; for a stochastic problem, the mean of fresh observations there.
        evaluations: How many observations were made.
        generations: How many generations ran, the first population included.
        status: Why the trial ended: "target", "generations", "evaluations", "seconds" or
            "callback"; by a strategy's own criteria, "converged", "stagnated", "ill_conditioned" or
            "diverged"; "all_nan" or "all_inf" if no better value was ever seen; "infeasible" if `x`
            does not meet the constraints; "running" in a callback.
        feasibility: If the objective returns `(value, feasible)`, the share of the fresh
            observations at `x` that were feasible; else None.
        feasibility_interval: Its 95% confidence interval (Clopper and Pearson), low and high.
        history: "best" (of the current population), "best_so_far", "evaluations" and whatever
            `record` named, each with a row for each generation.
        population: The final survivors with their fitness; pass it as `x0` to go on from there.
        strategy: The strategy that ran; for `Auto`, and so by default, what that chose.
    """

    x: PyTree
    fun: Any
    evaluations: Any
    generations: Any
    status: Any
    feasibility: Any = None
    feasibility_interval: Any = None
    history: dict[str, np.ndarray] = dataclasses.field(repr=False)
    population: Population = dataclasses.field(repr=False)
    strategy: Any = None


@one_run()
def minimize(
    objective: Callable[..., Any] | Problem,
    x0: PyTree = None,
    *,
    bounds: Any = None,
    args: Any = (),
    strategy: Strategy[Any] | None = None,
    generations: int | None = None,
    evaluations: int | None = None,
    seconds: float | None = None,
    target: float | None = None,
    trials: int | None = None,
    seed: int | jax.Array | None = 0,
    maximize: bool = False,
    dtype: DTypeLike | None = None,
    jit: bool = True,
    executor: Executor | None = None,
    on_error: str = "raise",
    batch_size: int | None = None,
    shard_population: bool = False,
    record: RecordArgument = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Minimise a function by evolution.

    >>> import evojax_robust as er
    >>> result = er.minimize(lambda x: ((x - 1) ** 2).sum(), bounds=[(-5, 5)] * 3, target=1e-12)
    >>> result.status, result.x.round(4)
    ('target', array([1., 1., 1.]))

    Args:
        objective: Maps one solution to a scalar, or to `(value, feasible)`; or a `Problem`.
        x0: A starting point (an array or any pytree) or a `Population`.
        bounds: A sequence of (low, high) pairs, a `Box` or `scipy.optimize.Bounds`; or a search
            space: a dict or any other pytree of `Real`, `Integer`, `Choice` and pairs.
        args: A tuple of further arguments for the objective and the constraints, such as data.
            Other numbers and arrays of the same shapes compile nothing anew.
        strategy: The search method; by default `Auto()`. That may improve between releases: name
            another for results that must not.
        generations: The most generations for each trial; 1000 if there is no other limit.
        evaluations: The most evaluations for each trial, never exceeded.
        seconds: The most wall time for the whole call. Compiling counts, but always leaves a tenth
            for the search. A generation is not cut short.
        target: Stop a trial once it is this good; for a stochastic problem, once half of its
            latest observations are.
        trials: Run this many independent trials.
        seed: An integer or a JAX key; `None` for fresh entropy.
        maximize: Seek the highest value instead.
        dtype: "float32" or "float64". By default that of `x0`, else float64 (float32 on TPU).
        jit: `False` calls the objective as plain Python, on NumPy arrays, one solution at a time.
        executor: With `jit=False`, evaluates each generation in parallel.
        on_error: With `jit=False`, "nan" counts a call that raises as NaN, and warns at the end.
        batch_size: Evaluate at most this many members at once on a device, to bound memory; or,
            with `jit=False`, in one call of a vectorized `Problem`.
        shard_population: Share each generation's evaluations among all local devices.
        record: Names to add to `history`; or a mapping from each name to the generations (counted
            from 1) at which to record it, `None` meaning all.
        callback: Called with the result so far after each hundredth of the budget, and at least
            every 100 generations. A true return value stops the run.
        progress: Whether to show a progress bar; by default, on a terminal.
        checkpoint: A folder in which the run is saved as it goes. The same call goes on from there.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Result` so far, or None.
    """
    began, folder = time.monotonic(), as_folder("checkpoint", checkpoint)
    driver.require_stops(callback, seconds)
    settings = Settings.checked(
        generations=generations,
        evaluations=evaluations,
        target=target,
        trials=trials,
        seed=seed_for(seed, folder),
        maximize=maximize,
        dtype=dtype,
        jit=jit,
        executor=executor,
        batch_size=batch_size,
        shard_population=shard_population,
        record=record,
        on_error=on_error,
        keep_survivors=True,
        args=args,
        seconds=seconds,
    )
    problem = TracedProblem.checked(as_problem(objective, x0, bounds), settings)
    by_default = strategy is None or isinstance(strategy, Auto)
    if by_default:
        defaults.require_no_chance_constraint(problem)
    if strategy is None:
        strategy = defaults.strategy_for(problem, folder)
    job = Job(strategy, problem, settings.budget)
    groups = [Group([job], [0], settings, by_default)]
    present = functools.partial(_result, groups[0], by_default and not job.noisy)
    require_records(groups, settings)
    sizing.require_room(groups, 1, None)
    with Collector(groups) if folder is None else Store(folder, groups, {"": job}) as collector:
        limit = None if seconds is None else driver.TimeLimit(began, seconds)
        stopped = driver.run(collector, present, callback, progress, limit)
        parts = [*collector.results(), *stopped]
    driver.warn(text for part in parts for text in part.cautions)
    return present(parts)


def _result(group: Group, keep_best: bool, parts: list[TrialResults]) -> Result:
    found = merge(parts)._replace(cautions=())
    if keep_best:
        found = defaults.with_best_kept(found, group.problem.objective.sign)
    if group.settings.trials is None:
        found = jax.tree.map(lambda a: a[0] if a.ndim > 1 else a[0].item(), found)
    layout, flagged = group.problem.space.layout, not np.isnan(found.feasibility).all()
    return Result(
        x=layout.solution(found.x),
        fun=found.fun,
        evaluations=found.evaluations,
        generations=found.generations,
        status=found.status,
        feasibility=found.feasibility[..., 0][()] if flagged else None,
        feasibility_interval=found.feasibility[..., 1:] if flagged else None,
        history=found.history,
        population=Population(layout.solution(found.survivors), found.survivor_fitness),
        strategy=group.jobs[0].fitted._shown(),
    )
