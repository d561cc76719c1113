"""Converting each accepted form of `bounds` to a `Box`."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import ordered
from evojax_robust.core.basics.pytree import is_traced, pytree_dataclass
from evojax_robust.core.spaces.layout import Layout, PyTree, as_solution, float_dtypes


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
        stacked([-np.inf if low is None else low for low, _ in pairs]),
        stacked([np.inf if high is None else high for _, high in pairs]),
    )


def stacked(numbers: Any) -> Any:
    """A list or tuple of numbers as one array, if some are traced. Anything else is unchanged."""
    if type(numbers) not in (list, tuple) or not is_traced(numbers):
        return numbers
    are_scalars = all(isinstance(n, int | float) or getattr(n, "ndim", 1) == 0 for n in numbers)
    return jnp.array(numbers) if are_scalars else numbers


def template(box: Box) -> PyTree:
    """A solution of the structure, shape and dtype that `box` implies, used without an x0."""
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

    def leaf(bound: Any) -> Any:
        if float_dtypes(bound):
            return bound
        zeros = np.broadcast_to(np.zeros((), dtype), np.shape(bound))
        return zeros[()] if np.isscalar(bound) else zeros

    return ordered.tree_map(leaf, fuller)


def warn_of_idle_bounds(box: Box, layout: Layout) -> None:
    """Warn if `box` gives a range to a leaf that is not searched, and so will never change."""
    searched = {leaf.position for leaf in layout.searched}
    if len(searched) == layout.treedef.num_leaves or is_traced(box):
        return
    positions = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    lower, upper = (_own_entries(side, positions, searched) for side in (box.lower, box.upper))
    names = [
        "x" + jax.tree_util.keystr(path)
        for path, i in jax.tree.leaves_with_path(positions)
        if (_is_finite(lower.get(i)) or _is_finite(upper.get(i)))
        and not np.array_equal(lower.get(i, np.nan), upper.get(i, np.nan))
    ]
    if names:
        warnings.warn(
            f"The bounds on {', '.join(names)} have no effect: only floating-point parameters are "
            "searched, and other leaves keep their values from x0. To search an integer, pass "
            "bounds as a pytree with er.Integer for it; otherwise give None as its bounds.",
            RuntimeWarning,
            stacklevel=2,
        )


def _own_entries(side: PyTree, positions: PyTree, searched: set[int]) -> dict[int, Any]:
    """The entries of `side` that apply to no searched leaf, by the position of each leaf."""
    structure: Any = jax.tree.structure(positions)
    try:
        pairs = list(enumerate(structure.flatten_up_to(side)))
    except (TypeError, ValueError):  # one number may stand for a subtree
        entries, structure = jax.tree.flatten(side, is_leaf=lambda node: node is None)
        try:
            pairs = list(zip(structure.flatten_up_to(positions), entries, strict=True))
        except (TypeError, ValueError):  # a flat vector, which has the searched coordinates only
            return {}
    covered = ((jax.tree.leaves(subtree), entry) for subtree, entry in pairs)
    return {i: entry for leaves, entry in covered if searched.isdisjoint(leaves) for i in leaves}


def _is_finite(entry: Any) -> bool:
    """Whether an entry of a side holds any finite number."""
    return any(
        (isinstance(leaf, numbers.Real) or _holds_numbers(leaf)) and np.isfinite(leaf).any()
        for leaf in jax.tree.leaves(entry)
    )


def _holds_numbers(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.number)
