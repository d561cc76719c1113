"""What `SQP` knows about a point: linear constraints, and a quadratic model of the Lagrangian.

As in `bfgs.py`, the inverse Hessian is Bᵀ B, and u is a step in the coordinates of B's rows. A
vector of *values* holds the cost and then each constraint, which is met if it is at most 0.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.lattice import Lattice
from evojax_robust.strategies.local import quadratic_program

#: Damped BFGS takes the curvature along a step to be at least this share of that expected.
_DAMPING = 0.2

#: The first curvature puts the minimum so many units away along each axis. Along one with less than
#: the second share of the steepest slope, it is nearer.
_FIRST_DISTANCE, _GENTLE = 10, 0.03


class Step(NamedTuple):
    """A minimum of the model."""

    x: Array  # [n]
    u: Array  # [n]
    multipliers: Array  # [constraints]
    is_short: Array  # whether it could not meet the model's constraints


class Model(NamedTuple):
    """The model around `x`."""

    x: Array  # [n]
    values: Array  # [1 + constraints]
    slopes: Array  # [n, 1 + constraints]
    basis: Array  # B, [n, n]

    def scaled(self, unit: Array) -> Self:
        """With a first Hessian, for coordinates that are measured in these units."""
        slope = jnp.abs(self.slopes[:, 0]) * unit
        curvature = jnp.maximum(slope, _GENTLE * jnp.max(slope)) / _FIRST_DISTANCE
        lengths = unit * lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
        return self._replace(basis=np.eye(len(unit), dtype=unit.dtype) * lengths[None])

    def gradient(self, multipliers: Array) -> Array:
        """That of the Lagrangian."""
        return self.slopes[:, 0] + dot(self.slopes[:, 1:], multipliers)

    def learnt(self, u: Array, change: Array) -> Self:
        """After a step `u`, over which the gradient of the Lagrangian has had this `change`."""
        change, square = dot(self.basis, change), dot(u, u)
        bend = dot(u, change)
        share = jnp.where(bend < _DAMPING * square, (1 - _DAMPING) * square / (square - bend), 1)
        change, bend = share * change + (1 - share) * u, jnp.maximum(bend, _DAMPING * square)
        v = u * lax.rsqrt(square) * lax.rsqrt(bend) - change / bend  # BFGS: B ← (I + v uᵀ) B
        v = jnp.where(jnp.isfinite(dot(v, v)), v, 0)
        return self._replace(basis=self.basis + v[:, None] * dot(u, self.basis)[None])

    def at(self, x: Array) -> Array:
        """The values by the slopes alone."""
        return self.values + dot(x - self.x, self.slopes)

    def minimum(self, offsets: Array, lower: Array, upper: Array) -> Step:
        """The best step within a box, with `offsets` added to the constraints."""
        along, count = dot(self.basis, self.slopes), len(offsets)
        rows = jnp.concatenate([along[:, 1:].T, self.basis.T, -self.basis.T])
        limits = jnp.concatenate([-(self.values[1:] + offsets), upper - self.x, self.x - lower])
        u, multipliers, is_violated = quadratic_program.solved(
            along[:, 0], rows, limits, np.arange(len(limits)) < count
        )
        u = jnp.where(jnp.isfinite(dot(u, u)), u, 0)
        x = jnp.clip(self.x + dot(u, self.basis), lower, upper)
        return Step(x, u, multipliers[:count], is_violated.any())

    def minimum_on(
        self, lattice: Lattice, shares: Array, offsets: Array, lower: Array, upper: Array
    ) -> Step:
        """The same with integers. Each row of `shares`, in (0, 1), is one way of rounding them.

        They are first taken as reals. For each rounding of that minimum, and for the integers as
        they are, the real coordinates are then fitted.
        """
        length = jnp.linalg.norm(self.slopes[:, 1:] * (upper - lower)[:, None], axis=0)
        length, unmoved = jnp.where(length > 0, length, 1), jnp.clip(self.x, lower, upper)

        def tried(carry: tuple[Step, Step, Array], turn: tuple[Array, Array]) -> tuple[Any, None]:
            (relaxed, best, lowest), (number, share) = carry, turn
            cells = lattice.snapped(relaxed.x + (share - 0.5) * lattice.width(relaxed.x))
            cells = jnp.where((number > 1) & (lower < upper), cells, unmoved)
            is_held = lattice.is_discrete & (number > 0)
            step = self.minimum(offsets, *(jnp.where(is_held, cells, a) for a in (lower, upper)))
            excess = jnp.sum(jnp.maximum(self.at(step.x)[1:] + offsets, 0) / length)
            change = dot(step.x - self.x, self.slopes[:, 0]) + dot(step.u, step.u) / 2
            rank = jnp.stack([jnp.where(step.is_short, excess, 0), change])
            is_better = (rank[0] < lowest[0]) | ((rank[0] == lowest[0]) & (rank[1] < lowest[1]))
            best, lowest = choose((number <= 1) | is_better, (step, rank), (best, lowest))
            return (choose(number == 0, step, relaxed), best, lowest), None

        shares = jnp.pad(shares, ((3, 0), (0, 0)), constant_values=0.5)
        none, turns = (
            Step(self.x, self.x, offsets, jnp.zeros((), bool)),
            (indices(len(shares)), shares),
        )
        relaxed, best, _ = lax.scan(tried, (none, none, jnp.zeros(2, self.x.dtype)), turns)[0]
        # A rounding may leave a constraint slack, although it is what holds the integers back.
        return best._replace(multipliers=jnp.maximum(best.multipliers, relaxed.multipliers))
