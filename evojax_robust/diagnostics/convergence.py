"""The point towards which a population is moving (equations: Yu and Takagi)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.diagnostics.points import as_points, extent, per_member

WEIGHTINGS = "uniform", "gain", "angle", "parent", "mean", "closest_two"


class Estimate(NamedTuple):
    """A convergence point."""

    point: Array  # [n], always finite
    determined: Array  # False if the lines are parallel, or fewer than two: `point` is then a mean


def convergence_point(
    parents: ArrayLike,
    children: ArrayLike,
    parent_fitness: ArrayLike | None = None,
    child_fitness: ArrayLike | None = None,
    weighting: str = "uniform",
) -> Estimate:
    """The point nearest to the lines through pairs of points, by weighted least squares.

    Args:
        parents, children: The pairs, each [pairs, n]: parents with their children, or with random
            neighbours. A pair of equal points is ignored.
        parent_fitness, child_fitness: Lower is better. If given, each moving vector runs from the
            worse of its pair to the better, and a pair with a value that is not finite is ignored.
        weighting: "uniform" (eq. 3); "gain" (by the difference in fitness, eq. 9); "angle" (by
            how well a vector points at the uniform estimate, eq. 10); "parent" (by how good its
            start is, eq. 12); "mean" (of those three); or "closest_two" (the mean of the two of
            them that are closest).
    """
    checks.choice("weighting", weighting, WEIGHTINGS)
    start, end = as_points(parents, "parents"), as_points(children, "children")
    if start.shape != end.shape:
        raise ValueError(
            f"children must have the shape of parents, {start.shape}; got {end.shape}."
        )
    end = end.astype(start.dtype)
    usable = jnp.all(jnp.isfinite(end - start), axis=1)
    if parent_fitness is not None and child_fitness is not None:
        f_start = per_member("parent_fitness", parent_fitness, start).astype(start.dtype)
        f_end = per_member("child_fitness", child_fitness, start).astype(start.dtype)
        usable &= jnp.isfinite(f_start) & jnp.isfinite(f_end)
        turn = (f_end > f_start)[:, None]
        start, end = jnp.where(turn, end, start), jnp.where(turn, start, end)
        worse, better = jnp.maximum(f_start, f_end), jnp.minimum(f_start, f_end)
    elif weighting not in ("uniform", "angle"):
        raise ValueError(f"weighting={weighting!r} needs parent_fitness and child_fitness.")

    start = jnp.where(jnp.isfinite(start), start, 0)
    direction = _unit(jnp.where(usable[:, None], end - start, 0))
    usable &= jnp.any(direction != 0, axis=1)

    def normalised(weights: Array) -> Array:
        """Summing to 1 over the usable pairs; equal if they are all 0."""
        weights = jnp.where(usable, weights, 0)
        weights = jnp.where(
            jnp.any(weights > 0), weights / extent(weights), usable.astype(start.dtype)
        )
        return weights / jnp.maximum(jnp.sum(weights), 1)

    uniform = _nearest(start, direction, normalised(jnp.ones(len(start), start.dtype)))
    if weighting == "uniform":
        return uniform
    cosine = jnp.sum(direction * _unit(uniform.point[None] - start), axis=1)
    weights = {"angle": normalised(jnp.maximum(1 + cosine, 0))}
    if weighting != "angle":
        weights["gain"] = normalised(worse / 2 - better / 2)
        weights["parent"] = normalised(
            jnp.max(worse, where=usable, initial=-np.inf) / 2 - worse / 2
        )
        low, middle, high = jnp.sort(jnp.stack(list(weights.values())), axis=0)
        weights["mean"] = normalised(low + middle + high)
        weights["closest_two"] = normalised(
            middle + jnp.where(middle - low <= high - middle, low, high)
        )
    return _nearest(start, direction, weights[weighting])


def _nearest(start: Array, direction: Array, weights: Array) -> Estimate:
    """Eq. 8 about the weighted mean of the starts: (I - BᵀB) d = r, where B's rows are √w b."""
    has_weight = jnp.any(weights > 0)
    centre = jnp.where(has_weight, dot(weights, start), jnp.mean(start, axis=0))
    offset = start - centre[None]
    along = jnp.sum(offset * direction, axis=1, keepdims=True) * direction
    residual = dot(weights, offset - along)

    b = jnp.sqrt(weights)[:, None] * direction
    few = len(b) < b.shape[1]  # then Woodbury's identity leaves a system of pairs, not of n
    gram = dot(b, b.T) if few else dot(b.T, b)
    # Its eigenvalues sum to 1, so their squares do too just when all the lines are parallel.
    determined = has_weight & (1 - jnp.sum(gram**2) > 100 * np.finfo(b.dtype).eps)
    system = jnp.eye(len(gram), dtype=b.dtype) - jnp.where(determined, gram, 0)
    solved = jnp.linalg.solve(system, dot(b, residual) if few else residual)
    point = centre + (residual + dot(solved, b) if few else solved)
    determined &= jnp.all(jnp.isfinite(point))
    return Estimate(jnp.where(determined, point, centre), determined)


def _unit(vectors: Array) -> Array:
    scaled = vectors / extent(vectors, axis=1)
    return scaled / jnp.maximum(jnp.linalg.norm(scaled, axis=1, keepdims=True), 1)
