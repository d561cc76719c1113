"""The ways in which users give bounds, reduced to one."""

from typing import Any

import jax
import numpy as np

from evojax_robust.core.layout import PyTree, as_solution, float_dtypes
from evojax_robust.core.pytree import pytree_dataclass


@pytree_dataclass
class Box:
    """Bounds on a solution: `lower <= x <= upper`.

    Each side is a number, an array, or a pytree like the solution (one number may stand for a
    whole subtree). `None` or an infinity leaves a side open; equal sides fix a coordinate.
    """

    lower: PyTree = None
    upper: PyTree = None


@pytree_dataclass
class Pairs(Box):
    """A box that was given as one (low, high) pair for each coordinate."""


def as_box(bounds: Any) -> Box:
    """Read a `Box`, `scipy.optimize.Bounds`, a sequence of (low, high) pairs, or None."""
    if bounds is None:
        return Box()
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(bounds.lb, bounds.ub)
    if getattr(bounds, "shape", ())[1:] == (2,) and getattr(bounds, "dtype", object) != np.object_:
        return Pairs(bounds[:, 0], bounds[:, 1])
    try:
        pairs = [] if isinstance(bounds, dict | str) else [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(np.ndim(side) for pair in pairs for side in pair):
        raise ValueError(
            "bounds must be one (low, high) pair for each coordinate, as in [(-5, 5)] * 30. "
            f"To give the two sides whole, use Box(lower, upper). Got {bounds!r:.80}."
        )
    return Pairs(
        [-np.inf if low is None else low for low, _ in pairs],
        [np.inf if high is None else high for _, high in pairs],
    )


def template(box: Box) -> PyTree:
    """A solution of the structure, shape and dtype that `box` implies, for want of an x0."""
    if box.lower is None or box.upper is None:
        raise ValueError(
            "There is nowhere to start from: pass x0, or finite bounds on every coordinate."
        )
    sides = as_solution(box.lower), as_solution(box.upper)

    def detail(side: PyTree) -> tuple[int, int]:
        structure: Any = jax.tree.structure(side)
        return sum(map(np.size, jax.tree.leaves(side))), structure.num_nodes

    fuller = max(sides, key=detail)
    if detail(fuller) == (1, 1) and all(np.ndim(side) == 0 for side in sides):
        raise ValueError(
            "bounds of two numbers do not say how many coordinates there are: pass x0, "
            "or one pair for each coordinate, as in [(-5, 5)] * 30."
        )
    if detail(fuller) == (1, 1):
        fuller = max(sides, key=np.ndim)
    # Integer bounds enclose real numbers too. With no float at all, `Layout` picks the dtype.
    dtype = max(float_dtypes(sides), key=lambda d: d.itemsize, default=np.dtype(int))
    return jax.tree.map(lambda a: a if float_dtypes(a) else np.zeros(np.shape(a), dtype), fuller)
