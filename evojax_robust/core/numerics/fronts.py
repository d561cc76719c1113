"""Fronts on the host. Values are arrays [points, objectives], all to be minimised.

A row that is not finite throughout is ignored.
"""

import numpy as np

#: In thinning, a chosen point's lead in one objective counts as this share of an equal lag.
_LEAD = 0.3


def nondominated(values: np.ndarray) -> np.ndarray:
    """The rows that no other dominates, ascending. Of equal rows only the first counts."""
    import moocore

    rows = _finite(values)
    return rows[moocore.is_nondominated(values[rows])] if len(rows) else rows


def hypervolume(values: np.ndarray, reference: np.ndarray) -> float:
    """The volume that the points dominate, up to the `reference` point."""
    import moocore

    rows = _finite(values)
    return moocore.hypervolume(values[rows], reference) if len(rows) else 0.0


def igd_plus(values: np.ndarray, front: np.ndarray) -> float:
    """IGD+ (Ishibuchi et al. 2015) of the points from a known `front`; +inf if there are none."""
    import moocore

    rows = nondominated(values)
    return moocore.igd_plus(values[rows], front[_finite(front)]) if len(rows) else np.inf


def thinned(values: np.ndarray, size: int) -> np.ndarray:
    """At most `size` non-dominated rows, sorted by their values.

    They include the best in each objective, and are spread evenly once each objective has been
    divided by its range.
    """
    rows = nondominated(values)
    if len(rows) > size and values.shape[1] == 2:
        rows = rows[np.argsort(values[rows, 0])]
        rows = rows[_along_curve(normalised(values[rows]), size)]
    elif len(rows) > size:
        rows = rows[_farthest(values[rows], size)]
    return rows[np.lexsort(values[rows].T[::-1])]


def normalised(values: np.ndarray) -> np.ndarray:
    """Finite values, with each objective running from 0 to 1."""
    halves = np.ascontiguousarray(values.T, float) / 2  # whose differences cannot overflow
    halves -= halves.min(axis=1, keepdims=True)
    extent = halves.max(axis=1, keepdims=True)
    return (halves / np.where(extent > 0, extent, 1)).T


def _finite(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.logical_and.reduce([np.isfinite(column) for column in values.T]))


def _along_curve(points: np.ndarray, size: int) -> np.ndarray:
    """Of points in their order along a curve, some at equal steps. A wider gap is one step."""
    gaps = np.hypot(*np.diff(points, axis=0).T)
    rest = np.cumsum(np.sort(gaps))[::-1][: size - 1]  # without the 0, 1, 2... widest
    step = np.min(rest / np.arange(size - 1, 0, -1))
    walked = np.r_[0, np.cumsum(np.minimum(gaps, step))]
    inner = np.searchsorted((walked[1:] + walked[:-1]) / 2, step * np.arange(1, size - 1))
    return np.unique(np.r_[0, inner, len(gaps)])


def _farthest(values: np.ndarray, size: int) -> np.ndarray:
    """The best in each objective, and then always the point that the others stand in for worst."""
    columns = np.ascontiguousarray(normalised(values).T, np.float32)
    chosen = list(dict.fromkeys(values.argmin(axis=0).tolist()))
    distance = np.full(len(values), np.inf, np.float32)
    for place in range(size):
        if place == len(chosen):
            chosen.append(int(distance.argmax()))
        lag = columns[:, chosen[place], None] - columns
        np.maximum(lag, -_LEAD * lag, out=lag)
        np.minimum(distance, np.einsum("ij,ij->j", lag, lag), out=distance)
        distance[chosen[place]] = -1
    return np.array(chosen[:size])
