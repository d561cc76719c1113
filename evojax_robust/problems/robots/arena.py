"""A Khepera robot among obstacles, as an environment in the style of gymnax. Lengths are in mm."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.kernels import materialize
from evojax_robust.core.numerics.random import Random, philox

SIDE = 800.0
START, LIGHT, GOAL_RADIUS = (120.0, 120.0), (680.0, 680.0), 60.0
OBSTACLES = (400.0, 400.0, 100.0), (200.0, 560.0, 60.0), (600.0, 260.0, 60.0)  # x, y, radius
RADIUS, AXLE, REACH = 27.5, 53.0, 100.0

#: The directions of the eight range sensors, and of the two light sensors, from straight ahead.
RAYS = np.radians([90, 45, 10, -10, -45, -90, -170, 170])
EYES = np.radians([45, -45])

#: How far a wheel rolls in a step for each unit of its motor command.
_STRIDE = 0.6


class Pose(NamedTuple):
    """Where the robot is, and when."""

    x: Array
    y: Array
    heading: Array
    time: Array


@dataclasses.dataclass(frozen=True)
class Arena:
    """Reaching the light at step t earns `steps` - t. If `guided`, ending near it earns < 1."""

    steps: int
    sensor_noise: float
    motor_noise: float
    guided: bool

    def reset(self, key: Array, _: None) -> tuple[Array, Pose]:
        """At the start, facing any way."""
        x, y, time = (jnp.asarray(value, np.float32) for value in (*START, 0))
        pose = Pose(x, y, jax.random.uniform(key, (), np.float32, -math.pi, math.pi), time)
        return sense(pose) + self.sensor_noise * self._noise(key)[:10], pose

    def step(self, key: Array, pose: Pose, action: Array, _: None) -> tuple[Any, ...]:
        """Drive the left and the right wheel by `action`, each in [0, 1]."""
        noise = self._noise(key)
        left, right = _STRIDE * (18 * action - 10 + self.motor_noise * noise[10:])  # eq. 5.7
        pose = drive(pose, left, right)
        away = jnp.hypot(pose.x - LIGHT[0], pose.y - LIGHT[1])
        arrived, nearness = away < GOAL_RADIUS, 1 - away / (math.sqrt(2) * SIDE)
        consolation = jnp.where((pose.time == self.steps) & self.guided, nearness, 0)
        reward = jnp.where(arrived, self.steps - pose.time, consolation)
        return sense(pose) + self.sensor_noise * noise[:10], pose, reward, arrived, None

    def _noise(self, key: Array) -> Array:
        block, one = jnp.arange(3, dtype=jnp.uint32), jnp.uint32(1)
        words = jnp.concatenate(philox(Random.from_key(key).key, (block, one, one, one)))
        return samplers.normal(words).astype(np.float32)


def drive(pose: Pose, left: Array, right: Array) -> Pose:
    """The pose after the wheels roll so far. A robot that would hit something only turns."""
    turn, forward = (right - left) / AXLE, (left + right) / 2
    chord = forward * (1 - turn**2 / 24)  # of the arc; the turn is small
    x = pose.x + chord * jnp.cos(pose.heading + turn / 2)
    y = pose.y + chord * jnp.sin(pose.heading + turn / 2)
    free = (jnp.minimum(x, y) >= RADIUS) & (jnp.maximum(x, y) <= SIDE - RADIUS)
    for at_x, at_y, radius in OBSTACLES:
        free &= (x - at_x) ** 2 + (y - at_y) ** 2 >= (radius + RADIUS) ** 2
    return Pose(
        jnp.where(free, x, pose.x), jnp.where(free, y, pose.y), pose.heading + turn, pose.time + 1
    )


def sense(pose: Pose) -> Array:
    """Ten readings in [0, 1]: how near the first thing along each ray is, then the light."""
    cosine, sine = jnp.cos(pose.heading), jnp.sin(pose.heading)

    def directions(angles: np.ndarray) -> tuple[Array, Array]:
        ahead, aside = (f(angles).astype(cosine.dtype) for f in (np.cos, np.sin))
        return cosine * ahead - sine * aside, sine * ahead + cosine * aside

    dx, dy = directions(RAYS)
    distance = jnp.minimum(
        jnp.where(dx > 0, SIDE - pose.x, pose.x) / jnp.abs(dx),
        jnp.where(dy > 0, SIDE - pose.y, pose.y) / jnp.abs(dy),
    )
    for at_x, at_y, radius in OBSTACLES:
        to_x, to_y = at_x - pose.x, at_y - pose.y
        along, across = to_x * dx + to_y * dy, to_x * dy - to_y * dx
        entry = along - jnp.sqrt(jnp.maximum(radius**2 - across**2, 0))
        hit = (along > 0) & (jnp.abs(across) < radius)
        distance = jnp.where(hit, jnp.minimum(distance, entry), distance)
    ranges = jnp.clip(1 - (distance - RADIUS) / REACH, 0, 1)

    # The lamp hangs above the obstacles. It is half as bright across the arena as beneath it.
    (dx, dy), to_x, to_y = directions(EYES), LIGHT[0] - pose.x, LIGHT[1] - pose.y
    away = jnp.sqrt(to_x**2 + to_y**2)
    light = jnp.maximum(to_x * dx + to_y * dy, 0) / (away * (1 + away / SIDE))
    return jnp.concatenate([materialize(ranges), materialize(light)])
