"""A quadratic model of the latest evaluations, by weighted least squares (Hansen 2019)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.backends import by_backend
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.random import indices
from evojax_robust.core.numerics.triangular import cholesky

#: The model is judged on so many of the latest evaluations.
LATEST = 15


def terms(dim: int) -> int:
    """How many coefficients a full quadratic has."""
    return (dim + 1) * (dim + 2) // 2


class Model(NamedTuple):
    """A quadratic in u = whitening (x - centre), where the data have unit covariance."""

    centre: Array  # [n]
    whitening: Array  # [n, n]
    coefficients: Array  # [terms]

    @classmethod
    def blank(cls, dim: int, dtype: np.dtype) -> Self:
        """The model that is 0 everywhere."""
        return cls(*(jnp.zeros(shape, dtype) for shape in (dim, (dim, dim), terms(dim))))

    def __call__(self, x: Array) -> Array:
        """Its values at the rows of `x`, but for a constant."""
        return dot(self.features(x), self.coefficients)

    def features(self, x: Array) -> Array:
        """For each row of `x`: 1, u, the squares of u, and its other products."""
        u, dim = dot(x - self.centre[None], self.whitening.T), len(self.centre)
        first, second = np.triu_indices(dim, 1)
        return jnp.concatenate([jnp.ones_like(u[:, :1]), u, u * u, u[:, first] * u[:, second]], 1)


def fitted(x: Array, cost: Array, age: Array) -> tuple[Model, Array]:
    """The model of the best three quarters of the finite costs, and Kendall's τ on the latest."""
    dim, dtype, valid = x.shape[1], x.dtype, cost < np.inf
    count = jnp.sum(valid, dtype=dtype)
    rank = jnp.sum(cost[None] < cost[:, None], axis=1, dtype=dtype)
    used = jnp.maximum(0.75 * (count + 1), jnp.minimum(count, dim + 3))
    weights = jnp.where(valid & (rank < used), 20 - 19 * rank / used, 0)

    share = weights / jnp.maximum(jnp.sum(weights), 1)
    centre = dot(share, x)
    offsets = jnp.where(weights[:, None] > 0, x - centre[None], 0)
    deviation = jnp.sqrt(dot(share, offsets * offsets))
    per_deviation = jnp.where(deviation > 0, 1 / deviation, 0)
    offsets *= per_deviation[None]
    whitening = _solved(dot(offsets.T * share[None], offsets), np.eye(dim, dtype=dtype), False)
    model = Model(centre, whitening * per_deviation[None], jnp.zeros(terms(dim), dtype))

    # A kind of term comes in once the data outnumber the coefficients by a tenth.
    needs = np.repeat([0, 1.1 * (2 * dim + 1), 1.1 * terms(dim)], [dim + 1, dim, terms(dim - 2)])
    features = model.features(x)
    design = jnp.where(
        (weights[:, None] > 0) & (needs.astype(dtype) <= used)[None], weights[:, None] * features, 0
    )
    values = jnp.where(weights > 0, weights * (cost - jnp.min(cost)), 0)
    coefficients = by_backend(design, values, cpu=_least_squares, accelerator=_bordered)
    model = model._replace(coefficients=coefficients)

    latest = lax.top_k(jnp.where(valid, -age, -len(age)), LATEST)[1]
    true, expected, real = cost[latest], dot(features[latest], coefficients), valid[latest]
    agree = jnp.sign(true[None] - true[:, None]) * jnp.sign(expected[None] - expected[:, None])
    pairs = real[None] & real[:, None] & ~np.eye(LATEST, dtype=bool)
    correlation = jnp.mean(agree, where=pairs)
    is_sound = jnp.isfinite(jnp.sum(coefficients) + jnp.sum(whitening)) & (count > dim + 3)
    model = Model(*(jnp.where(is_sound, part, 0) for part in model))
    return model, jnp.where(is_sound, correlation, -1)


def _least_squares(design: Array, values: Array) -> Array:
    return _solved(dot(design.T, design), dot(values, design)[:, None], True)[:, 0]


def _bordered(design: Array, values: Array) -> Array:
    """`_least_squares` in fewer passes over memory, with the values as a last column of the design.

    Then Lᵀ maps the coefficients, followed by -1, to a multiple of the last unit vector.
    """
    unit = jnp.maximum(jnp.max(values), np.finfo(values.dtype).tiny)  # lest their squares overflow
    both = jnp.column_stack([design, values / unit])
    matrix, place = dot(both.T, both), indices(both.shape[1])
    is_last = place == place[-1]
    # The last pivot does not matter, but must stay positive even if the fit is exact.
    ridge = jnp.where(is_last, len(values), _ridge(jnp.diagonal(matrix)[:-1]))
    factor = cholesky(matrix.at[place, place].add(ridge, unique_indices=True))
    solution = _solved_upper(factor, is_last.astype(values.dtype))
    return -unit * (solution[:-1] / solution[-1])


def _solved(matrix: Array, right: Array | np.ndarray, twice: bool) -> Array:
    """L⁻¹ right or, if `twice`, matrix⁻¹ right, for L Lᵀ = matrix with a small ridge."""
    ridge = _ridge(jnp.diagonal(matrix))
    factor = cholesky(matrix + ridge * np.eye(len(matrix), dtype=matrix.dtype))
    half = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return _solved_upper(factor, half) if twice else half


def _solved_upper(factor: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=True)


def _ridge(diagonal: Array) -> Array:
    return 100 * np.finfo(diagonal.dtype).eps * jnp.max(diagonal)
