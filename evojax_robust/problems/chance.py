"""The cone problems of Masutomi 2015, §4.8.1: noisy values under a chance constraint."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import samplers
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems import formulas
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

_TIP, _TIP_FEASIBILITY, _HALF_ANGLE = 10.24, 0.7, math.pi / 6
_VERTEX = _TIP + math.log(1 / _TIP_FEASIBILITY - 1) / math.sin(_HALF_ANGLE)


def cone_sphere(dim: int = 2) -> Problem:
    """A noisy sphere whose probability of being feasible is high inside a cone (eq. 4.17 to 4.20).

    It returns `(value, feasible)`. For a required feasibility of 0.7 the optimum is the cone's tip,
    (10.24, 0, ..., 0), and the standard deviation of the noise is 0.3 times the value there.
    """
    return _cone("cone_sphere", formulas.sphere, dim, _TIP**2)


def cone_rastrigin(dim: int = 2) -> Problem:
    """`cone_sphere` with Rastrigin's function (eq. 4.21)."""
    minimum = _TIP**2 + 10 * (1 - math.cos(2 * math.pi * _TIP))
    return _cone("cone_rastrigin", formulas.rastrigin, dim, minimum)


def _cone(name: str, formula: Callable[[Array], Array], dim: int, minimum: float) -> Problem:
    dim = checks.count("dim", dim)
    axis = np.eye(1, dim)[0]
    return Problem(
        functools.partial(_observe, name, formula, dim, 0.3 * minimum),
        Box(7.68 * axis - 5.12, 7.68 * axis + 5.12),
        stochastic=True,
        name=name,
        optimum=_TIP * axis,
        minimum=minimum,
        true_value=functools.partial(_at, name, formula, dim),
        true_feasibility=functools.partial(_at, name, _feasibility, dim),
    )


def _at(name: str, formula: Callable[[Array], Array], dim: int, x: ArrayLike) -> Array:
    return formula(as_vector(name, x, dim))


def _feasibility(x: Array) -> Array:
    """Eq. 4.18, with the sine of the difference of angles multiplied out."""
    along, across = x[0] - _VERTEX, jnp.linalg.norm(x[1:])
    return jax.nn.sigmoid(along * math.sin(_HALF_ANGLE) - across * math.cos(_HALF_ANGLE))


def _observe(
    name: str, formula: Callable[[Array], Array], dim: int, noise: float, x: ArrayLike, key: Array
) -> tuple[Array, Array]:
    x = as_vector(name, x, dim)
    words = jax.random.bits(key, (2,), jnp.uint32)
    value = formula(x) + noise * samplers.normal(words[0]).astype(x.dtype)
    return value, samplers.uniform(words[1]).astype(x.dtype) <= _feasibility(x)
