"""The work that every contender does: Rosenbrock's function in float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LOWER, UPPER = -5.0, 10.0  # the box of pygmo's own C++ version
START, STEP = 2.0, 0.5  # a distribution's first mean, in every coordinate, and its deviation


class Work(NamedTuple):
    """The size of one timed call."""

    members: int
    generations: int
    trials: int
    dim: int = 30


class Done(NamedTuple):
    """What one timed call did."""

    values: np.ndarray  # the best of each trial's last generation
    evaluations: int  # of all trials


#: Prepares a contender for some work; what it returns does that work, each time alike.
Contender = Callable[[Work], Callable[[], Done]]


def rosenbrock(x):
    """Along the last axis, in NumPy or JAX."""
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def finished(work, values):
    """For trials that all ran to the end."""
    return Done(np.asarray(values), work.trials * work.generations * work.members)
