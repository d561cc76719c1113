"""Measures of a set of trade-offs. They are computed by moocore, which `jit` calls back."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojax_robust.core.basics import objectives
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.numerics import fronts
from evojax_robust.core.tracing.host_function import host_call


def nondominated(values: ArrayLike, *, maximize: Any = False) -> Any:
    """For each point, whether no other is as good in every objective and better in one.

    A point with a NaN or an infinite value is never among them, so padding does no harm.

    >>> import evojax_robust as er
    >>> er.diagnostics.nondominated([[1, 3], [2, 2], [2, 3]])
    array([ True,  True, False])

    Args:
        values: An array [..., points, objectives]. Leading axes, such as trials, are kept.
        maximize: One flag, or one for each objective.
    """

    def flags(points: np.ndarray) -> np.ndarray:
        best = {row.tobytes() for row in points[fronts.nondominated(points)] + 0.0}
        return np.array([row.tobytes() in best for row in points + 0.0], points.dtype)

    return _for_each_set(flags, "(k,m)->(k)", values, maximize) > 0


def hypervolume(values: ArrayLike, reference: ArrayLike, *, maximize: Any = False) -> Any:
    """The volume that some points dominate, up to a reference point. Higher is better.

    >>> import evojax_robust as er
    >>> float(er.diagnostics.hypervolume([[1, 3], [2, 2]], reference=[4, 4]))
    5.0

    Args:
        reference: A value for each objective. A point adds volume only if it is better in all.
        values, maximize: As in `nondominated`.
    """
    objectives.require_points("reference", reference, _count(values), 1)
    return _for_each_set(fronts.hypervolume, "(k,m),(m)->()", values, maximize, reference)


def igd_plus(values: ArrayLike, front: ArrayLike, *, maximize: Any = False) -> Any:
    """How far some points are from dominating a known front (Ishibuchi et al. 2015).

    It is the mean distance from the points of `front` to the region that `values` dominate.
    Lower is better. It depends on the objectives' units.

    Args:
        front: An array [points, objectives].
        values, maximize: As in `nondominated`.
    """
    objectives.require_points("front", front, _count(values), 2)
    return _for_each_set(fronts.igd_plus, "(k,m),(j,m)->()", values, maximize, front)


def _count(values: Any) -> int:
    """How many objectives there are."""
    shape = jnp.asarray(values).shape if is_traced(values) else np.shape(values)
    if len(shape) < 2 or not shape[-1]:
        raise ValueError(f"values must have shape (..., points, objectives), got {shape}.")
    return shape[-1]


def _for_each_set(
    function: Callable[..., Any], signature: str, values: Any, maximize: Any, *others: Any
) -> Any:
    """In NumPy's float64, unless an argument is traced."""
    signs = np.array(objectives.signs(objectives.flags(maximize), _count(values)))
    each = np.vectorize(function, [float], signature=signature)

    def computed(*arrays: Any) -> Any:
        return each(*(signs * np.asarray(a, float) for a in arrays))[()]

    if not is_traced((values, others)):
        return computed(values, *others)
    arrays = [jnp.asarray(a) for a in (values, *others)]
    dtype = arrays[0].dtype if arrays[0].dtype == np.float32 else jnp.result_type(float)
    return host_call(lambda *own: computed(*own).astype(dtype), *arrays)
