"""Balancing an inverted pendulum with little travel (Masutomi 2015, §4.10 and appendix B)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

_CART, _BOB, _LENGTH, _GRAVITY = 2.0, 0.4, 0.5, 9.8  # kg, kg, m, m/s²
_FORCE, _FIRST_ANGLE = 10.0, 0.36  # N, rad
_STEP, _STEPS = 0.01, 400  # s; 4 s in all

Four = tuple[Array, ...]  # position, angle, speed and angular speed; or their rates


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

    # The state is four scalars, not a vector, so that under `vmap` the loops run over members.
    def step(carry: tuple[Four, Array, Array], shake: Four) -> tuple[Any, None]:
        state, distance, angle = carry
        force = _FORCE * jnp.sign(sum(gain[i] * state[i] for i in range(4)))

        def rates(state: Four) -> Four:
            return tuple(rate + shake[i] for i, rate in enumerate(_motion(state, force)))

        def after(*terms: tuple[float, Four]) -> Four:
            return tuple(state[i] + _STEP * sum(w * k[i] for w, k in terms) for i in range(4))

        first = rates(state)  # Kutta's third-order rule
        second = rates(after((1 / 2, first)))
        third = rates(after((-1, first), (2, second)))
        state = after((1 / 6, first), (4 / 6, second), (1 / 6, third))
        return (
            state,
            jnp.maximum(distance, abs(state[0])),
            jnp.maximum(angle, abs(state[1])),
        ), None

    start = tuple((_STEP * noise[0]).at[1].add(_FIRST_ANGLE))
    (_, distance, angle), _ = lax.scan(
        step, (start, abs(start[0]), abs(start[1])), tuple(noise[1:].T)
    )
    upright = angle < math.pi / 2
    return jnp.where(upright, distance, np.inf), upright


def _motion(state: Four, force: Array) -> Four:
    """Eq. B.2, with its misprint corrected: a push on the cart turns the pendulum the other way."""
    _, angle, speed, spin = state
    sine, cosine = _sine_and_cosine(jnp.clip(angle, -math.pi / 2, math.pi / 2))  # fallen beyond
    pull = _BOB * _LENGTH * spin**2 * sine
    push = (force + pull - _BOB * _GRAVITY * sine * cosine) / (_CART + _BOB * sine**2)
    return speed, spin, push, (_GRAVITY * sine - push * cosine) / _LENGTH


def _sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """By Taylor series, to 1e-9 up to a right angle. Unlike `jnp.sin` they vectorise on CPU."""
    sine = cosine = jnp.ones_like(angle)
    for k in range(14, 0, -2):
        sine, cosine = (
            1 - sine * angle**2 * (1 / (k * (k + 1))),
            1 - cosine * angle**2 * (1 / (k * (k - 1))),
        )
    return angle * sine, cosine
