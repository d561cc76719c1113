"""How far `SQP` steps and probes, and how far inside its constraints it aims."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.spaces.space import Space

#: The first radius, in units.
_FIRST_RADIUS = 2.5

#: The radius is at most so many times the latest step; but one gain shrinks it by no more than the
#: second factor.
_REACH, _FASTEST = 100, 1e-4

#: A probe, as a share of the latest step.
_PROBE = 1e-3

#: The factor on the probes when a model has failed, as it does if values have few digits.
_COARSER = 50


class Region(NamedTuple):
    """A box around the point. Its lengths are multiples of `unit`."""

    unit: Array  # [n]; 0 for a coordinate that does not move
    radius: Array
    step: Array  # the length of the latest
    least: Array  # [n], the shortest probes, beside what rounding needs
    failures: Array  # int32, of the current model
    is_fenced: Array  # whether the objective has been without a value beyond a constraint

    @classmethod
    def start(cls, space: Space, x: Array, step: Array) -> Self:
        """The unit is a tenth of the box, unless that is open or far larger than `step`."""
        share = jnp.max(jnp.where(space.is_open, 0, step / space.step))
        in_box = jnp.minimum(jnp.minimum(2 * share, 1) * space.step, 30 * step)
        unit = jnp.where(space.is_open, step, in_box)
        if (lattice := space.lattice) is not None:
            unit = jnp.maximum(unit, lattice.width(x) / 2)
            unit = unit if lattice.option is None else jnp.where(lattice.option < 0, unit, 0)
        unit, one = jnp.where(space.lower < space.upper, unit, 0), jnp.ones((), x.dtype)
        return cls(unit, _FIRST_RADIUS * one, one, 0 * unit, jnp.int32(0), jnp.zeros((), bool))

    def box(self, space: Space, x: Array) -> tuple[Array, Array]:
        """Its lower and upper corner."""
        reach = jnp.where(self.is_probed(space, x), self.radius * self.unit, 0)
        lower, upper = space.lower, space.upper
        if (lattice := space.lattice) is not None:
            lower = jnp.where(lattice.is_discrete, lattice.first, lower)
            upper = jnp.where(lattice.is_discrete, lattice.last, upper)
        return jnp.maximum(x - reach, lower), jnp.minimum(x + reach, upper)

    def is_probed(self, space: Space, x: Array) -> Array:
        """Which coordinates can move. An integer cannot once the region is well within its cell."""
        return self.radius * self.unit > (
            0 if space.lattice is None else space.lattice.width(x) / 4
        )

    def probes(self, space: Space, x: Array, is_backward: Array) -> Array:
        """Where each coordinate is probed: forwards, unless it `is_backward` or at a bound."""
        length, lower, upper = self._length(x, self.step), space.lower, space.upper
        if (lattice := space.lattice) is not None:
            length = jnp.where(lattice.is_discrete, 0.9 * lattice.width(x), length)
        forwards = jnp.where(is_backward, x - length < lower, x + length <= upper)
        ends = space.clip(x + jnp.where(forwards, length, -length))
        return ends if lattice is None else lattice.snapped(ends)

    def margin(self, x: Array, slopes: Array) -> Array:
        """For constraints with these `slopes`: a few roundings, and if need be room for probes."""
        slopes = jnp.abs(slopes)
        rounding = 4 * np.finfo(x.dtype).eps * jnp.sum(slopes * jnp.abs(x)[:, None], axis=0)
        room = 2 * jnp.max(
            slopes * self._length(x, jnp.minimum(self.radius, 3 * self.step))[:, None], axis=0
        )
        return rounding + jnp.where(self.is_fenced, room, 0)

    def after(self, space: Space, x: Array, end: Array, ratio: Array, moves: Array) -> Self:
        """After a step from `x` to `end`, which has gained this `ratio` of its promise."""
        size = jnp.where(
            space.is_open, 0.1 * jnp.abs(end), jnp.minimum(0.1 * jnp.abs(end), space.step)
        )
        unit = jnp.where(moves & (self.unit > 0), jnp.maximum(self.unit, size), self.unit)
        length = jnp.max(jnp.where(unit > 0, jnp.abs(end - x) / unit, 0))
        kept = jnp.clip(self.radius, jnp.where(ratio > 0.5, 2 * length, 0), _REACH * length)
        kept = jnp.where(self.failures > 0, jnp.minimum(kept, 2 * length), kept)
        kept = jnp.maximum(jnp.where(ratio > 0.1, kept, 0.7 * length), _FASTEST * self.radius)
        # After a failure, to the lowest point of a parabola with the promised slope.
        shrunk = length * jnp.clip(jnp.nan_to_num(0.5 / (1 - ratio), nan=0), 0.1, 0.5)
        return self._replace(
            unit=unit,
            radius=jnp.where(moves, kept, shrunk),
            step=jnp.where(moves, length, self.step),
            failures=jnp.where(moves, 0, self.failures + 1),
        )

    def coarser(self, x: Array) -> Self:
        """For another model of the same point, from longer probes."""
        least = _COARSER * self._length(x, self.step)
        return self._replace(radius=10 * self.step, least=least, failures=jnp.int32(0))

    def _length(self, x: Array, step: Array) -> Array:
        rounding = np.finfo(x.dtype).eps ** 0.55 * (jnp.abs(x) + _PROBE * self.unit)
        least = jnp.maximum(self.least, rounding)
        return jnp.minimum(jnp.maximum(_PROBE * step * self.unit, least), self.unit)
