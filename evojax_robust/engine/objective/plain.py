"""Objectives in plain Python: called on NumPy arrays, a point or a batch at a time."""

import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_robust.core.basics import devices, precision
from evojax_robust.core.numerics.random import Random, as_key
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.engine.objective import returns
from evojax_robust.engine.objective.objective import Objective, Observed, means

#: A value, a flag or None, and the error that was raised or "".
Returned = tuple[float, bool | None, str]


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
    values, flags, errors = zip(*_results(problem.fn, calls, work), strict=True)

    signed, hits = objective.sign * np.array(values), None
    if set(flags) != {None}:
        counts = np.array([flag is not False for flag in flags])
        signed, hits = np.where(counts, signed, 0), np.bincount(row, counts, len(points))
    exact = means(np, np.bincount(row, signed, len(points)), hits, repeats)
    return _rounded(exact, layout.dtype, row), next(filter(None, errors), "")


def _results(fn: Callable[..., Any], calls: Calls, work: list[tuple[Any, ...]]) -> list[Returned]:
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


def _call_elsewhere(fn: Callable[..., Any], x64: bool, *args: Any) -> list[Returned]:
    with jax.enable_x64(x64):  # a worker does not inherit the caller's precision
        return _call(fn, *args)


def _call(fn: Callable[..., Any], forgive: bool, work: tuple[Any, ...]) -> list[Returned]:
    """One call, for a batch of some size or for one point."""
    size, *arguments = work
    try:
        result = fn(*arguments)
    except Exception as error:
        if forgive:
            return [(np.nan, None, f"{error!r:.200}")] * (size or 1)
        if isinstance(error, StopIteration):  # `map` would take it for the end of the calls
            raise RuntimeError(
                "The objective raised StopIteration: an iterator that it reads has run out."
            ) from error
        raise
    each = [result] if size is None else returns.by_row(result, size)
    read = (returns.read(result, np) for result in each)
    return [(float(value), None if flag is None else bool(flag), "") for value, flag in read]
