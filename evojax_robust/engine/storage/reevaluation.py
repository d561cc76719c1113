"""Whether the objective still returns a value that is in a store.

That tries it where the search has led, which is where a small change matters most.
"""

import contextlib
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_robust.core.tracing import agreement
from evojax_robust.engine import errors
from evojax_robust.engine.objective import plain
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.storage import files, manifest

#: The relative error allowed in a plain function, whose sensitivity to rounding is unknown.
_PLAIN_ERROR = 1e-9


class UnrepeatableError(Exception):
    """The objective is noisy, or no stored value is known to be one of its own."""


class Stored(NamedTuple):
    """A point, with the finite value that the objective had there."""

    x: np.ndarray
    numbers: np.ndarray  # exactly those that the objective was given; `x` may be rounded
    value: float
    scale: float  # the size of the trial's first values
    item: int  # 0 without `Each`


def difference(folder: Path, jobs: Mapping[int, Job], calls: plain.Calls) -> str | None:
    """How the objective of these numbered jobs differs from a stored value, if it does."""
    problem = next(iter(jobs.values())).problem
    is_plain = problem.objective.traced is None
    for stored in () if problem.objective.stochastic else _stored(folder, jobs):
        now = _plain(problem, calls, stored) if is_plain else _traced(problem, stored)
        if now is None:
            return None
        return f"value at a stored point was {stored.value:.15g}, and is now {now:.15g}"
    if is_plain and any(folder.glob("*/*.npz")):
        raise UnrepeatableError
    return None


def _stored(folder: Path, jobs: Mapping[int, Job]) -> Iterator[Stored]:
    """From each file of the jobs, the best point."""
    for kind in manifest.PIECES, manifest.RUNNING:
        for path in sorted(folder.glob(f"{kind}/[0-9]*-*.npz")):
            number, ended = path.name.partition("-")[0], kind == manifest.PIECES
            job = jobs.get(int(number)) if number.isdigit() else None
            # Under noise an answer's value is a mean, and a fitness given with x0 may be anything.
            if job is None or (ended and (job.noisy or job.problem.given.cost is not None)):
                continue
            sign = job.problem.objective.sign
            with contextlib.suppress(errors.DamagedError, FileNotFoundError):
                arrays = files.read_arrays(path)
                points = arrays.get("x" if ended else "state/state.asked")
                if points is None:  # the population was not formed
                    continue
                cost = (sign * arrays["fun"] if ended else arrays["state/fitness"]).ravel()
                row = np.argmin(np.where(np.isfinite(cost), cost, np.inf))
                if np.isfinite(cost[row]):
                    x, layout = points.reshape(len(cost), -1)[row], job.problem.space.layout
                    x, numbers = (layout.coordinates(x), x) if ended else (x, layout.numbers(x))
                    first = np.nan_to_num(arrays["history/best"][:, :1], posinf=0, neginf=0)
                    scale = float(np.abs(first).max(initial=0))
                    lane = arrays["trials"][row * len(arrays["trials"]) // len(cost)]
                    item = int(lane) % (job.problem.items.count if job.problem.items else 1)
                    yield Stored(x, numbers, sign * float(cost[row]), scale, item)


def _traced(problem: TracedProblem, stored: Stored) -> float | None:
    """The value at the stored point, if it is not the stored value."""
    traced = problem.objective.traced
    assert traced is not None
    layout, _, *rest = traced.examples[0]
    if problem.items is not None:
        with jax.enable_x64(problem.x64):
            layout = jax.device_get(problem.items.space_of(stored.item, problem.space).layout)
    example = layout, stored.x, *rest
    if agreement.agrees(traced, example, np.array([stored.value]), slice(1)):
        return None
    return agreement.flat(traced.at(example))[0]


def _plain(problem: TracedProblem, calls: plain.Calls, stored: Stored) -> float | None:
    """The value at the stored point, if it is not the stored value."""
    layout, value = jax.device_get(problem.space.layout), stored.value
    exact: Any = types.SimpleNamespace(arrays=None, dtype=layout.dtype, unflatten=layout.solution)

    def evaluate() -> float:
        arguments = exact, stored.numbers[None], np.ones(1, int), None
        with jax.enable_x64(problem.x64):
            observed, _ = plain.observe(problem.objective.for_item(stored.item), calls, *arguments)
        return problem.objective.sign * float(observed.fitness[0])

    # Another batch size or machine rounds otherwise, and near a minimum large terms cancel.
    with np.errstate(over="ignore"):
        dtype = np.float32 if float(np.float32(value)) == value else layout.dtype
    now, error = evaluate(), agreement.ROUNDINGS * float(np.finfo(dtype).eps)
    if abs(now - value) <= max(_PLAIN_ERROR, error) * abs(value) + error * stored.scale:
        return None
    if not np.array_equal(evaluate(), now, equal_nan=True):
        raise UnrepeatableError
    return now
