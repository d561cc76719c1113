"""The ZDT and DTLZ problems, which have several objectives and known Pareto fronts."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.numerics.simplex import directions
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

_ZDT_POINTS, _DTLZ_POINTS = 500, 1000


def zdt(number: int, dim: int | None = None) -> Problem:
    """A problem with two objectives, from Zitzler, Deb and Thiele 2000.

    Args:
        number: 1, 2, 3, 4 or 6.
        dim: The number of variables. By default it is 30, or 10 for ZDT4 and ZDT6.
    """
    if (number := checks.count("number", number)) not in (1, 2, 3, 4, 6):
        raise ValueError(f"number must be 1, 2, 3, 4 or 6 (ZDT5 is not included), got {number}.")
    dim = checks.count("dim", (30 if number < 4 else 10) if dim is None else dim, 2)
    memory.require(2 * 8 * dim, f"zdt with dim={dim:,}", "Lower dim.", memory.on_host)
    lower, upper = np.zeros(dim), np.ones(dim)
    if number == 4:
        lower[1:], upper[1:] = -5, 5
    fn = functools.partial(_zdt, number, dim)
    front = _zdt_front(number)
    return Problem(fn, Box(lower, upper), name=f"zdt{number}", minimum=front, objectives=2)


def dtlz(number: int, objectives: int = 3, dim: int | None = None) -> Problem:
    """A problem with any number of objectives, from Deb, Thiele, Laumanns and Zitzler 2005.

    Args:
        number: From 1 to 7. With more than 3 objectives, DTLZ5 and DTLZ6 have no `minimum`.
        objectives: The number of objectives, at least 2.
        dim: The number of variables, each in [0, 1]. The first `objectives - 1` choose a place on
            the front. By default 10 more set the distance from it, or 5 for DTLZ1 and 20 for DTLZ7.
    """
    if (number := checks.count("number", number)) > 7:
        raise ValueError(f"number must be from 1 to 7, got {number}.")
    objectives = checks.count("objectives", objectives, 2)
    usual = objectives - 1 + {1: 5, 7: 20}.get(number, 10)
    dim = checks.count("dim", usual if dim is None else dim, objectives)
    subject = f"dtlz with objectives={objectives:,} and dim={dim:,}"
    memory.require(16 * dim + 64 * objectives**2, subject, "Lower them.", memory.on_host)
    return Problem(
        functools.partial(_dtlz, number, objectives, dim),
        Box(np.zeros(dim), np.ones(dim)),
        name=f"dtlz{number}",
        minimum=_dtlz_front(number, objectives),
        objectives=objectives,
    )


def _zdt(number: int, dim: int, x: ArrayLike) -> Array:
    x = as_vector(f"zdt{number}", x, dim)
    first, rest = x[0], x[1:]
    if number == 4:
        # 20 sin² 2πx is 10 - 10 cos 4πx, without the cancellation near the front.
        g = 1 + jnp.sum(rest**2 + 20 * jnp.sin(2 * math.pi * rest) ** 2)
    elif number == 6:
        first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * math.pi * first) ** 6
        g = 1 + 9 * jnp.mean(rest) ** 0.25
    else:
        g = 1 + 9 * jnp.mean(rest)
    second = g - (first**2 / g if number in (2, 6) else jnp.sqrt(first * g))
    if number == 3:
        second -= first * jnp.sin(10 * math.pi * first)
    return jnp.stack([first, second])


def _zdt_front(number: int) -> np.ndarray:
    """Points at equal distances along the non-dominated parts of the curve g = 1."""
    lowest = 0.0
    if number == 6:
        angle = math.atan(9 * math.pi)
        lowest = 1 - math.exp(-4 * angle / (6 * math.pi)) * math.sin(angle) ** 6
    first = lowest + (1 - lowest) * np.linspace(0, 1, 100 * _ZDT_POINTS) ** 2
    second = 1 - first ** (2 if number in (2, 6) else 0.5)
    if number == 3:
        second -= first * np.sin(10 * np.pi * first)
    steps = np.hypot(np.gradient(first), np.gradient(second))
    kept = np.flatnonzero(second == np.minimum.accumulate(second))
    along = np.cumsum(steps[kept])
    chosen = kept[np.searchsorted(along, np.linspace(along[0], along[-1], _ZDT_POINTS))]
    return np.column_stack([first[chosen], second[chosen]])


def _dtlz(number: int, objectives: int, dim: int, x: ArrayLike) -> Array:
    x = as_vector(f"dtlz{number}", x, dim)
    place, rest = x[: objectives - 1], x[objectives - 1 :]
    if number == 7:
        ripples = jnp.sum(place * (1 + jnp.sin(3 * math.pi * place)))
        return jnp.append(place, objectives * (2 + 9 * jnp.mean(rest)) - ripples)
    off = rest - 0.5
    if number in (1, 3):
        # 2 sin² 10πx is 1 - cos 20πx, without the cancellation near the front.
        g = 100 * jnp.sum(off**2 + 2 * jnp.sin(10 * math.pi * off) ** 2)
    else:
        g = jnp.sum(rest**0.1 if number == 6 else off**2)
    if number == 1:
        return (1 + g) / 2 * _products(place, 1 - place)
    if number == 4:
        place = place**100
    elif number in (5, 6):
        place = jnp.concatenate([place[:1], (0.5 + g * place[1:]) / (1 + g)])
    # The cosine is written as a sine, so that it is exactly 0 on the bound.
    return (1 + g) * _products(jnp.sin(math.pi / 2 * (1 - place)), jnp.sin(math.pi / 2 * place))


def _products(a: Array, b: Array) -> Array:
    """With n entries in each: a₁ ⋯ aₙ, a₁ ⋯ aₙ₋₁ bₙ, ..., a₁ b₂, b₁."""
    one = jnp.ones(1, a.dtype)
    return (jnp.concatenate([one, jnp.cumprod(a)]) * jnp.concatenate([b, one]))[::-1]


def _dtlz_front(number: int, objectives: int) -> np.ndarray | None:
    if number == 7:
        return _dtlz7_front(objectives)
    if number in (5, 6) and objectives > 3:
        return None  # the front is more than the intended curve
    if number in (5, 6) and objectives == 3:
        rays = directions(2, _DTLZ_POINTS)[:, [0, 0, 1]] * [0.5**0.5, 0.5**0.5, 1]
    else:
        rays = directions(objectives, _DTLZ_POINTS)
    return rays / (2 if number == 1 else np.linalg.norm(rays, axis=1, keepdims=True))


def _dtlz7_front(objectives: int) -> np.ndarray:
    """On the front, x (1 + sin 3πx) is higher in each place x than at any smaller x."""
    peak, resumed, end = 0.2514118360, 0.6316265308, 0.8594008566
    # Multiples of the powers of a generalised golden ratio fill the unit cube evenly.
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / objectives)
    unit = np.outer(np.arange(_DTLZ_POINTS), ratio ** -np.arange(1.0, objectives)) % 1
    unit[-1] = 1
    place = unit * (peak + end - resumed)
    place += (place > peak) * (resumed - peak)
    ripples = np.sum(place * (1 + np.sin(3 * np.pi * place)), axis=1)
    return np.column_stack([place, 2 * objectives - ripples])
