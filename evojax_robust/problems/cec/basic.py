"""The basic functions of CEC 2015 that are not classic ones. Each is 0 at the origin.

None calls `sin`, `cos`, `pow` or `mod` on a vector: in float64 on a CPU those are not vectorised.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.problems.formulas import schwefel_at_origin, sin_pi_squared


def cigar(z: Array) -> Array:
    return jnp.sum(np.where(np.arange(z.size), 1e6, 1).astype(z.dtype) * z**2)


def schwefel(z: Array) -> Array:
    return schwefel_at_origin(z, 420.9687462275036)  # the organisers' peak, 1e-7 off the true one


def weierstrass(z: Array) -> Array:
    """Σᵢ Σ_{j ≤ 20} 2 sin²(3ʲ π zᵢ) / 2ʲ, by the triple-angle formula.

    A tripling can multiply the rounding error by 9, so every seventh term starts afresh. The
    error then stays below 1e-11 a coordinate in float64, and nothing overflows in float32.
    """
    total = jnp.zeros_like(z)
    for first in (0, 7, 14):
        term = sin_pi_squared(3.0**first * z)
        for j in range(first, first + 7):
            total += 2 * 0.5**j * term
            term *= (3 - 4 * term) ** 2
    return jnp.sum(total)


def griewank_rosenbrock(z: Array) -> Array:
    r = 100 * (jnp.roll(z, -1) - z * (2 + z)) ** 2 + z**2
    return jnp.sum(r**2 / 4000 + 2 * sin_pi_squared(r / math.tau))


def schaffer_6(z: Array) -> Array:
    q = z**2 + jnp.roll(z, -1) ** 2
    damping = q / 1000
    ripple = sin_pi_squared(jnp.sqrt(q) / math.pi)
    return jnp.sum((ripple + damping * (1 + damping / 2)) / (1 + damping) ** 2)


def happy_cat(z: Array) -> Array:
    squares, total = jnp.sum(z**2), jnp.sum(z)
    return jnp.sqrt(jnp.sqrt(jnp.abs(squares - 2 * total))) + squares / (2 * z.size)


def hgbat(z: Array) -> Array:
    squares, total = jnp.sum(z**2), jnp.sum(z)
    product = (squares - total) * (squares - 3 * total + 2 * z.size)
    return jnp.sqrt(jnp.abs(product)) + squares / (2 * z.size)


def katsuura(z: Array) -> Array:
    n = z.size
    total = distance = jnp.abs(z - jnp.round(2 * z) / 2)
    for j in range(2, 33):  # the distance to the nearest multiple of 2⁻ʲ, exactly
        mirrored = 0.5**j - distance
        distance = jnp.where(mirrored < distance, mirrored, distance)
        total += distance
    factors = 1 + np.arange(1, n + 1).astype(z.dtype) * total
    run = int(math.log(jnp.finfo(z.dtype).max) / math.log(1 + n))  # so many cannot overflow
    logarithm = sum(jnp.log(jnp.prod(factors[i : i + run])) for i in range(0, n, run))
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * logarithm)
