"""BFGS (Broyden 1970) in product form, with differences along its own conjugate directions.

The inverse Hessian is kept as Bᵀ B. In the coordinates of B's rows the objective is nearly a
sphere, so one size of probe suits every direction, however ill-conditioned the problem is.

Differences are central at first and after a failure. They then also give each row's curvature, by
which it is rescaled: that finds the scales of the coordinates. Rescaling in every iteration would
undo what BFGS has learnt.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.kernels import dot

#: The strikes for an iteration without gain. One that only corrects its probes counts 1.
FAILURE = 5

#: A probe, as a share of the latest step.
_PROBE = 1e-3

#: The factors on a probe: if it changed nothing; and if it was not finite, or the line failed.
_FURTHER, _NEARER = 100, 0.03

#: A probe changes the cost by about so many of its rounding errors, at least.
_ROUNDINGS = 100

#: A step below this share of the first, in every coordinate, is no gain.
_STEP_TOLERANCE = 1e-13


class Memory(NamedTuple):
    """In the place of a dense B: its diagonal, and the latest steps of L-BFGS.

    Steps and changes of slope are along the rows of the diagonal. The latest come first.
    """

    diagonal: Array  # [n]
    steps: Array  # [pairs, n]; zeros where there are none yet
    changes: Array  # [pairs, n]

    def after(self, factor: Array, step: Array, change: Array, learns: Array) -> Self:
        """With the rows rescaled by `factor` and, if it `learns`, one more pair."""
        pairs = (step, self.steps / factor[None]), (change, self.changes * factor[None])
        kept = (jnp.where(learns, jnp.concatenate([a[None], old[:-1]]), old) for a, old in pairs)
        return type(self)(self.diagonal * factor, *kept)

    def solved(self, slope: Array) -> Array:
        """The inverse Hessian times `slope`, by the two-loop recursion."""
        bends = jnp.sum(self.steps * self.changes, axis=1)
        pairs = self.steps, self.changes, jnp.where(bends > 0, 1 / bends, 0)

        def backwards(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            share = pair[2] * dot(pair[0], rest)
            return rest - share * pair[1], share

        def forwards(total: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            return total + (pair[3] - pair[2] * dot(pair[1], total)) * pair[0], None

        rest, shares = lax.scan(backwards, slope, pairs)
        scale = jnp.where(bends[0] > 0, bends[0] / dot(self.changes[0], self.changes[0]), 1)
        return lax.scan(forwards, scale * rest, (*pairs, shares), reverse=True)[0]


class Descent(NamedTuple):
    """The point, and what is known of the objective there. Slopes are along the rows of B."""

    y: Array  # [n], which `fold` puts in the box
    cost: Array
    basis: Any  # B, [n, n]; or a `Memory`; or just its diagonal
    probe: Array  # h, [n]: the multiple of each row that is probed
    slope: Array  # [n], before the latest step
    step: Array  # [n], that step or, during a line search, its direction
    trusted: Array  # bool[n], whether a row's latest differences were finite and not 0
    unsure: Array  # whether another size of probe may yet make a row trusted
    central: Array  # whether the next differences are
    strikes: Array  # int32, since the latest gain
    gain: Array  # in an iteration, of late

    @classmethod
    def start(cls, y: Array, lengths: Array, memory: int | None) -> Self:
        """At `y`, with probes of these `lengths` along the axes. B is dense if `memory` is None."""
        zeros, unknown, yes = jnp.zeros_like(y), jnp.full((), np.inf, y.dtype), jnp.ones((), bool)
        basis = np.eye(len(y), dtype=y.dtype) * lengths[None] if memory is None else lengths
        if memory:
            basis = Memory(lengths, *jnp.zeros((2, memory, len(y)), y.dtype))
        trusted, probe = jnp.ones(len(y), bool), jnp.ones_like(y)
        return cls(y, unknown, basis, probe, zeros, zeros, trusted, yes, yes, jnp.int32(0), unknown)

    def differenced(
        self, up: Array, down: Array, reach: Array, smooth: Array | bool = True
    ) -> tuple[Self, Array]:
        """With the changes of cost at the probes, none of which will pass `reach`; and the line.

        Only the rows that are `smooth` have a slope.
        """
        h = self.probe
        down = jnp.where(self.central, down, h * h - up)  # as if the curvature were 1
        finite = jnp.isfinite(up + down)
        trusted = smooth & finite & ((up != 0) | ((down != 0) & self.central))
        # On a ridge, as on a bound that the fold mirrors, the two sides may cancel: take the lower.
        rise = jnp.where((up < 0) & (down < 0), jnp.where(up <= down, up, -down), (up - down) / 2)
        slope = jnp.where(trusted, rise / h, 0)

        # Each row is rescaled to a curvature of 1. Where there is none, its step is kept in bounds.
        curvature = jnp.maximum(jnp.abs(up + down), 1e-4 * jnp.abs(up - down))
        factor = h * lax.rsqrt(curvature)
        factor = jnp.where(trusted & self.central & (factor > 0) & (factor < np.inf), factor, 1)
        slope, before, step = slope * factor, self.slope * factor, self.step / factor

        change = slope - before
        bend = dot(step, change)
        learns = (bend > 0) & jnp.all(trusted == self.trusted)
        basis: Any
        if isinstance(self.basis, Memory):
            basis = self.basis.after(factor, step, change, learns & (bend < np.inf))
            step = -basis.solved(slope)
            direction, spans = step * basis.diagonal, jnp.abs(basis.diagonal) / reach
        elif self.basis.ndim == 2:  # BFGS: B ← (I + v sᵀ) B
            basis = self.basis * factor[:, None]
            v = step * lax.rsqrt(dot(step, step) * bend) - change / bend
            v = jnp.where(learns & jnp.isfinite(dot(v, v)), v, 0)
            basis += v[:, None] * dot(step, basis)[None]
            slope += v * dot(step, slope)
            step, direction = -slope, -dot(slope, basis)
            spans = jnp.max(jnp.abs(basis) / reach[None], axis=1)
        else:  # conjugate gradients (Hestenes and Stiefel 1952)
            basis = self.basis * factor
            step = jnp.where(learns, jnp.maximum(dot(slope, change) / bend, 0), 0) * step - slope
            direction, spans = step * basis, jnp.abs(basis) / reach

        probe = (
            h / factor * jnp.where(trusted, 1, jnp.where(finite, _FURTHER, _NEARER)).astype(h.dtype)
        )
        widest = jnp.where(spans > 0, 0.5 / spans, 1)
        return self._replace(
            basis=basis,
            probe=jnp.minimum(probe, widest),
            slope=slope,
            step=step,
            trusted=trusted,
            unsure=jnp.any(smooth & ~trusted & (~finite | (h < 0.9 * widest))),
        ), direction

    def moved(self, length: Array, cost: Array, direction: Array, first_step: Array) -> Self:
        """So far along the line, with the probes for the next iteration."""
        eps, gain = np.finfo(cost.dtype).eps, self.cost - cost
        step, offset = length * self.step, length * direction
        least = jnp.maximum(_STEP_TOLERANCE * first_step, 4 * eps * jnp.abs(self.y))
        gained = (gain > 4 * eps * jnp.abs(self.cost)) & jnp.any(jnp.abs(offset) > least)
        probe = jnp.where(gained, _PROBE * jnp.sqrt(dot(step, step)), _NEARER * self.probe)
        probe = jnp.maximum(probe, jnp.sqrt(_ROUNDINGS * eps * jnp.abs(cost)))
        return self._replace(
            y=self.y + offset,
            cost=cost,
            probe=jnp.where(self.trusted, probe, self.probe),
            step=step,
            central=~gained | self.unsure,
            strikes=jnp.where(gained, 0, self.strikes + FAILURE),
            gain=jnp.where(self.gain < np.inf, jnp.maximum(gain, 0.3 * self.gain), gain),
        )
