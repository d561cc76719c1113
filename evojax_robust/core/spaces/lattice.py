"""The discrete coordinates of a search space, for strategies that must keep them moving.

A coordinate stays real, and the objective sees the *cell* that it lies in. Once a step size is far
below a cell's width no sample leaves the cell, and that variable would be frozen.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.variables import Choice, Integer, Variable

#: At the minimum step sizes a sample changes at most this many variables, on average...
_CHANGES = 0.5

#: ...and each with at most this probability.
_MOST_CHANCE = 0.1


class Lattice(NamedTuple):
    """Vectors with an entry for each coordinate. The methods take points [..., n]."""

    is_discrete: Array  # and not fixed
    first: Array  # the centre of the lowest cell
    last: Array
    tail: Array  # the minimum probability of a step to one neighbouring cell
    quantile: Array  # of the standard normal distribution, at that tail
    is_log: Array | None  # None if no integer is on a log scale
    option: Array | None  # int32, the option that it scores, or -1; None if there are no scores

    @classmethod
    def of(cls, variables: Sequence[Variable], dtype: np.dtype) -> Self | None:
        """The lattice of `variables`, or None if none of them is discrete."""
        columns = zip(*map(_columns, variables), strict=True)
        first, last, is_log, option, neighbours = (np.concatenate(column) for column in columns)
        if not (is_discrete := first < last).any():
            return None
        tail = min(_CHANGES / np.sum(is_discrete & (option <= 0)), _MOST_CHANCE) / neighbours
        tails, which = np.unique(tail, return_inverse=True)
        quantile = np.array([-statistics.NormalDist().inv_cdf(p) for p in tails])[which]
        reals = (vector.astype(dtype) for vector in (first, last, tail, quantile))
        options = option.astype(np.int32) if option.max() > 0 else None
        return jax.device_put(
            cls._make((is_discrete, *reals, is_log if is_log.any() else None, options))
        )

    def snapped(self, x: Array) -> Array:
        """The centres of the cells. The chosen option then has the score 1, and the others 0."""
        own, centre = self._like(x), jnp.round(x)
        if own.is_log is not None:
            centre = jnp.where(own.is_log, jnp.log(_whole(x)), centre)
        if self.option is not None:
            choice = indices(len(self.option)) - jnp.maximum(self.option, 0)
            highest = jax.ops.segment_max(x.T, choice, len(choice))[choice].T
            centre = jnp.where(own.option >= 0, (x == highest).astype(x.dtype), centre)
        return jnp.where(own.is_discrete, jnp.clip(centre, own.first, own.last), x)

    def width(self, x: Array) -> Array:
        """Twice the step from the centre of the cell to its upper edge; 0 for a real coordinate."""
        own = self._like(x)
        width = own.is_discrete.astype(x.dtype)
        if own.is_log is not None:
            width *= jnp.where(own.is_log, 2 * jnp.log1p(0.5 / _whole(x)), 1)
        if own.option is not None:  # two scores must cross, and both move
            width = jnp.where(own.option >= 0, math.sqrt(2), width)
        return width

    def least_step(self, x: Array, mutation: str = "gaussian") -> Array:
        """The step size at which a sample moves one cell up or more with probability `tail`."""
        own = self._like(x)
        share = jnp.tan(np.pi * own.tail) if mutation == "cauchy" else 1 / own.quantile
        return self.width(x) / 2 * share

    def _like(self, x: Array) -> Any:
        return jax.tree.map(lambda vector: jnp.broadcast_to(vector, x.shape), self)


def _whole(logarithm: Array) -> Array:
    return jnp.maximum(jnp.round(jnp.exp(logarithm)), 1)


def _columns(variable: Variable) -> list[np.ndarray]:
    """For each coordinate: `first`, `last`, `is_log`, `option`, and how many neighbours it has."""
    scores, is_log = variable._scores, isinstance(variable, Integer) and variable.log
    ends: Any = 0, isinstance(variable, Choice) and len(variable.options) > 1
    if isinstance(variable, Integer):
        ends = [variable._encoded(np, side) for side in variable._ends()]
    option, neighbours = (np.arange(scores), scores - 1) if scores else (-1, 2)
    shape = variable.shape + (scores,) * bool(scores)
    return [np.broadcast_to(a, shape).ravel() for a in (*ends, is_log, option, neighbours)]
