"""A trust-region step on quadratic models of all the objectives and constraints.

The models are fitted to the nearest of the points that are known, whichever search found them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from evojax_robust.core.numerics.kernels import dot
from evojax_robust.strategies.local import quadratic_program
from evojax_robust.strategies.pareto.elite import T


def fitted(offsets: Array, changes: Array, radius: Array, noise: Array) -> tuple[Array, Array]:
    """Slopes [columns, n] and curvatures [columns, n, n], from points at `offsets` [rows, n].

    It is ridge regression, which prefers a diagonal curvature and trusts far points less. Rows
    whose `changes` are not finite are left out.
    """
    dim, dtype = offsets.shape[1], offsets.dtype
    squares = jnp.sum(offsets**2, axis=1)
    is_known = jnp.isfinite(jnp.sum(changes, axis=1) + squares) & (squares > 0)
    size = min(len(offsets), max(min((dim + 1) * (dim + 2) // 2 + 2 * dim, T("k", 90)), 2 * dim + 10))
    _, near = lax.top_k(jnp.where(is_known, -squares, -np.inf).astype(jnp.float32), size)
    is_known = is_known[near]
    scale = jnp.maximum(radius, jnp.sqrt(jnp.where(is_known[dim], squares[near[dim]], 0)))
    u = jnp.where(is_known[:, None], offsets[near] / scale, 0)
    y = jnp.where(is_known[:, None], changes[near], 0)

    inner, lengths = dot(u, u.T), jnp.sum(u**2, axis=1)
    cross, diagonal, round_ = T("cross", 0.1), T("diag", 1.0), T("round", 0.3)
    kernel = inner + cross * inner**2 + diagonal * dot(u**2, u.T**2) + round_ * lengths[:, None] * lengths[None]
    errors = noise * (T("n0", 0.01) + lengths**T("pw", 3.0)) + 10 * size * np.finfo(dtype).eps * jnp.diag(kernel)
    kernel += noise * T("n0", 0.01) * (is_known[:, None] & is_known[None]).astype(dtype)
    factor = lax.linalg.cholesky(kernel + jnp.diag(errors), symmetrize_input=False)
    weights = cho_solve((factor, True), y).T
    axes = diagonal * dot(weights, u**2) + round_ * dot(weights, lengths)[:, None]
    curvatures = cross * dot(u.T[None] * weights[:, None], u)
    curvatures += axes[:, None] * jnp.eye(dim, dtype=dtype)[None]
    return dot(weights, u) / scale, 2 * curvatures / scale**2


def step(
    values: Array,
    slopes: Array,
    curvatures: Array,
    weights: Array,
    ray: Array,
    box: tuple[Array, Array],
    radius: Array,
) -> Array:
    """The step that lowers the objectives furthest, within the constraints and the `box`."""
    count, dim, dtype = len(ray), slopes.shape[1], slopes.dtype
    slope = dot(weights, slopes[:count])
    bends, axes = jnp.linalg.eigh(jnp.sum(weights[:, None, None] * curvatures[:count], axis=0))
    bends, along = jnp.maximum(bends, -T("neg", 0.0) * bends), dot(slope, axes)
    steep = dot(weights, jnp.linalg.norm(slopes[:count], axis=1))
    dampings = steep / radius * (0.7 ** np.arange(30)).astype(dtype)
    lengths = jnp.linalg.norm(along[None] / (bends[None] + dampings[:, None]), axis=1)
    damping = jnp.min(jnp.where(lengths <= radius, dampings, dampings[0]))
    root = axes / jnp.sqrt(bends + damping)[None]

    # The last variable is the highest of the objectives along the ray.
    is_sum = jnp.all(ray == 0)
    unit = jnp.sqrt(steep * radius) * 3
    def program(values: Array) -> Array:
        level = jnp.max(jnp.where(ray > 0, values[:count] / ray, -np.inf))
        top = jnp.where(ray[:, None] > 0, slopes[:count], 0)
        matrix = dot(jnp.concatenate([top, slopes[count:]]), root)
        last = jnp.pad(-ray * unit, (0, len(values) - count + 2 * dim))
        matrix = jnp.concatenate([jnp.concatenate([matrix, root, -root]), last[:, None]], axis=1)
        limits = jnp.concatenate([level * ray - values[:count], -values[count:], box[1], -box[0]])
        cost = jnp.append(jnp.where(is_sum, dot(slope, root), 0), jnp.where(is_sum, 0, unit * dot(weights, ray)))
        is_soft = np.arange(len(limits)) < len(values)
        return dot(root, quadratic_program.solved(cost, matrix, limits, is_soft).u[:dim])

    def corrected(_: int, s: Array) -> Array:
        return program(values + dot(dot(curvatures, s), s) / 2)

    return lax.fori_loop(0, 3 if len(values) > count else T("corr", 1), corrected, jnp.zeros(dim, dtype))
