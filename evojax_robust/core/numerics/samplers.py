"""One random word to one variate, in float32, by short approximations that vectorise.

Callers widen the result last. The coefficients are minimax fits of the relative error.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from evojax_robust.core.numerics.backends import by_backend
from evojax_robust.core.numerics.kernels import elementwise, high_product
from evojax_robust.core.numerics.random import Random

_NORMAL_NUMERATOR = 1.25331116, 1.61096579, 0.446909604, 0.0243391721, 0.000118144161
_NORMAL_DENOMINATOR = 1.0, 1.78523218, 0.821907579, 0.0954331938, 0.00182661601
_LOG1P = 1.00000098, -0.500011132, 0.33314506, -0.249097276, 0.204963657, -0.186680449, 0.118962118
_COTANGENT = 0.636621458, 0.112938264, 0.0275310627, 0.00497845999, 0.00332682201
_SIGN = np.uint32(1 << 31)
_BELOW_ONE = 1 - 2.0**-24


def uniform(word: Array) -> Array:
    """Uniform on the open interval (0, 1), from the top 23 bits."""
    return (_to_float(word >> np.uint32(9)) + 0.5) * 2.0**-23


def decide(u: Array, probabilities: Array) -> tuple[list[Array], Array]:
    """Independent events of these probabilities from the uniform `u`, and a uniform left over.

    After each event `u` becomes its place within its side of the threshold, so one word serves all.
    """
    sides = (1 / jnp.maximum(side, 2.0**-24) for side in (probabilities, 1 - probabilities))
    events = []
    for probability, below, above in zip(probabilities, *sides, strict=True):
        events.append(u < probability)
        u = jnp.where(events[-1], u * below, (u - probability) * above)
        u = jnp.where(u < _BELOW_ONE, u, _BELOW_ONE)
    return events, u


def integer(word: Array, size: ArrayLike) -> Array:
    """Uniform on 0, ..., size - 1, as int32, with a bias below size / 2**32."""
    return high_product(word, jnp.asarray(size).astype(jnp.uint32)).astype(jnp.int32)


def normal(word: Array) -> Array:
    """Standard normal, by the inverse distribution function. The tails reach 6.3."""
    log_tail = -by_backend(_tail_probability(word), cpu=_log, accelerator=jnp.log)
    ratio = _polynomial(_NORMAL_NUMERATOR, log_tail) / _polynomial(_NORMAL_DENOMINATOR, log_tail)
    return _with_sign(word, log_tail * ratio)


def mirrored_normal(random: Random, purpose: int | Array, shape: tuple[int, int]) -> Array:
    """Standard normal rows of this shape, followed by their negatives."""

    def stacked() -> Array:
        z = elementwise(normal, *random.words(purpose, shape))
        return jnp.concatenate([z, -z])

    def drawn_twice() -> Array:
        z = normal(random.words_twice(purpose, shape))
        return jnp.where(lax.broadcasted_iota(jnp.int32, z.shape, 0) < shape[0], z, -z)

    return by_backend(cpu=stacked, accelerator=drawn_twice)


def cauchy(word: Array) -> Array:
    """Standard Cauchy, as ±cot(πp/2) for a tail probability p. The tails reach 2.7e9."""
    return _with_sign(word, _cotangent(_tail_probability(word)))


def cauchy_above(word: Array, limit: Array) -> Array:
    """Standard Cauchy given that it exceeds `limit`: what drawing again and again would give."""
    p = uniform(word) * (1 - 2 / math.pi * jnp.arctan(limit))  # twice the upper tail
    magnitude = _cotangent(jnp.minimum(p, 2 - p))
    return jnp.where(p < 1, magnitude, -magnitude)


def wide_exp(x: Array, dtype: DTypeLike) -> Array:
    """exp of a float32, at float32's cost and precision but with the range of `dtype`."""
    if np.dtype(dtype) == np.float32:
        return elementwise(jnp.exp, x)
    return elementwise(lambda x: jnp.exp(x / 16), x).astype(dtype) ** 16


def power(base: Array, exponent: Array) -> Array:
    """Of float32 with `base` from 0 to +inf, to within 1e-6. The result is at least 1e-30."""
    logarithm = by_backend(jnp.clip(base, 1e-37, 1e37), cpu=_log, accelerator=jnp.log)
    return jnp.exp(jnp.maximum(exponent * logarithm, -69))


def _cotangent(p: Array) -> Array:
    """cot(πp/2) for p in (0, 1]."""
    return (1 - p * p) * _polynomial(_COTANGENT, p * p) / p


def _log(x: Array) -> Array:
    """The logarithm of a positive, normal float32: `jnp.log` less its special cases.

    It is for a CPU: a GPU's compiler is loath to fuse anything with a reinterpretation of bits.
    """
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    rest = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return exponent.astype(jnp.float32) * math.log(2) + rest * _polynomial(_LOG1P, rest)


def _to_float(bits: Array) -> Array:
    # Through int32, for which there is a vector conversion.
    return bits.astype(jnp.int32).astype(jnp.float32)


def _tail_probability(word: Array) -> Array:
    """P(|X| > |x|) from the low 31 bits. Small values, the tails, keep all their bits."""
    return (_to_float(word & ~_SIGN) + 0.5) * 2.0**-31


def _with_sign(word: Array, magnitude: Array) -> Array:
    return lax.select(word.astype(jnp.int32) < 0, -magnitude, magnitude)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
