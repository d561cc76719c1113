"""The records that judge a front, and what a problem must know for each."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from evojax_robust import diagnostics
from evojax_robust.problems.problem import Problem

#: Without a reference point, it lies this share of the known front's range beyond that.
_MARGIN = 0.1


class Indicator(NamedTuple):
    """One of them, with its reference point or known front as tuples of values to minimise."""

    name: str
    against: tuple[Any, ...]

    def __call__(self, values: Array) -> Array:
        return getattr(diagnostics, self.name)(values, np.array(self.against))


def recorded_indicators(
    problem: Problem, records: Iterable[str], signs: Any
) -> tuple[Indicator, ...]:
    """Those among the `records`, if the problem has several objectives with these signs."""
    names = [name for name in records if name in ("hypervolume", "igd_plus") and problem._names]
    return tuple(Indicator(name, _against(name, problem, np.array(signs))) for name in names)


def _against(name: str, problem: Problem, signs: np.ndarray) -> tuple[Any, ...]:
    if name == "hypervolume" and problem.reference is not None:
        return tuple(signs * np.asarray(problem.reference, float))
    if problem.minimum is None:
        needed = "reference=point" if name == "hypervolume" else "minimum=values_on_the_true_front"
        raise ValueError(f"To record {name!r}, build {problem.name} with Problem(..., {needed}).")
    front = signs * np.asarray(problem.minimum, float)
    if name == "hypervolume":
        return tuple(front.max(axis=0) + _MARGIN * np.ptp(front, axis=0))
    return tuple(map(tuple, front))
