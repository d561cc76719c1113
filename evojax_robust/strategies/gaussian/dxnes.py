"""The distance-weighted natural evolution strategy, as in Masutomi 2015, Algorithm 2.1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.ranking import by_row
from evojax_robust.core.spaces.space import Space
from evojax_robust.strategies.gaussian.base import Gaussian, Learner, Sizes
from evojax_robust.strategies.gaussian.normal import Normal

#: The condition number takes a factorisation, so it is measured once in so many generations.
_CONDITION_EVERY = 10


class Rates(NamedTuple):
    """The constants of DX-NES."""

    shares: Array  # ŵ / Σŵ, [rows]
    even: Array  # 1 / λ, [rows]
    distance: Array  # α
    mass: Array  # μ_eff
    path: Array  # c_σ
    step: Array  # η_σ when moving, stagnating and converging
    shape: Array  # η_B, likewise
    brake: Array  # multiplies η_σ when the step size falls


class DXNES(Gaussian):
    """The distance-weighted exponential natural evolution strategy (Fukushima et al. 2011).

    It adapts a full covariance from mirrored samples, with learning rates that follow whether the
    distribution is moving, stagnating or converging. The arguments are those of `CMAES`, but
    `population` is even, and by default twice as large.
    """

    _mirrored = True

    def _rates(self, space: Space, sizes: Sizes, normal: Normal) -> tuple[Rates, Array]:
        n, size = sizes.dim, sizes.population
        shares, even = rank_shares(sizes)
        mass, plenty = 1 / jnp.sum(shares**2), jnp.minimum(1, size / n)
        step, shape = 1 + size / (size + 2 * n), 1 / (size + 2 * n**2 + 100)
        rates = Rates(
            shares,
            even,
            distance=(0.9 + 0.15 * jnp.log(n)) * plenty,
            mass=mass,
            path=(mass + 2) / ((n + mass + 5) * jnp.sqrt(n)),
            step=jnp.stack([jnp.ones_like(step), step / 2, step]),
            shape=shape * jnp.stack([(size + 2 * n) * jnp.sqrt(plenty), size, size]),
            brake=jnp.ones_like(n),
        )
        return rates, jnp.zeros_like(normal.mean)

    def _adapt(self, learner: Learner, space: Space, z: Any, cost: Array, order: Array) -> Learner:
        normal, sizes, rates, path, _ = learner
        shares, identity = by_row(rates.shares, order), normal.identity()

        # Lines 7 to 15: the evolution path decides the weights and the learning rates.
        pull = dot(shares - rates.even, z)
        path = (1 - rates.path) * path + jnp.sqrt(rates.path * (2 - rates.path) * rates.mass) * pull
        length = jnp.linalg.norm(path) / sizes.expected_length
        phase = (length < 1).astype(jnp.int32) + (length < 0.1).astype(jnp.int32)
        excess = jnp.linalg.norm(z, axis=1) - sizes.expected_length
        far = shares * jnp.exp(rates.distance * jnp.clip(excess, -20, 20))
        weights = jnp.where(phase == 0, far / jnp.sum(far), shares) - rates.even

        # Lines 16 to 20: the natural gradient. The weights sum to 0, so the identity drops out.
        moment = normal.moment(z, weights)
        growth = jnp.trace(moment) / sizes.dim
        stretch = exponential(rates.shape[phase] / 2 * (moment - growth * identity))
        normal, path = self._stretched(normal.moved(dot(weights, z)), stretch, path)
        growth = rates.step[phase] / 2 * jnp.where(growth < 0, rates.brake * growth, growth)
        return learner._replace(normal=normal.scaled(space, jnp.exp(growth)), paths=path)

    def _stretched(self, normal: Normal, stretch: Array, path: Array) -> tuple[Normal, Array]:
        """B ← B `stretch`, and the path in the new coordinates."""
        return normal.stretched(stretch), path

    def _refreshed(self, learner: Learner, space: Space) -> Learner:
        due = learner.progress.age % _CONDITION_EVERY == 0
        return learner._replace(normal=rarely(due, Normal.with_condition, learner.normal))


def rank_shares(sizes: Sizes) -> tuple[Array, Array]:
    """Shares for the better half, and even shares: their difference is the usual utility."""
    raw = jnp.maximum(jnp.log(sizes.population / 2 + 1) - sizes.log_ranks, 0)
    return raw / jnp.sum(raw), jnp.where(sizes.real, 1 / sizes.population, 0)


def exponential(matrix: Array) -> Array:
    """exp of a symmetric matrix of norm about 1 or less; positive definite whatever the norm."""
    identity, small = jnp.eye(len(matrix), dtype=matrix.dtype), matrix / 16
    square = dot(small, small)
    result = identity + small + dot(square, identity / 2 + small / 6 + square / 24)
    for _ in range(4):
        result = dot(result, result)
    return result
