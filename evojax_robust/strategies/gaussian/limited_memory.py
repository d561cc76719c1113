"""CMA-ES in linear memory: a diagonal covariance, and the long axes of LM-MA-ES.

A sample is y = m + σ D T z. D and σ are learnt from z as in `SepCMAES`. T stretches along k
vectors in turn, d ← d + a (M · d) M, and each M is an evolution path with a memory four times as
long as that of the one before (Loshchilov, Glasmachers and Beyer 2019).

The state holds T z in the place of z, so that the rest of the family sees a separable distribution.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.ranking import by_row
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context
from evojax_robust.strategies.gaussian.base import GaussianState, Learner, Sizes
from evojax_robust.strategies.gaussian.cmaes import CMAES, CMARates, Paths
from evojax_robust.strategies.gaussian.normal import Normal


class Axes(NamedTuple):
    """The paths of `SepCMAES`, and the vectors that make up T."""

    paths: Paths
    vectors: Array  # M, [k, n]

    def rates(self, dim: Array) -> Array:
        """a, [k]. They are half the paper's, which would slow the search on a sphere."""
        return (1.5 ** -np.arange(len(self.vectors))).astype(dim.dtype) / (2 * dim)

    def stretched(self, z: Array, dim: Array, is_inverse: bool = False) -> Array:
        """T z for each row, or T⁻¹ z. The k steps are one triangular system."""
        vectors, count = self.vectors, len(self.vectors)
        rates = self.rates(dim)
        products = dot(vectors, vectors.T) * rates[None]
        system = np.eye(count, dtype=z.dtype) + (
            products if is_inverse else -jnp.tril(products, -1)
        )
        along = lax.linalg.triangular_solve(
            system, dot(vectors, z.T), left_side=True, lower=not is_inverse
        )
        change = dot(along.T * rates[None], vectors)
        return z - change if is_inverse else z + change


class LMCMAES(CMAES):
    """CMA-ES for many coordinates, in time and memory of order n times `memory`.

    Beside the scale of each coordinate it learns the few directions in which steps should be much
    longer, such as a valley's (Loshchilov, Glasmachers and Beyer 2019). It does not learn
    directions in which they should be much shorter, unless those are axes.

    Args:
        memory: How many vectors it keeps; by default 4 + ⌊ln n⌋.
        population, init_step, function_tolerance, step_tolerance, adapt_learning_rates: As in
            `CMAES`.
    """

    memory: int | None = dataclasses.field(default=None, kw_only=True, metadata=STATIC)

    _separable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.counts(self, memory=1)

    def _rates(self, space: Space, sizes: Sizes, normal: Normal) -> tuple[CMARates, Any]:
        rates, paths = super()._rates(space, sizes, normal)
        count = self.memory or 4 + int(math.log(space.size))
        return rates, Axes(paths, jnp.zeros((count, space.size), normal.mean.dtype))

    def _later_samples(self, own: GaussianState, context: Context) -> Array:
        z = super()._later_samples(own, context)
        return own.learner.paths.stretched(z, own.learner.sizes.dim)

    def _adapt(self, learner: Learner, space: Space, z: Any, cost: Array, order: Array) -> Learner:
        normal, sizes, rates, axes, _ = learner
        z = axes.stretched(z, sizes.dim, is_inverse=True)

        # From the origin, so that the step can be read off and stretched.
        centred = learner._replace(normal=normal._replace(mean=jnp.zeros_like(normal.mean)))
        # D learns more slowly once there are long axes, and they are kept from turning with it.
        longest = jnp.max(axes.rates(sizes.dim) * jnp.sum(axes.vectors**2, axis=1))
        slow = rates.slowed(1 / jnp.maximum(longest, 1))
        new = super()._adapt(centred._replace(paths=axes.paths, rates=slow), space, z, cost, order)
        step = new.normal.mean / (normal.facing * normal.scale)
        mean = normal.moved(axes.stretched(step[None], sizes.dim)[0]).mean

        spans = (4.0 ** -np.arange(len(axes.vectors))).astype(z.dtype)[:, None]
        fading = spans * jnp.minimum(sizes.population / sizes.dim, 0.5)
        pull = dot(jnp.maximum(by_row(rates.weights, order), 0), z)
        gain = jnp.sqrt(rates.mass * fading * (2 - fading))
        vectors = (1 - fading) * axes.vectors + gain * pull[None]
        change = jnp.log(new.normal.scale / normal.scale)
        vectors *= jnp.exp(jnp.mean(change) - change)[None]
        paths = Axes(new.paths, vectors)
        return new._replace(normal=new.normal._replace(mean=mean), rates=rates, paths=paths)
