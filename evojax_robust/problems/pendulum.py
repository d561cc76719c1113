"""Balancing an inverted pendulum with little travel (Masutomi 2015, §4.10 and appendix B)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core import samplers
from evojax_robust.core.bounds import Box
from evojax_robust.core.random import Random
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

_CART, _BOB, _LENGTH, _GRAVITY = 2.0, 0.4, 0.5, 9.8  # kg, kg, m, m/s²
_FORCE, _FIRST_ANGLE = 10.0, 0.36  # N, rad
_STEP, _STEPS = 0.01, 400  # s; 4 s in all


def pendulum() -> Problem:
    """A cart pushed by ±10 N, by the sign of a linear feedback, must hold up a shaken pendulum.

    It returns `(value, feasible)`: the cart's farthest distance from its start in metres, and
    whether the pendulum stayed above the horizontal for 4 s. `pendulum_gain` turns a solution into
    the feedback's gains. The box is the cube around the simplex in which all four are positive.
    """
    box = Box(np.zeros(3), np.full(3, math.sqrt(0.5)))
    return Problem(_episode, box, stochastic=True, name="pendulum")


def pendulum_gain(x: ArrayLike) -> Array:
    """The gains K on position, angle, speed and angular speed, which sum to 1 (eq. B.7)."""
    x = as_vector("pendulum", x, 3)
    last = (math.sqrt(2) * jnp.sum(x) - 1) / 2
    return jnp.append(math.sqrt(2) * x - last, last)


def _episode(x: ArrayLike, key: Array) -> tuple[Array, Array]:
    gain = pendulum_gain(x)
    words = Random.from_key(key).words(0, (1 + _STEPS, 4))[0]
    noise = samplers.normal(words).astype(gain.dtype)

    def step(carry: tuple[Array, Array], shake: Array) -> tuple[tuple[Array, Array], None]:
        state, farthest = carry
        force = _FORCE * jnp.sign(jnp.sum(gain * state))
        first = _motion(state, force) + shake  # Kutta's third-order rule
        second = _motion(state + _STEP / 2 * first, force) + shake
        third = _motion(state + _STEP * (2 * second - first), force) + shake
        state += _STEP / 6 * (first + 4 * second + third)
        return (state, jnp.maximum(farthest, jnp.abs(state[:2]))), None

    start = (_STEP * noise[0]).at[1].add(_FIRST_ANGLE)
    (_, (distance, angle)), _ = lax.scan(step, (start, jnp.abs(start[:2])), noise[1:])
    return distance, angle < math.pi / 2


def _motion(state: Array, force: Array) -> Array:
    """Eq. B.2, but for its misprint: a push on the cart turns the pendulum the other way."""
    _, angle, speed, spin = state
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    pull = _BOB * _LENGTH * spin**2 * sine
    acceleration = (force + pull - _BOB * _GRAVITY * sine * cosine) / (_CART + _BOB * sine**2)
    return jnp.stack(
        [speed, spin, acceleration, (_GRAVITY * sine - acceleration * cosine) / _LENGTH]
    )
