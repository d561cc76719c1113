"""The measures of a front against their definitions, and how a front is thinned."""

import itertools

import jax
import numpy as np
import pytest

from evojax_robust import diagnostics
from evojax_robust.core.numerics import fronts

VALUES = np.random.default_rng(0).integers(5, size=(4, 12, 3)).astype(float)
VALUES[1, 5:] = VALUES[2, :, 1] = np.nan
FRONT, SIGNS = np.array([[0, 0, 2], [1, 0.5, 0]]), np.array([1, -1, 1])


def plain(points):
    is_known = ~np.isnan(points).any(axis=1)
    is_beaten = [any(all(q <= p) and any(q < p) for q in points) for p in points]
    cubes = itertools.product(range(4), repeat=3)
    volume = sum(np.all(points <= cube, axis=1).any() for cube in cubes)
    lags = np.linalg.norm(np.maximum(points[is_known, None] - FRONT, 0), axis=2)
    return is_known & ~np.array(is_beaten), volume, lags.min(axis=0, initial=np.inf).mean()


def measures(values, signs=1, maximize=False):
    return (
        diagnostics.nondominated(values, maximize=maximize),
        diagnostics.hypervolume(values, signs * np.full(3, 4), maximize=maximize),
        diagnostics.igd_plus(values, signs * FRONT, maximize=maximize),
    )


@pytest.mark.parametrize(
    "measured",
    [
        measures,
        jax.jit(measures),
        jax.vmap(measures),
        lambda values: measures(SIGNS * values, SIGNS, [False, True, False]),
    ],
)
def test_they_follow_their_definitions(measured):
    for found, expected in zip(
        measured(VALUES), zip(*map(plain, VALUES), strict=True), strict=True
    ):
        np.testing.assert_allclose(found, np.array(expected), rtol=1e-6)


def test_many_points_reach_the_host_whole(x64):
    values = np.random.default_rng(0).dirichlet([1, 1], 20_000)
    area = jax.jit(lambda v: diagnostics.hypervolume(v, [1, 1]))(values)
    first, second = values[np.argsort(values[:, 0])].T
    assert area == pytest.approx(np.diff(first, append=1) @ (1 - second), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diagnostics.nondominated([1, 2]), "values must have shape"),
        (lambda: diagnostics.hypervolume(VALUES, [1, 2]), r"reference must have shape \(3,\)"),
        (lambda: diagnostics.hypervolume(VALUES, None), "reference"),
        (lambda: diagnostics.igd_plus(VALUES, [1, 2, 3]), r"front must have shape \(points, 3\)"),
        (lambda: diagnostics.nondominated(VALUES, maximize=[True]), "maximize has 1 flags"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_curve_is_thinned_to_equal_steps_in_any_units():
    """Most points crowd at one end, and a third of the line is missing."""
    first = np.random.default_rng(0).permutation(np.linspace(0, 1, 30_001) ** 3)
    first = first[(first <= 0.3) | (first >= 0.6)]
    kept = first[fronts.thinned(np.c_[1e9 * first, 1 - first], 16)]
    np.testing.assert_allclose(
        kept, np.r_[np.linspace(0, 0.3, 7), np.linspace(0.6, 1, 9)], atol=1e-3
    )


def test_a_surface_keeps_its_ends_and_is_covered():
    points = np.random.default_rng(0).dirichlet([0.3, 1, 3], 5000)
    rows = fronts.thinned(np.vstack([points, points + 0.1]) * [1, 1e-9, 1e9], 100)
    assert len(set(rows)) == 100
    assert set(points.argmin(axis=0)) <= set(rows) <= set(range(5000))

    def largest_gap(kept):
        return np.linalg.norm(points[:, None] - kept, axis=2).min(axis=1).max()

    assert largest_gap(points[rows]) < largest_gap(points[:100]) / 2
