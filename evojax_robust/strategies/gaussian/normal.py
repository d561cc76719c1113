"""A normal distribution, kept as standard deviations and a factor of its correlations.

Every update is stated in the distribution's own coordinates z, where it is a well-conditioned
matrix near the identity, and is then multiplied into the factor (as in Krause, Arbonès and Igel
2016). The covariance itself is never formed: it cannot lose definiteness, needs no
eigendecomposition, and may be as ill-conditioned in float32 as a stored one may in float64.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics.kernels import dot, outer_sum
from evojax_robust.core.numerics.triangular import factorised, least_pivot
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import status
from evojax_robust.strategies.gaussian import discrete
from evojax_robust.strategies.gaussian.folding import fold, unmirrored

#: How many times its first value a standard deviation may grow before the search counts as
#: diverged.
_MOST_GROWTH = 1e20


class Normal(NamedTuple):
    """y = mean + facing ⊙ scale ⊙ (shape z) for a standard normal z; `fold` puts y in the box."""

    mean: Array  # m, [n]
    scale: Array  # the standard deviation of each coordinate, σ √Cᵢᵢ, [n]
    shape: Any  # [n, n], with rows of length 1; None if separable
    first_scale: Array  # [n]
    facing: Array  # ±1, [n]: it turns whenever the mean passes through a mirror
    condition: Array | None  # a lower bound for the correlation matrix; None if separable
    margin: Array | None  # [2, n], of the fold at the lower and upper bounds; None without bounds

    def unfolded(self, z: Array) -> Array:
        """y at the rows of `z`."""
        return self.mean[None] + self._offsets(z)

    def points(self, space: Space, z: Array) -> Array:
        """The points of the box at the rows of `z`."""
        return fold(space, self.margin, self.unfolded(z))

    def returned(self, space: Space) -> Self:
        """The distribution to sample: with the mean back from the mirrors, and nothing frozen."""
        (mean,), (turned,) = unmirrored(space, self.margin, self.mean[None])
        scale, facing = self.scale, jnp.where(turned, -self.facing, self.facing)
        if space.lattice is not None:
            mean, scale = discrete.with_minimum(space.lattice, mean, scale)
        return self._replace(mean=mean, scale=scale, facing=facing)

    def centre(self, space: Space) -> Array:
        """The point of the box at the mean."""
        return fold(space, self.margin, self.mean[None])[0]

    def identity(self) -> Array:
        """The covariance of z: a matrix, or a diagonal if separable."""
        if self.shape is None:
            return jnp.ones_like(self.mean)
        return jnp.eye(len(self.mean), dtype=self.mean.dtype)

    def moment(self, z: Array, weights: Array) -> Array:
        """Σ w z zᵀ, in the form of `identity`."""
        return dot(weights, z * z) if self.shape is None else outer_sum(z, weights)

    def moved(self, step: Array) -> Self:
        """With the mean at z = `step`."""
        largest = np.finfo(step.dtype).max / 2
        mean = self.mean + self._offsets(step[None])[0]
        return self._replace(mean=jnp.clip(mean, -largest, largest))

    def reshaped(self, covariance: Array, path: Array) -> tuple[Self, Array, Array]:
        """With the given covariance of z; the factor L for which z_old = L z_new; and L⁻¹ `path`.

        A covariance that is not positive definite is dropped, and the distribution stays as it is.
        `shape` must be lower triangular, and stays so.
        """
        if self.shape is None:
            factor = jnp.sqrt(jnp.where(covariance > 0, covariance, 1))
            return self._replace(scale=self.scale * factor), factor, path / factor
        factor, path = factorised(covariance, path)
        new = self.stretched(factor)
        condition = 1 / jnp.min(jnp.abs(jnp.diagonal(new.shape))) ** 2
        return new._replace(condition=condition), factor, path

    def stretched(self, matrix: Array) -> Self:
        """For z_old = `matrix` z_new. This leaves `condition` as it was."""
        shape = dot(self.shape, matrix)
        lengths = jnp.sqrt(jnp.sum(shape * shape, axis=1))
        return self._replace(scale=self.scale * lengths, shape=shape / lengths[:, None])

    def with_condition(self) -> Self:
        """With `condition` brought up to date, for a `shape` that need not be triangular."""
        return self._replace(condition=1 / least_pivot(self.shape))

    def scaled(self, space: Space, factor: Array | float) -> Self:
        """With every standard deviation multiplied, within what the box and the dtype allow.

        A distribution wider than a third of the box would see only the folds.
        """
        info = np.finfo(self.scale.dtype)
        widest = jnp.where(space.is_open, info.max * info.eps, space.step * (10 / 3))
        return self._replace(scale=jnp.clip(self.scale * factor, info.tiny / info.eps, widest))

    def verdict(self, space: Space, tolerance: Array) -> Array:
        """A status by the distribution alone. `tolerance` is relative to a first scale below 1."""
        eps, free = np.finfo(self.scale.dtype).eps, space.lower < space.upper
        idle = jnp.maximum(tolerance * jnp.minimum(self.first_scale, 1), eps * jnp.abs(self.mean))
        if space.lattice is not None:  # these never rest, so the real coordinates decide, if any
            has_reals = jnp.any(free & ~space.lattice.is_discrete)
            idle = jnp.where(space.lattice.is_discrete, jnp.where(has_reals, np.inf, -1), idle)
        code = jnp.where(self.scale <= idle, 0, -1)
        code = jnp.where(self.scale > _MOST_GROWTH * self.first_scale, -2, code)
        code = jnp.min(jnp.where(free, code, 0))  # one reduction for "all idle" and "any grown"
        singular = self.condition is not None and self.condition > (10 * eps) ** -2
        return jnp.select(
            [code == 0, code == -2, singular],
            [status.CONVERGED, status.DIVERGED, status.ILL_CONDITIONED],
            status.RUNNING,
        ).astype(jnp.int32)

    def _offsets(self, z: Array) -> Array:
        return (self.facing * self.scale)[None] * (
            z if self.shape is None else dot(z, self.shape.T)
        )
