"""Three fingers hold an upright cylinder (Matsumura 2002, §4.4). Units are SI."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

RADIUS, HEIGHT, FRICTION, WEIGHT = 0.04, 0.12, 0.3, 0.8 * 9.8
MOST_FORCE, STIFFNESS = 15.0, (10.0, 1000.0)

#: The displacement that every contact must bear without slipping (eq. 4.23).
LEAST_DISPLACEMENT = 1e-4


class Grip(NamedTuple):
    """The fingers, one to a row, about the centre of mass."""

    contacts: Array  # ρ, [3, 3]
    normals: Array  # n, into the cylinder
    forces: Array  # f
    stiffness: Array  # k_p, [3]


def grasp() -> Problem:
    """Place three fingers, and choose how they squeeze, so that the grasp best resists slipping.

    The twelve genes are the contacts' angles and heights, the internal forces between each pair of
    fingers, and their stiffnesses. The value is minus the displacement, in mm, at which the first
    finger slips (eq. 4.25). There are 6 equalities and 21 inequalities, so it needs `Constrained`.
    """
    lower = np.repeat([-math.pi, -HEIGHT / 2, 0, STIFFNESS[0]], 3)
    upper = np.repeat([math.pi, HEIGHT / 2, MOST_FORCE, STIFFNESS[1]], 3)
    box = Box(lower, upper)
    return Problem(_value, box, name="grasp", inequality=_limits, equality=_balance)


def grip(x: ArrayLike) -> Grip:
    """The forces are the smallest that carry the weight, plus the internal ones."""
    angle, height, squeeze, stiffness = as_vector("grasp", x, 12).reshape(4, 3)
    normals = -jnp.stack([jnp.cos(angle), jnp.sin(angle), jnp.zeros_like(angle)], axis=1)
    contacts = (-RADIUS * normals).at[:, 2].set(height)

    # The smallest forces are a rigid motion's velocities: an equal share, plus a turn about the
    # contacts' centre that cancels the share's moment.
    centre, lift = jnp.mean(contacts, axis=0), jnp.array([0, 0, WEIGHT], angle.dtype)
    arms = contacts - centre[None]
    inertia = jnp.sum(arms**2) * jnp.eye(3, dtype=arms.dtype) - jnp.sum(
        arms[:, :, None] * arms[:, None], axis=0
    )
    adjugate = jnp.cross(jnp.roll(inertia, -1, axis=0), jnp.roll(inertia, -2, axis=0))
    turn = jnp.sum(adjugate * jnp.cross(lift, centre)[None], axis=1) / jnp.sum(
        inertia[0] * adjugate[0]
    )
    carrying = lift[None] / 3 + jnp.cross(turn[None], arms)

    edges = jnp.roll(contacts, -1, axis=0) - contacts
    pushes = squeeze[:, None] * edges / jnp.linalg.norm(edges, axis=1, keepdims=True)
    return Grip(contacts, normals, carrying + pushes - jnp.roll(pushes, 1, axis=0), stiffness)


def _local_forces(hand: Grip) -> tuple[Array, Array, Array]:
    """Each finger's force along the rim, along the axis, and into the surface."""
    along_rim = jnp.cross(hand.normals, hand.forces)[:, 2]
    return along_rim, hand.forces[:, 2], jnp.sum(hand.normals * hand.forces, axis=1)


def _grip_margin(hand: Grip) -> Array:
    """How much more sideways force each contact would bear (eq. 4.13)."""
    along_rim, along_axis, normal = _local_forces(hand)
    return FRICTION * normal - jnp.hypot(along_rim, along_axis)


def _displacements(hand: Grip) -> Array:
    return _grip_margin(hand) / (hand.stiffness * (1 + FRICTION))  # eq. 4.24


def _value(x: ArrayLike) -> Array:
    return -1000 * jnp.min(_displacements(grip(x)))


def _balance(x: ArrayLike) -> Array:
    """Eq. 4.7 and 4.8, in units of the weight and the radius."""
    hand = grip(x)
    force = jnp.sum(hand.forces, axis=0).at[2].add(-WEIGHT)
    moment = jnp.sum(jnp.cross(hand.contacts, hand.forces), axis=0)
    return jnp.concatenate([force, moment / RADIUS]) / WEIGHT


def _limits(x: ArrayLike) -> Array:
    """Twelve limits on the forces, then friction, contact stability and Liapunov's conditions."""
    hand = grip(x)
    along_rim, along_axis, normal = _local_forces(hand)
    sizes = jnp.concatenate([jnp.abs(along_rim), jnp.abs(along_axis), normal])
    forces = jnp.concatenate([sizes - MOST_FORCE, -normal, -_grip_margin(hand)]) / MOST_FORCE
    slipping = 1000 * (LEAST_DISPLACEMENT - _displacements(hand))

    # Eq. 4.14 to 4.17. Against a small turn, a fingertip's spring acts as a further force k ρ.
    arms = hand.contacts / RADIUS
    pulls = (hand.forces + hand.stiffness[:, None] * hand.contacts) / MOST_FORCE
    arm_pairs, pull_pairs = (jnp.cross(a, jnp.roll(a, -1, axis=0)) for a in (arms, pulls))
    first, second = jnp.sum(arms * pulls), jnp.sum(arm_pairs * pull_pairs)
    third = jnp.sum(arms[2] * arm_pairs[0]) * jnp.sum(pulls[2] * pull_pairs[0])
    stability = jnp.stack([first, first**2 + second, first * second - third])
    return jnp.concatenate([forces, slipping, -stability])
