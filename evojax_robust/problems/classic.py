"""The eleven test problems of Matsumura 2002, Table 4.2, and five more."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems import formulas
from evojax_robust.problems.problem import Problem


def on_cube(formula: Callable[[Array], Array], dim: int, edge: float, at: float = 0.0) -> Problem:
    """The problem of `formula` on [-edge, edge]^dim, whose optimum has every coordinate `at`."""
    dim, name = checks.count("dim", dim), formula.__name__
    memory.require(3 * 8 * dim, f"{name} with dim={dim:,}", "Lower dim.", memory.on_host)
    fn = functools.partial(_evaluate, formula, dim)  # unlike a closure, it can be pickled
    box = Box(np.full(dim, -edge), np.full(dim, edge))
    return Problem(fn, box, name=name, optimum=np.full(dim, at), minimum=0.0)


def _evaluate(formula: Callable[[Array], Array], dim: int, x: ArrayLike) -> Array:
    return formula(as_vector(formula.__name__, x, dim))


def as_vector(name: str, x: ArrayLike, dim: int) -> Array:
    """`x` as a floating-point vector, which must have `dim` coordinates."""
    vector = jnp.asarray(x)
    if vector.shape != (dim,):
        raise ValueError(
            f"{name} takes one point of shape ({dim},), got {vector.shape}. "
            "For a population, use jax.vmap(problem)."
        )
    return vector if jnp.issubdtype(vector.dtype, jnp.floating) else vector.astype(float)


def sphere(dim: int) -> Problem:
    """Σ xᵢ² on [-100, 100]."""
    return on_cube(formulas.sphere, dim, 100.0)


def schwefel_2_22(dim: int) -> Problem:
    """Σ |xᵢ| + Π |xᵢ| on [-10, 10]."""
    return on_cube(formulas.schwefel_2_22, dim, 10.0)


def schwefel_1_2(dim: int) -> Problem:
    """Σᵢ (Σ_{j ≤ i} xⱼ)² on [-100, 100]."""
    return on_cube(formulas.schwefel_1_2, dim, 100.0)


def schwefel_2_21(dim: int) -> Problem:
    """max |xᵢ| on [-100, 100]."""
    return on_cube(formulas.schwefel_2_21, dim, 100.0)


def rosenbrock(dim: int) -> Problem:
    """Σ 100 (xᵢ₊₁ - xᵢ²)² + (xᵢ - 1)² on [-30, 30]; the optimum is at (1, ..., 1)."""
    return on_cube(formulas.rosenbrock, checks.count("dim", dim, 2), 30.0, at=1.0)


def step(dim: int) -> Problem:
    """Σ ⌊xᵢ + 0.5⌋² on [-100, 100]."""
    return on_cube(formulas.step, dim, 100.0)


def rastrigin(dim: int) -> Problem:
    """Σ xᵢ² - 10 cos 2πxᵢ + 10 on [-5.12, 5.12]."""
    return on_cube(formulas.rastrigin, dim, 5.12)


def ackley(dim: int) -> Problem:
    """20 + e - 20 exp(-0.2 √mean xᵢ²) - exp(mean cos 2πxᵢ) on [-32, 32]."""
    return on_cube(formulas.ackley, dim, 32.0)


def griewank(dim: int) -> Problem:
    """Σ xᵢ² / 4000 - Π cos(xᵢ / √i) + 1 on [-600, 600]."""
    return on_cube(formulas.griewank, dim, 600.0)


def penalized_1(dim: int) -> Problem:
    """The first penalised function (P8) on [-50, 50]; the optimum is at (-1, ..., -1)."""
    return on_cube(formulas.penalized_1, dim, 50.0, at=-1.0)


def penalized_2(dim: int) -> Problem:
    """The second penalised function (P16) on [-50, 50]; the optimum is at (1, ..., 1)."""
    return on_cube(formulas.penalized_2, dim, 50.0, at=1.0)


def ellipsoid(dim: int) -> Problem:
    """Σ 10^(6 (i - 1) / (n - 1)) xᵢ² on [-100, 100]; in one dimension, x²."""
    return on_cube(formulas.ellipsoid, dim, 100.0)


def schwefel_2_26(dim: int) -> Problem:
    """Σ 418.98... - xᵢ sin √|xᵢ| on [-500, 500]: f8 of Yao, Liu and Lin 1999, with minimum 0.

    The optimum is at (420.97, ..., 420.97). Outside the box the published formula has ever deeper
    valleys. There the function is folded back and penalised, as in CEC 2015, so that a shifted
    or rotated version keeps its optimum.
    """
    return on_cube(formulas.schwefel_2_26, dim, 500.0, at=formulas.SCHWEFEL_OPTIMUM)


def noisy_quartic(dim: int) -> Problem:
    """Σ i xᵢ⁴ + U[0, 1) on [-1.28, 1.28]: f7 of Yao, Liu and Lin 1999. It is stochastic."""
    quartic = on_cube(formulas.quartic, dim, 1.28)

    def fn(x: ArrayLike, key: Array) -> Array:
        value = quartic(x)
        return value + jax.random.uniform(key, (), value.dtype)

    name = "noisy_quartic"
    return dataclasses.replace(quartic, fn=fn, stochastic=True, name=name, true_value=quartic)


def gaussian_peak(dim: int) -> Problem:
    """3.1 (1 - exp(-Σ xᵢ² / 8)) on [-6, 6]: eq. 13 of Yu and Takagi, offset to a minimum of 0."""
    return on_cube(formulas.gaussian_peak, dim, 6.0)


def twenty_five_peaks() -> Problem:
    """Five by five peaks on the unit square, negated so that they are minima (Tsutsui, eq. 17).

    Peak (i, j) is near (0.2 i - 0.1, 0.2 j - 0.1). The highest, (1, 1), has height 1 and is sharp.
    The third row and column are broad, so (3, 3), of height 0.67, is the most robust.
    """
    box = Box(np.zeros(2), np.ones(2))
    return Problem(_depth, box, name="twenty_five_peaks", optimum=np.full(2, 0.1), minimum=-1.0)


def _depth(x: ArrayLike) -> Array:
    x = as_vector("twenty_five_peaks", x, 2)
    wave = jnp.sin(5 * math.pi * x)
    wave = jnp.where((x > 0.4) & (x <= 0.6), wave, wave**6)
    return -jnp.prod(jnp.exp(-jnp.abs(x - 0.1) / 2) * wave)
