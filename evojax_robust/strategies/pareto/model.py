"""A trust-region step on quadratic models of all the objectives and constraints.

The models are fitted to the nearest of the known points, whichever search found them. Lengths are
in units of `Space.step`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from evojax_robust.core.numerics.kernels import dot
from evojax_robust.strategies.local import quadratic_program

#: A fit has at most so many points, or about 2 n if that is more.
_MOST_POINTS = 90

#: Beside the prior variance 1 of a slope or a square: that of a product of two coordinates, and
#: that of a curvature which all coordinates share.
_MIXED, _ROUND = 0.1, 0.3


class Model(NamedTuple):
    """There is a row for each objective, and then for each constraint."""

    values: Array  # [rows], at the centre
    slopes: Array  # [rows, n]
    curvatures: Array  # [rows, n, n]


def fitted(offsets: Array, values: Array, central: Array, radius: Array, noise: Array) -> Model:
    """Ridge regression on the `values` at `offsets` from the centre, where they are `central`.

    The further away a point is, the more `noise` it is taken to have. It must be finite to count.
    """
    (most, dim), dtype, changes = offsets.shape, offsets.dtype, values - central[None]
    squares = jnp.sum(offsets**2, axis=1)
    is_known = jnp.isfinite(jnp.sum(changes, axis=1) + squares) & (squares > 0)
    size = min(max(min((dim + 1) * (dim + 2) // 2 + 2 * dim, _MOST_POINTS), 2 * dim + 10), most)
    _, near = lax.top_k(jnp.where(is_known, -squares, -np.inf).astype(jnp.float32), size)
    is_known = is_known[near, None]
    scale = jnp.maximum(radius, jnp.sqrt(jnp.where(is_known[dim, 0], squares[near[dim]], 0)))
    u, y = jnp.where(is_known, offsets[near] / scale, 0), jnp.where(is_known, changes[near], 0)

    inner, lengths = dot(u, u.T), jnp.sum(u**2, axis=1)
    kernel = inner + _MIXED * inner**2 + dot(u**2, u.T**2) + _ROUND * jnp.outer(lengths, lengths)
    errors = noise * (0.01 + lengths**3) + 10 * size * np.finfo(dtype).eps * jnp.diag(kernel)
    kernel += jnp.where(is_known & is_known.T, 0.01 * noise, 0)  # the centre's own error
    factor = lax.linalg.cholesky(kernel + jnp.diag(errors), symmetrize_input=False)
    weights = cho_solve((factor, True), y).T
    diagonal = dot(weights, u**2) + _ROUND * dot(weights, lengths)[:, None]
    curvatures = _MIXED * dot(u.T[None] * weights[:, None], u)
    curvatures += diagonal[:, None] * jnp.eye(dim, dtype=dtype)[None]
    return Model(central, dot(weights, u) / scale, 2 * curvatures / scale**2)


def step(
    model: Model, weights: Array, ray: Array, box: Array, radius: Array, is_repair: Array
) -> Array:
    """The step that lowers the highest ratio of an objective to `ray`, or else their weighted sum.

    It stays within the constraints and the `box` [2, n]. A repair does only that.
    """
    (values, slopes, curvatures), count, dim = model, len(ray), box.shape[1]
    slope = jnp.where(is_repair, 0, dot(weights, slopes[:count]))
    bends, axes = jnp.linalg.eigh(jnp.sum(weights[:, None, None] * curvatures[:count], axis=0))
    bends = jnp.where(is_repair, 0, jnp.maximum(bends, 0))
    steepness = dot(weights, jnp.linalg.norm(slopes[:count], axis=1))
    dampings = steepness / radius * (0.7 ** np.arange(30)).astype(box.dtype)
    lengths = jnp.linalg.norm(dot(slope, axes)[None] / (bends[None] + dampings[:, None]), axis=1)
    damping = jnp.min(jnp.where(lengths <= radius, dampings, dampings[0]))
    root = axes / jnp.sqrt(bends + damping)[None]

    # In the program the curvature is 1. Its last variable is the change in the highest ratio.
    unit, is_sum = 3 * jnp.sqrt(steepness * radius), jnp.all(ray == 0)
    cost = jnp.append(jnp.where(is_sum, dot(slope, root), 0), unit * dot(weights, ray))
    bound = jnp.concatenate([jnp.where(ray[:, None] > 0, slopes[:count], 0), slopes[count:]])
    matrix = jnp.concatenate([dot(bound, root), root, -root])
    matrix = jnp.column_stack([matrix, jnp.pad(-ray * unit, (0, len(matrix) - count))])
    is_soft = np.arange(len(matrix)) < len(values)

    def solved(_: Array, earlier: Array) -> Array:
        """With the values corrected for the curvature along the `earlier` solution."""
        own, excess = jnp.split(values + dot(dot(curvatures, earlier), earlier) / 2, [count])
        level = jnp.max(jnp.where(ray > 0, own / ray, -np.inf))
        limits = jnp.concatenate([level * ray - own, -excess, box[1], -box[0]])
        return dot(root, quadratic_program.solved(cost, matrix, limits, is_soft).u[:dim])

    return lax.fori_loop(0, 3 if len(values) > count else 1, solved, jnp.zeros_like(box[0]))
