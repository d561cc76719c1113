"""One run of BFGS that always evaluates n + 1 points: a trial point, and a probe in each direction.

`QuasiNewton` spends fewer evaluations on a run, but its generations are of several kinds and sizes.
Here every row counts, and runs can go side by side. As in `bfgs.py`, the inverse Hessian is Bᵀ B,
and slopes and steps are along the rows of B.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics.random import indices

#: A run picks the best of some samples. Probes on both sides of it then give each coordinate's
#: curvature, and the descent begins.
SAMPLING, FORWARD, BACKWARD, DESCENDING = range(4)

#: The first probes, as a share of the distances between the samples.
_FIRST_PROBE = 0.3

#: A later probe, as a share of the step. It also changes the cost by so many rounding errors.
_PROBE, _ROUNDINGS = 1e-3, 100

#: Damped BFGS takes the curvature along a step to be at least this share of that expected.
_DAMPING = 0.2

#: A run has failed after so many trial points in a row without gain.
_FAILURES = 5


class Run(NamedTuple):
    """Its point, and what is known of the objective there."""

    phase: Array  # int32
    y: Array  # [n], which `fold` puts in the box
    cost: Array
    basis: Array  # B, [n, n]; while sampling, the offsets of the other samples
    probe: Array  # the multiple of each row that is probed
    slope: Array  # [n]; before the backward probes, the changes of cost at the forward ones
    length: Array  # the trial point is this multiple of the Newton step away
    gain: Array  # in an iteration, of late
    failures: Array  # int32

    @classmethod
    def among(cls, samples: Array) -> Self:
        """One that will start from the best of these n + 1 points."""
        y, zero, none = samples[0], jnp.zeros((), samples.dtype), jnp.int32(0)
        basis, slope = samples[1:] - y[None], jnp.zeros_like(y)
        return cls(jnp.int32(SAMPLING), y, zero + np.inf, basis, zero + 1, slope, zero, zero, none)

    @property
    def points(self) -> Array:
        """The trial point and its probes, [n + 1, n]."""
        return self._trial[None] + self.probe * jnp.pad(self.basis, ((1, 0), (0, 0)))

    @property
    def promise(self) -> Array:
        """What it is likely to gain in its next iteration."""
        return jnp.maximum(jnp.sum(self.slope**2) / 2, self.gain)

    @property
    def has_failed(self) -> Array:
        """Whether it has no finite value, or finds no lower one."""
        return (self.phase > SAMPLING) & ((self.cost == np.inf) | (self.failures >= _FAILURES))

    @property
    def _trial(self) -> Array:
        return self.y - self.length * _combined(self.slope, self.basis)

    def opened(self, cost: Array, lowest: Array, highest: Array) -> Self:
        """Before the descent, with the costs of its `points`. It begins between the last two."""
        row, change = lax.argmin(cost, 0, np.dtype(np.int32)), cost[1:] - cost[0]
        samples = self.points
        best = _combined((indices(len(cost)) == row).astype(cost.dtype), samples)
        # The harmonic mean of the distances suits samples that differ by orders of magnitude too.
        distance = jnp.abs(samples - best[None])
        closeness = jnp.sum(jnp.where(distance > 0, 1 / distance, 0), axis=0)
        scale = jnp.where(closeness > 0, _FIRST_PROBE * len(best) / closeness, 0)
        basis = np.eye(len(best), dtype=cost.dtype) * scale[None]
        chosen = self._replace(y=jnp.clip(best, lowest, highest), cost=jnp.min(cost), basis=basis)
        forward = self._replace(cost=cost[0], slope=change, probe=-self.probe)

        # Each row is rescaled to a curvature of 1. Where there is none, its step is kept in bounds.
        up, down = self.slope, change
        curvature = jnp.maximum(jnp.abs(up + down), 0.01 * jnp.abs(up - down))
        is_known = (curvature > 0) & (curvature < np.inf)
        factor = jnp.where(is_known, lax.rsqrt(curvature), 1)
        slope = jnp.where(is_known, factor * (up - down) / 2, 0)
        scaled = self._replace(
            basis=self.basis * factor[:, None], slope=slope, length=jnp.ones_like(self.length)
        )
        new = choose(self.phase == SAMPLING, chosen, choose(self.phase == FORWARD, forward, scaled))
        return new._replace(phase=self.phase + 1)

    def descended(self, cost: Array) -> Self:
        """At the trial point, given the costs of its `points`; or with a shorter step."""
        step, gain = -self.length * self.slope, self.cost - cost[0]
        slope = (cost[1:] - cost[0]) / self.probe - self.probe / 2  # as if the curvature were 1
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        change, square = slope - self.slope, jnp.sum(step * step)
        bend = jnp.sum(step * change)
        share = jnp.where(bend < _DAMPING * square, (1 - _DAMPING) * square / (square - bend), 1)
        change, bend = share * change + (1 - share) * step, jnp.maximum(bend, _DAMPING * square)
        v = step * lax.rsqrt(square) * lax.rsqrt(bend) - change / bend  # BFGS: B ← (I + v sᵀ) B
        v = jnp.where(jnp.isfinite(v), v, 0)
        moved = self._replace(
            y=self._trial,
            cost=cost[0],
            basis=self.basis + v[:, None] * _combined(step, self.basis)[None],
            slope=slope + v * jnp.sum(step * slope),
            length=jnp.ones_like(self.length),
            gain=jnp.maximum(gain, 0.3 * self.gain),
            failures=jnp.zeros_like(self.failures),
        )
        # The lowest point of a parabola through both costs, with the slope at the first.
        expected = square / self.length
        shorter = jnp.clip(jnp.nan_to_num(expected / (expected - gain) / 2), 0.1, 0.5)
        retried = self._replace(length=shorter * self.length, failures=self.failures + 1)
        return choose(gain > 0, moved, retried)

    def aimed(self, reach: Array) -> Self:
        """With a step that stays within `reach` in every coordinate, and probes that suit it."""
        furthest = jnp.max(jnp.abs(_combined(self.slope, self.basis)) / reach)
        length = jnp.minimum(self.length, 1 / furthest)
        least = _ROUNDINGS * np.finfo(length.dtype).eps * jnp.abs(self.cost)
        probe = jnp.sqrt(jnp.maximum((_PROBE * length) ** 2 * jnp.sum(self.slope**2), least))
        is_due = self.phase == DESCENDING
        return choose(is_due, self._replace(length=length, probe=probe), self)


def _combined(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, in a form that joins the loops around it."""
    return jnp.sum(weights[:, None] * rows, axis=0)
