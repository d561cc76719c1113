"""Many independent trials of many strategies on many problems."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import DTypeLike

from evojax_robust.core import checks
from evojax_robust.core.bounds import as_box
from evojax_robust.core.layout import PyTree
from evojax_robust.core.strategy import require_strategy
from evojax_robust.engine import driver, hosts, sizing
from evojax_robust.engine import grid as grids
from evojax_robust.engine.dataset import Frame
from evojax_robust.engine.job import Job, Task, require_records
from evojax_robust.engine.ledger import Ledger, by_job
from evojax_robust.engine.objective import as_problem
from evojax_robust.engine.records import RecordArgument
from evojax_robust.engine.report import Piece
from evojax_robust.engine.settings import Settings
from evojax_robust.engine.stopping import Budget
from evojax_robust.engine.storage import results
from evojax_robust.engine.storage.store import Store, as_folder, seed_for
from evojax_robust.problems.problem import Problem

if TYPE_CHECKING:
    import xarray

MOST_COMBINATIONS = 100_000


def sweep(
    strategies: Any,
    problems: Any,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    trials: int = 1,
    x0: PyTree = None,
    bounds: Any = None,
    generations: int | None = None,
    evaluations: int | None = None,
    target: float | None = None,
    seed: int | jax.Array | None = 0,
    maximize: bool = False,
    dtype: DTypeLike | None = None,
    jit: bool = True,
    executor: Executor | None = None,
    on_error: str = "raise",
    batch_size: int | None = None,
    shard_population: bool = False,
    record: RecordArgument = None,
    thin: int = 1,
    callback: Callable[["xarray.Dataset"], object] | None = None,
    progress: bool | None = None,
    store: str | os.PathLike[str] | None = None,
    memory: float | None = None,
) -> "xarray.Dataset":
    """Run independent trials of every strategy on every problem at every point of a grid.

    Trial i draws from (seed, i) alone: strategies of equal size start from the same points and,
    on CPU, its result is the same to the last bit however many other trials there are.

    >>> import evojax_robust as er
    >>> data = er.sweep(er.FES(), er.problems.sphere(3), grid={"min_step": [0.1, 1e-6]},
    ...                 trials=4, generations=50)
    >>> dict(data["best"].sizes)
    {'strategy': 1, 'problem': 1, 'min_step': 2, 'trial': 4, 'generation': 50}

    Args:
        strategies: A dict from labels to strategies, a list of them, or one.
        problems: Likewise, of `Problem`s or functions.
        grid: Lists of values for hyperparameters; every combination runs. Numeric ones share one
            compilation. A strategy that lacks one runs once, and its result is repeated.
        trials: How many trials for each combination.
        x0, bounds: If given, they replace those of every problem.
        thin: Keep only every `thin`-th generation, with the first and the last.
        store: A folder to which results stream. The same call goes on from there, and one with more
            `trials` adds them. `load` reads it.
        memory: The bytes that trials in flight may take on a device, their objectives aside; by
            default half of what there is.
        callback: As in `minimize`, but called with the dataset so far.
        generations, evaluations, target, seed, maximize, dtype, jit, executor, on_error,
            batch_size, shard_population, record, progress: As in `minimize`.

    Returns:
        A dataset over strategy, problem, the grid's names and trial. It holds `fun`, `x`
        (flattened), `status` and `generations`; and by generation `best`, `best_so_far`,
        `evaluations` and whatever `record` names.
    """
    folder = as_folder("store", store)
    driver.require_callback(callback)
    settings = Settings.checked(
        generations=generations,
        evaluations=evaluations,
        target=target,
        trials=checks.count("trials", trials),
        seed=seed_for(seed, folder),
        maximize=maximize,
        dtype=dtype,
        jit=jit,
        executor=executor,
        batch_size=batch_size,
        shard_population=shard_population,
        record=record,
        thin=thin,
        on_error=on_error,
        memory=memory,
    )
    strategies = grids.labelled("strategies", strategies, lambda s: type(s).__name__)
    problems = grids.labelled("problems", problems, lambda p: as_problem(p, None, None).name)
    bounds = None if bounds is None else as_box(bounds)
    problems = {label: as_problem(p, x0, bounds) for label, p in problems.items()}
    return Sweep(strategies, problems, grid, settings).run(callback, progress, folder)


class Sweep:
    """A sweep, checked in full before any of it compiles or runs.

    By a problem's label, `overrides` gives hyperparameters and `budgets` a budget of its own.
    """

    def __init__(
        self,
        strategies: dict[str, Any],
        problems: dict[str, Problem],
        grid: Mapping[str, Iterable[Any]] | None,
        settings: Settings,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        budgets: Mapping[str, Budget] | None = None,
    ) -> None:
        for strategy in strategies.values():
            require_strategy(strategy)
        values = grids.checked(grid, strategies.values())
        size = len(strategies) * len(problems) * math.prod(map(len, values.values()))
        if size > MOST_COMBINATIONS:
            raise ValueError(
                f"The strategies, problems and grid make {size:,} combinations, and a sweep takes "
                f"at most {MOST_COMBINATIONS:,}: use a coarser grid, or split the sweep."
            )
        if both := set(values) & set(settings.schedule):
            raise ValueError(f"{both.pop()!r} cannot be both in grid and in record; drop one.")
        tasks = {label: Task.checked(problem, settings) for label, problem in problems.items()}
        self.settings, self.problems = settings, problems
        self.axes = {"strategy": np.array(list(strategies)), "problem": np.array(list(problems))}
        self.axes |= {name: grids.coordinate(axis) for name, axis in values.items()}
        self.jobs: list[Job] = []
        self._labels: list[str] = []
        self.cells: list[int] = []  # for each combination, in order, its job

        numbers: dict[tuple[Any, ...], int] = {}
        for label, problem, *point in itertools.product(strategies, problems, *values.values()):
            strategy = strategies[label]
            wanted = {**(overrides or {}).get(problem, {}), **dict(zip(values, point, strict=True))}
            changes = {k: v for k, v in wanted.items() if k in grids.hyperparameters(strategy)}
            identity = label, problem, *(changes.get(name) for name in values)
            if identity not in numbers:
                numbers[identity] = len(self.jobs)
                at = {name: changes[name] for name in values if name in changes}
                self._labels.append(f"{label!r} on {problem!r}" + (f" with {at}" if at else ""))
                try:
                    budget = (budgets or {}).get(problem, settings.budget)
                    own = dataclasses.replace(settings, budget=budget)
                    self.jobs.append(Job(grids.vary(strategy, changes), tasks[problem], own))
                except (TypeError, ValueError) as error:
                    where = f"{label} on {problem}" + (f" with {changes}" if changes else "")
                    kind = TypeError if isinstance(error, TypeError) else ValueError
                    raise kind(f"{where}: {error}") from error
            self.cells.append(numbers[identity])
        require_records(self.jobs, settings)

    def run(
        self,
        callback: Callable[["xarray.Dataset"], object] | None = None,
        progress: bool | None = None,
        folder: Path | None = None,
        overwrite: bool = False,
        **attrs: Any,
    ) -> "xarray.Dataset":
        """Run it or, in a store, what is left of it. The dataset also gets `attrs`."""
        sizing.require_room(self.jobs, self.cells, folder)
        frame, ledger = self._frame(attrs), Ledger(self.jobs)
        cautions: dict[str, None] = {}
        if folder is not None:
            labelled = dict(zip(self._labels, self.jobs, strict=True))
            ledger = Store(folder, labelled, vars(frame), overwrite)

        def pieces() -> Iterator[Piece]:
            for piece in itertools.chain(ledger.pieces(), stopped):
                cautions.update(dict.fromkeys(piece[1].cautions))
                yield piece

        def present(so_far: list[Piece]) -> "xarray.Dataset":
            return frame.dataset(by_job(so_far).__iter__)

        with ledger:
            stopped = driver.run(ledger, present, callback, progress)
            if folder is None or stopped:
                data = present(list(pieces()))
            else:
                hosts.by_first(lambda: results.write(folder, frame, pieces))
                data = results.load(folder)
        driver.warn(cautions)
        return data

    def evaluate_on(self, executor: Executor) -> None:
        """Have a plain Python objective evaluated by `executor`."""
        for job in self.jobs:
            job.settings = dataclasses.replace(job.settings, executor=executor)

    def _frame(self, attrs: dict[str, Any]) -> Frame:
        settings, own = self.settings, results.provenance() | attrs
        own |= {"seed": " ".join(map(str, settings.seed)), "maximize": int(settings.maximize)}
        if settings.budget.target is not None:
            own["target"] = settings.budget.target
        axes = {name: values.tolist() for name, values in self.axes.items()}
        return Frame(axes, self.cells, settings.trials or 1, settings.schedule, settings.thin, own)
