"""A search space on the host: its free coordinates, in units of their first step sizes."""

import jax
import numpy as np

from evojax_robust.core.spaces.lattice import Lattice
from evojax_robust.core.spaces.space import Space

#: Steps stay above the first and coordinates below the second, so that their powers stay finite.
_NEAREST, _FARTHEST = 1e-30, 1e30

_least_step = jax.jit(Lattice.least_step)


class Domain:
    """Converts between the coordinates of a `Space` and those that the search uses.

    Attributes:
        lower, upper: The box. Its centre is 0 or, where it is open, the starting point is.
        is_open, is_discrete: Which coordinates are.
    """

    def __init__(self, space: Space, x0: np.ndarray | None) -> None:
        space = jax.device_get(space)
        lower, upper, step = (np.asarray(a, float) for a in (space.lower, space.upper, space.step))
        self._layout, self._lattice, self._box = space.layout, space.lattice, (lower, upper)
        self._free = free = np.flatnonzero(lower < upper)
        self.size, self.is_open = len(free), np.asarray(space.is_open)[free]
        self._origin = np.where(space.is_open, 0 if x0 is None else x0, lower / 2 + upper / 2)
        self._unit = np.where(self.is_open, 2, 2.5) * step[free]
        with np.errstate(over="ignore"):
            self.lower, self.upper = np.clip(
                self.scaled(np.stack(self._box)), -_FARTHEST, _FARTHEST
            )
        self.is_discrete = np.zeros(self.size, bool)
        if space.lattice is not None:
            self.is_discrete = np.asarray(space.lattice.is_discrete)[free]

    def scaled(self, coordinates: np.ndarray) -> np.ndarray:
        """From coordinates of the space [..., n]."""
        return (coordinates[..., self._free] - self._origin[self._free]) / self._unit

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`, within the bounds."""
        whole = np.broadcast_to(self._origin, (*points.shape[:-1], len(self._origin))).copy()
        whole[..., self._free] += self._unit * points
        return np.clip(whole, *self._box).astype(self._layout.dtype)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """The points [rows, size] within the box, with integers and choices at their values."""
        points = np.clip(points, self.lower, self.upper)
        if self._lattice is None:
            return points
        exact = self._layout.coordinates(self._layout.numbers(self.coordinates(points)))
        return np.where(self.is_discrete, self.scaled(exact), points)

    def least_steps(self, point: np.ndarray) -> np.ndarray:
        """The deviations with which samples around a point still differ from it.

        They must survive rounding, and change an integer or a choice now and then.
        """
        coordinates = self.coordinates(point)
        steps = np.finfo(coordinates.dtype).eps * np.abs(coordinates).astype(float)
        if self._lattice is not None:
            steps += np.asarray(_least_step(self._lattice, coordinates))
        return steps[self._free] / self._unit + _NEAREST
