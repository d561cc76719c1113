"""Objectives in plain Python: called on NumPy arrays, a point or a batch at a time."""

import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_robust.core.basics import devices, ordered, precision
from evojax_robust.core.numerics.random import Random, as_key
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.engine.objective import returns
from evojax_robust.engine.objective.constraints import Plain
from evojax_robust.engine.objective.objective import Objective
from evojax_robust.engine.objective.observed import Observed, means


class Returned(NamedTuple):
    """What one evaluation has given."""

    value: float
    flag: bool | None
    error: str  # if one was raised, and counts as NaN
    constraints: np.ndarray | None = None  # a row of their table


class Evaluation(NamedTuple):
    """All that is called at a point. It can go to another process."""

    fn: Callable[..., Any]
    returned: int  # how many values `fn` returns for the constraints
    constraints: Plain | None


class Calls(NamedTuple):
    """How a plain objective is called."""

    executor: Executor | None
    forgive: bool  # whether an error counts as NaN


def observe(
    objective: Objective,
    calls: Calls,
    layout: Layout,
    points: Any,
    repeats: Any,
    random: Random | None,
) -> tuple[Observed, str]:
    """As `Objective.observe`, with no call for padding; and the first error that counted as NaN."""
    layout = jax.device_get(layout) if layout.arrays else layout
    points, repeats = np.asarray(points), np.asarray(repeats)
    problem, wanted = objective.problem, np.arange(repeats.max())[:, None] < repeats
    repeat, row = np.nonzero(wanted)
    groups: Sequence[Any] = range(len(row))
    if problem.vectorized:
        size = objective.spread.batch_size or len(row)
        groups = np.array_split(np.arange(len(row)), -(-len(row) // size))
    arguments = [[layout.unflatten(points[row[group]].copy()) for group in groups]]
    if problem.stochastic:
        assert random is not None
        keys = np.stack([objective.keys(random, r, len(points)) for r in range(len(wanted))])
        arguments.append([as_key(keys[repeat[group], row[group]]) for group in groups])
    sizes = [np.size(group) if problem.vectorized else None for group in groups]
    work = list(zip(sizes, *arguments, strict=True))
    constraints = None if objective.constraints is None else objective.constraints.plain
    evaluation = Evaluation(problem.fn, problem._returned, constraints)
    values, flags, errors, table = zip(*_results(evaluation, calls, work), strict=True)

    signed, hits = objective.sign * np.array(values), None
    if set(flags) != {None}:
        counts = np.array([flag is not False for flag in flags])
        signed, hits = np.where(counts, signed, 0), np.bincount(row, counts, len(points))
    exact = means(np, np.bincount(row, signed, len(points)), hits, repeats)
    if constraints is not None:
        sums = np.zeros((len(points), constraints.limits.columns))
        np.add.at(sums, row, np.array(table))
        exact = exact._replace(constraints=sums / np.maximum(repeats, 1)[:, None])
    return _rounded(exact, layout.dtype, row), next(filter(None, errors), "")


def _results(fn: Evaluation, calls: Calls, work: list[tuple[Any, ...]]) -> list[Returned]:
    if calls.executor is None:
        with devices.inside_users_mesh():
            return [one for each in work for one in _call(fn, calls.forgive, each)]
    # One iterable, so that the `map` of a `multiprocessing` pool serves too.
    call = functools.partial(_call_elsewhere, fn, precision.is_x64(), calls.forgive)
    results = list(calls.executor.map(call, work))
    if len(results) != len(work) or not all(isinstance(result, list) for result in results):
        raise TypeError(
            "executor.map must give the result of each call, as that of concurrent.futures does. "
            "For Dask, pass client.get_executor()."
        )
    return [one for result in results for one in result]


def _rounded(exact: Observed, dtype: np.dtype, observed_rows: np.ndarray) -> Observed:
    if dtype == exact.fitness.dtype:
        return exact
    with np.errstate(over="ignore"):
        rounded = jax.tree.map(lambda a: a.astype(dtype), exact)
    before, after = (len(np.unique(each.fitness[observed_rows])) for each in (exact, rounded))
    if after == 1 < before:
        warnings.warn(
            f"The objective's values differ, but not in {dtype}, the precision of x0; "
            "pass dtype='float64'.",
            RuntimeWarning,
            stacklevel=2,
        )
    return rounded


def _call_elsewhere(fn: Evaluation, x64: bool, *args: Any) -> list[Returned]:
    with jax.enable_x64(x64):  # a worker does not inherit the caller's precision
        return _call(fn, *args)


def _call(evaluation: Evaluation, forgive: bool, work: tuple[Any, ...]) -> list[Returned]:
    """One call, for a batch of some size or for one point."""
    (fn, returned, constraints), (size, *arguments) = evaluation, work
    count, inside = size or 1, np.ones(size or 1, bool)
    try:
        if constraints is not None:
            x = arguments[0]
            points = [x] if size is None else [_rows(x, row) for row in range(size)]
            computed = np.array([constraints(point) for point in points])
            if constraints.limits.keeps_feasible:
                inside = ~constraints.limits.is_outside(computed)
        made = int(inside.sum())
        result = made and fn(*(arguments if made == count else _rows(arguments, inside)))
    except Exception as error:
        if forgive:
            row = constraints and np.r_[0, np.full(constraints.limits.columns - 1, np.nan)]
            return [Returned(np.nan, None, f"{error!r:.200}", row)] * count
        if isinstance(error, StopIteration):  # `map` would take it for the end of the calls
            raise RuntimeError(
                "The objective raised StopIteration: an iterator that it reads has run out."
            ) from error
        raise
    each = [result] * made if size is None or not made else returns.by_row(result, made, returned)
    read = (returns.read(result, np, returned) for result in each)
    unknown = np.inf, None, np.full(returned, np.nan)
    found = [next(read) if is_inside else unknown for is_inside in inside]
    table: Any = [None] * count
    if constraints is not None:
        own = np.array([one[2] if returned else () for one in found])
        with np.errstate(invalid="ignore"):
            table = constraints.limits.table(computed, own)
    return [
        Returned(float(value), None if flag is None else bool(flag), "", row)
        for (value, flag, *_), row in zip(found, table, strict=True)
    ]


def _rows(batch: Any, index: Any) -> Any:
    return ordered.tree_map(lambda a: a[index] if hasattr(a, "shape") else a, batch)
