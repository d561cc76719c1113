"""A quadratic model of a noisy quantity, learnt in a distribution's own coordinates.

There z is standard normal, so the terms z and z zᵀ - I are uncorrelated. Least squares then needs
no design matrix: a step of stochastic descent is the residuals' correlation with each term, in
time and memory of order n², and no observation is kept.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics.kernels import dot

#: The share of its variance that noise must have before the model is used in place of observations.
_HIGH_NOISE = 0.3

#: How much of each running sum outlives a move of the distribution. That of the noise has the
#: fewest samples, and changes least.
_RETENTION = 0.5, 0.5, 0.85


class Quadratic(NamedTuple):
    """level + slope · z + (zᵀ curvature z - tr curvature) / 2, and how well that is known."""

    level: Array
    slope: Array  # [n]
    curvature: Array  # [n, n]
    doubt: (
        Array  # [2]: the error variance of the slope and of the curvature, over that of residuals
    )
    sums: Array  # [3]: running sums of squares, of the values, the residuals and the pure noise
    counts: Array  # [3]: their degrees of freedom

    @classmethod
    def blank(cls, like: Array) -> Self:
        """A model that knows nothing, for vectors `like` this one."""
        zeros, dim = jnp.zeros(3, like.dtype), len(like)
        curvature = jnp.zeros((dim, dim), like.dtype)
        return cls(zeros[0], jnp.zeros_like(like), curvature, zeros[:2] + 0.5, zeros, zeros)

    def __call__(self, z: Array) -> Array:
        """The model at the rows of `z`."""
        bend = jnp.sum(dot(z, self.curvature) * z, axis=1) - jnp.trace(self.curvature)
        return self.level + dot(z, self.slope) + bend / 2

    @property
    def signal(self) -> Array:
        """The variance of the model over the distribution."""
        return jnp.sum(self.slope**2) + jnp.sum(self.curvature**2) / 2

    @property
    def error(self) -> Array:
        """The expected square of the model's error over the distribution."""
        return jnp.sum(self.doubt) * self._variances[1]

    @property
    def errors(self) -> Array:
        """The parts of `error` that come from the slope and from the curvature."""
        return self.doubt * self._variances[1]

    @property
    def unexplained_share(self) -> Array:
        """The share of the observations' variance that the model does not predict."""
        total, unexplained, _ = self._variances
        return jnp.where(total > 0, unexplained / total, 0)

    @property
    def noise_share(self) -> Array:
        """The share of the observations' variance that comes from noise."""
        total, _, noise = self._variances
        return jnp.where(total > 0, jnp.minimum(noise / total, 1), 0)

    @property
    def is_noisy(self) -> Array:
        """Whether single observations are too noisy to rank by."""
        return self.noise_share > _HIGH_NOISE

    @property
    def is_lost(self) -> Array:
        """Whether twenty observations a coefficient have shown nothing but noise."""
        return (jnp.sum(self.doubt) < 1 / 20) & (self.signal <= 2 * self.error)

    @property
    def is_bowl(self) -> Array:
        """Whether the mean curvature is three standard errors above 0."""
        return jnp.trace(self.curvature) > 3 * jnp.sqrt(2 * self.errors[0])

    def shrunk(self, dim: Array) -> Self:
        """With the curvature drawn towards its mean, as far as their difference is only error.

        This is the estimator of James and Stein (1961). The n² / 2 terms of the curvature take far
        more observations than the slope, which their error would otherwise hide.
        """
        mean = jnp.trace(self.curvature) / dim * jnp.eye(len(self.slope), dtype=self.slope.dtype)
        rest = self.curvature - mean
        signal, error = jnp.sum(rest**2) / 2, self.errors[1]
        return self._replace(
            curvature=mean + jnp.where(signal > error, 1 - error / signal, 0) * rest
        )

    def trained(self, z: Array, values: Array, valid: Array, dim: Array) -> Self:
        """After the valid `values` at `z`, and those after them, which repeat the first rows."""
        size, dtype = len(z), z.dtype
        twice = valid[size:] & valid[: len(valid) - size]
        gaps = jnp.where(twice, values[size:] - values[: len(twice)], 0)
        values, valid = values[:size], valid[:size]
        count, seen = jnp.sum(valid).astype(dtype), jnp.any(valid)

        def centred(a: Array) -> tuple[Array, Array]:
            mean = jnp.sum(a, where=valid) / jnp.maximum(count, 1)
            return jnp.where(valid, a - mean, 0), mean

        residuals, offset = centred(values - self(z))
        squares = jnp.stack([jnp.sum(a * a) for a in (centred(values)[0], residuals, gaps)])
        freedom = jnp.maximum(count - 1, 0)

        # A Kalman filter with one variance for the slope's terms and one for the curvature's.
        each = self.doubt / jnp.stack([dim, dim * (dim + 1) / 2])
        rate = each / (1 + jnp.sum(self.doubt) + count * each)
        # The search makes the function round, so the mean curvature is large. It is learnt as
        # quickly as a term of the slope.
        moment = dot(z.T * residuals[None], z)
        roundness = jnp.maximum(rate[0] / 2 - rate[1], 0) * jnp.trace(moment) / dim
        new = type(self)(
            self.level + offset * jnp.where(self.counts[0] > 0, count * rate[0], 1),
            self.slope + rate[0] * dot(residuals, z),
            self.curvature + rate[1] * moment + roundness * jnp.eye(len(moment), dtype=dtype),
            self.doubt * (1 - freedom * rate),
            self.sums + squares,
            self.counts + jnp.stack([freedom, freedom, 2 * jnp.sum(twice).astype(dtype)]),
        )
        # Far from where it was learnt a model can be worse than none.
        total, unexplained, _ = new._variances
        astray = seen & (unexplained + offset**2 * (self.counts[0] > 0).astype(dtype) > 9 * total)
        return new._unless(astray)

    def moved(self, shift: Array, stretch: Array, dim: Array) -> Self:
        """The same function in new coordinates, for z_old = shift + stretch z_new."""
        curvature = dot(stretch.T, dot(self.curvature, stretch))
        slope = dot(self.slope + dot(self.curvature, shift), stretch)
        level = self(shift[None])[0] + jnp.trace(curvature) / 2

        # Errors scale with the coordinates. The truth is not quadratic, so a move adds to them.
        identity = jnp.eye(len(shift), dtype=shift.dtype)
        scale = 1 + jnp.sum(stretch**2 - identity) / dim
        distance = (jnp.sum(shift**2) + jnp.sum((stretch - identity) ** 2)) / dim
        unexplained = self._variances[1]
        drift = distance * jnp.where(unexplained > 0, self.signal / unexplained, 1)
        leak = self.doubt[1] * jnp.sum(shift**2) * 2 / (dim + 1)
        doubt = jnp.stack([scale * (self.doubt[0] + leak), scale**2 * self.doubt[1]]) + drift
        sums, counts = (jnp.asarray(_RETENTION, a.dtype) * a for a in (self.sums, self.counts))
        new = type(self)(level, slope, curvature, jnp.minimum(doubt, 0.5), sums, counts)
        return new._unless(jnp.zeros((), bool))

    @property
    def _variances(self) -> Array:
        return self.sums / jnp.maximum(self.counts, np.finfo(self.sums.dtype).eps)

    def _unless(self, astray: Array) -> Self:
        """This model, or a blank one if it is `astray` or has overflowed."""
        astray |= ~jnp.isfinite(self.level + self.signal + jnp.sum(self.sums) + jnp.sum(self.doubt))
        return choose(astray, self.blank(self.slope), self)
