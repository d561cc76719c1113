"""Standard test problems, and ways to shift, rotate and add noise to any problem."""

from evojax_robust.problems.classic import (
    ackley,
    griewank,
    penalized_1,
    penalized_2,
    rastrigin,
    rosenbrock,
    schwefel_1_2,
    schwefel_2_21,
    schwefel_2_22,
    sphere,
    step,
)
from evojax_robust.problems.transforms import noisy, rotated, shifted

__all__ = [
    "ackley",
    "griewank",
    "noisy",
    "penalized_1",
    "penalized_2",
    "rastrigin",
    "rosenbrock",
    "rotated",
    "schwefel_1_2",
    "schwefel_2_21",
    "schwefel_2_22",
    "shifted",
    "sphere",
    "step",
]
