"""The test functions of one vector, rearranged so that nothing cancels near the optimum.

As usually printed, Rastrigin and Ackley bottom out near 1e-15, where `10 - 10 cos` and the like
lose their last digit. These forms keep their relative precision all the way down.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

SCHWEFEL_OPTIMUM = 420.96874635998205  # where x sin √x peaks: tan √x = -√x / 2

_SIN_PI = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sin_pi_squared(x: Array) -> Array:
    """sin²(πx) to rounding error: zero at every integer and, unlike `jnp.sin`, vectorised."""
    r = x - jnp.round(x)
    series = jnp.full_like(r, _SIN_PI[-1])
    for coefficient in _SIN_PI[-2::-1]:
        series = series * (r * r) + coefficient
    return (r * series) ** 2


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def ellipsoid(x: Array) -> Array:
    return jnp.sum(np.logspace(0, 6, x.size).astype(x.dtype) * x**2)


def quartic(x: Array) -> Array:
    return jnp.sum(np.arange(1, x.size + 1).astype(x.dtype) * x**4)


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def schwefel_at_origin(d: Array, peak: float) -> Array:
    """Σ h(peak) - h(peak + d) for h(u) = u sin √|u|, folded back and penalised beyond ±500."""
    u = d + peak
    size = jnp.abs(u)
    inside = size <= 500
    v = jnp.where(inside, size, jnp.abs(500 * (jnp.floor(size / 500) + 1) - size))
    past = jnp.where(inside & (u > 0), d, v - peak)
    # sin √v = 1 - 2 sin² π(phase + turns), where `turns` is the way from √peak to √v.
    root = math.sqrt(peak)
    phase = math.remainder(root / math.tau - 0.25, 1)
    turns = past / (math.tau * (jnp.sqrt(v) + root))
    gap = 2 * peak * math.sin(math.pi * phase) ** 2  # peak - h(peak)
    drop = 2 * v * sin_pi_squared(phase + turns) - gap - past
    penalty = jnp.where(inside, 0, size - 500) ** 2 / (10000 * d.size)
    return jnp.sum(jnp.where(u > 0, jnp.abs(drop), 2 * (peak - gap) - drop) + penalty)


def schwefel_2_26(x: Array) -> Array:
    return schwefel_at_origin(x - SCHWEFEL_OPTIMUM, SCHWEFEL_OPTIMUM)


def rosenbrock_at_origin(d: Array) -> Array:
    """Rosenbrock's function of 1 + d."""
    return jnp.sum(100 * (d[1:] - d[:-1] * (2 + d[:-1])) ** 2 + d[:-1] ** 2)


def rosenbrock(x: Array) -> Array:
    return rosenbrock_at_origin(x - 1)


def step(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 20 * sin_pi_squared(x))


def ackley(x: Array) -> Array:
    radius, ripple = jnp.sqrt(jnp.mean(x**2)), jnp.mean(sin_pi_squared(x))
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)


def griewank(x: Array) -> Array:
    frequency = (0.5 / np.pi / np.sqrt(np.arange(1, x.size + 1))).astype(x.dtype)
    deficit = 2 * sin_pi_squared(x * frequency)  # 1 - cos
    while deficit.size > 1:  # 1 - (1 - a)(1 - b), pair by pair, gives 1 - Π cos
        a, b = jnp.split(jnp.pad(deficit, (0, deficit.size % 2)), 2)
        deficit = a + b - a * b
    return jnp.sum(x**2) / 4000 + deficit[0]


def gaussian_peak(x: Array) -> Array:
    return -3.1 * jnp.expm1(-jnp.sum(x**2) / 8)


def penalized_1(x: Array) -> Array:
    d = (x + 1) / 4  # y - 1
    ripple = 10 * sin_pi_squared(d)
    total = ripple[0] + jnp.sum(d[:-1] ** 2 * (1 + ripple[1:])) + d[-1] ** 2
    return math.pi / x.size * total + _penalty(x, 10)


def penalized_2(x: Array) -> Array:
    d = x - 1
    ripple = sin_pi_squared(3 * d)
    last = d[-1] ** 2 * (1 + sin_pi_squared(2 * d[-1]))
    return 0.1 * (ripple[0] + jnp.sum(d[:-1] ** 2 * (1 + ripple[1:])) + last) + _penalty(x, 5)


def _penalty(x: Array, edge: float) -> Array:
    return 100 * jnp.sum(jnp.maximum(jnp.abs(x) - edge, 0) ** 4)
