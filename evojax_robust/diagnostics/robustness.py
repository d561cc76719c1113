"""What errors in a solution do to its fitness (Tsutsui, §3): the landscape that `Perturb` sees."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces.layout import Layout, PyTree


def effective_fitness(
    objective: Callable[[Any], Any], x: PyTree, sigma: PyTree, samples: int = 4096
) -> Array:
    """The mean of `objective(x + Δ)` for a normal Δ (eq. 9), by quasi-Monte Carlo.

    Args:
        objective: A deterministic function or `Problem`. It may be called outside its bounds.
        x: One solution.
        sigma: The standard deviation of Δ: a number, a vector or a pytree, with 0 for an exact
            coordinate.
        samples: The number of draws of Δ, rounded up to a power of two. Every call uses the same.
    """
    from scipy.stats import norm, qmc

    checks.non_negative("sigma", sigma)
    layout, power = Layout.of(x), math.ceil(math.log2(checks.count("samples", samples, 2)))
    if layout.size <= qmc.Sobol.MAXDIM:
        half = norm.ppf(qmc.Sobol(layout.size, seed=0).random_base2(power - 1) + 2.0**-31)
    else:
        half = np.random.default_rng(0).standard_normal((2 ** (power - 1), layout.size))
    errors = jnp.asarray(np.concatenate([half, -half]), layout.dtype)
    spread = jnp.asarray(layout.spread("sigma", sigma, 0.0), layout.dtype)
    points = jnp.asarray(layout.flatten(x))[None] + spread[None] * errors
    return jnp.mean(jax.vmap(lambda point: objective(layout.unflatten(point)))(points))


def reduction_factor(half_width: ArrayLike, sigma: ArrayLike, offset: ArrayLike = 0.0) -> Array:
    """The share of a box-shaped peak's height that remains under normal errors (Tsutsui, eq. 15).

    >>> round(float(reduction_factor([1 / 32, 1 / 32], 0.052)), 3)
    0.204

    Args:
        half_width: Half the peak's width, for each coordinate.
        sigma: The errors' standard deviation, or one for each coordinate; 0 is allowed.
        offset: The position relative to the peak's centre. The result times the peak's height is
            the effective fitness there (eq. 14).
    """
    checks.positive("half_width", half_width)
    checks.non_negative("sigma", sigma)
    checks.values("offset", offset, np.isfinite, "finite")
    width, sigma, offset = _by_coordinate(half_width=half_width, sigma=sigma, offset=offset)
    unit = math.sqrt(2) * jnp.where(sigma > 0, sigma, 1)
    blurred = (erf((offset + width) / unit) - erf((offset - width) / unit)) / 2
    return jnp.prod(jnp.where(sigma > 0, blurred, (jnp.abs(offset) <= width).astype(width.dtype)))


def sigma_for_reduction(half_width: ArrayLike, factor: ArrayLike) -> Array:
    """For each coordinate, the standard deviation that lowers a peak to `factor` of its height.

    This inverts `reduction_factor`, sharing the reduction equally among the coordinates.
    """
    checks.positive("half_width", half_width)
    checks.single("factor", factor)
    checks.values("factor", factor, lambda f: (f > 0) & (f <= 1), "a share in (0, 1]")
    (width,) = _by_coordinate(half_width=half_width)
    each = jnp.asarray(factor).astype(width.dtype) ** (1 / len(width))
    return width / (math.sqrt(2) * erfinv(each))


def _by_coordinate(**arguments: ArrayLike) -> list[Array]:
    arrays = [jnp.atleast_1d(jnp.asarray(value, float)) for value in arguments.values()]
    if len({a.shape for a in arrays} - {(1,)}) > 1 or any(a.ndim > 1 for a in arrays):
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(arguments, arrays, strict=True))
        raise ValueError(f"Give one number, or one for each coordinate; the shapes are {shapes}.")
    return list(jnp.broadcast_arrays(*arrays))
