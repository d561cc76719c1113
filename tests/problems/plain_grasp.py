"""The grasp's constraints in NumPy, from mechanics and not from the package's formulas."""

import numpy as np

RADIUS, FRICTION, WEIGHT, MOST_FORCE = 0.04, 0.3, 0.8 * 9.8, 15.0


def skew(v):
    return np.cross(np.eye(3), v)


def check(x):
    """Whether each condition holds, and the displacement in mm at which a finger slips."""
    angle, height, squeeze, stiffness = np.reshape(x, (4, 3))
    contacts = np.c_[RADIUS * np.cos(angle), RADIUS * np.sin(angle), height]
    normals = -np.c_[np.cos(angle), np.sin(angle), np.zeros(3)]
    matrix = np.hstack([np.vstack([np.eye(3), skew(c) / RADIUS]) for c in contacts])
    load = np.array([0, 0, WEIGHT, 0, 0, 0])
    forces = np.linalg.lstsq(matrix, load)[0].reshape(3, 3)
    for i, j in (0, 1), (1, 2), (2, 0):
        push = squeeze[i] * (contacts[j] - contacts[i]) / np.linalg.norm(contacts[j] - contacts[i])
        forces[i] += push
        forces[j] -= push

    normal = np.sum(forces * normals, axis=1)
    sideways = forces - normal[:, None] * normals
    slip = 1000 * (FRICTION * normal - np.linalg.norm(sideways, axis=1)) / (stiffness * 1.3)
    # The restoring moment for each radian of a small turn, from the forces and from the springs.
    turning = -sum(
        skew(f) @ skew(c) + k * skew(c) @ skew(c)
        for c, f, k in zip(contacts, forces, stiffness, strict=True)
    )
    rounding = 1e-9
    holds = {
        "balance": np.allclose(matrix @ forces.ravel(), load, atol=1e-6),
        "pushes": np.all(normal > 0),
        "limits": np.abs(np.c_[normal, sideways]).max() <= MOST_FORCE + rounding,
        "contact": slip.min() >= 0.1 - rounding,
        "stable": np.linalg.eigvalsh(turning + turning.T).min() >= -rounding,
    }
    return holds, slip.min()
