import jax
import numpy as np
import pytest
from scipy import stats

from evojax_robust.diagnostics import (
    diversity,
    hotelling_t2,
    hotelling_t2_of_mean,
    pca,
    step_size_statistics,
)

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(20, 4)) @ RNG.normal(size=(4, 4)) + 3
SCALES = [1.0, 1e-100, 1e-200, 1e200]


@pytest.mark.parametrize("scale", [*SCALES, np.array([1e-100, 1, 1e50, 1e-8])])
def test_t2_is_the_mahalanobis_distance_at_any_scale(scale):
    deviations = POINTS - POINTS.mean(axis=0)
    expected = np.einsum("ij,jk,ik->i", deviations, np.linalg.inv(np.cov(POINTS.T)), deviations)
    np.testing.assert_allclose(jax.jit(hotelling_t2)(POINTS * scale), expected, rtol=1e-9)


def test_t2_without_full_rank():
    np.testing.assert_allclose(hotelling_t2(POINTS.T), (4 - 1) ** 2 / 4)
    flat = np.column_stack([POINTS[:, :2], POINTS[:, 0] - POINTS[:, 1], np.full(20, 0.1)])
    np.testing.assert_allclose(hotelling_t2(flat), hotelling_t2(POINTS[:, :2]), rtol=1e-9)
    assert hotelling_t2(flat).sum() == pytest.approx((20 - 1) * 2)


@pytest.mark.parametrize("scale", SCALES)
def test_one_sample_t2(scale):
    centre, scatter = np.arange(4.0), 19 * np.cov(POINTS.T)
    offset = POINTS.mean(axis=0) - centre
    expected = 20 * 19 * offset @ np.linalg.solve(scatter, offset)
    assert hotelling_t2_of_mean(POINTS * scale, centre * scale) == pytest.approx(expected)
    student = stats.ttest_1samp(POINTS[:, 0], 2.0).statistic
    assert hotelling_t2_of_mean(POINTS[:, :1] * scale, 2.0 * scale) == pytest.approx(student**2)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("matrix", ["covariance", "correlation"])
def test_pca_is_the_eigendecomposition(matrix, scale):
    data = POINTS - POINTS.mean(axis=0) if matrix == "covariance" else stats.zscore(POINTS, ddof=1)
    values, vectors = (a[..., ::-1] for a in np.linalg.eigh(np.cov(data.T)))
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(4)])
    scores, rates = pca(POINTS * scale, matrix)
    np.testing.assert_allclose(rates, values / values.sum(), rtol=1e-9)
    unit = scale if matrix == "covariance" else 1
    np.testing.assert_allclose(np.asarray(scores) / unit, data @ vectors, atol=1e-9)


def test_pca_with_fewer_members_than_dimensions():
    scores, rates = pca(POINTS.T)
    assert scores.shape == (4, 4)
    assert rates[-1] == 0
    assert rates.sum() == pytest.approx(1)


@pytest.mark.parametrize("members", [1, 7])
def test_a_collapsed_population_gives_zeros(members):
    points = np.full((members, 3), 0.1)
    results = hotelling_t2(points), hotelling_t2_of_mean(points, 0.0), *pca(points)
    for result in (*results, *pca(points, "correlation")):
        np.testing.assert_array_equal(result, 0)


def test_step_size_statistics():
    statistics = step_size_statistics(np.array([[1e-200, 1e-100]]))
    np.testing.assert_allclose(statistics, [1e-150, 1e-200, 1e-100, 50])


def test_errors():
    with pytest.raises(ValueError, match=r"shape \(members, coordinates\)"):
        hotelling_t2(np.zeros(3))
    with pytest.raises(ValueError, match="Did you mean 'correlation'"):
        pca(POINTS, "corelation")


@pytest.mark.parametrize("scale", SCALES)
def test_diversity(scale):
    fitness = np.r_[np.arange(18.0), np.inf, np.nan]
    distances = np.linalg.norm(POINTS - POINTS.mean(axis=0), axis=1)
    expected = np.array([distances.std(), fitness[:18].std()])
    np.testing.assert_allclose(diversity(POINTS * scale, fitness * scale), expected * scale)
    np.testing.assert_array_equal(diversity(np.full((3, 2), 0.1), np.full(3, 0.1)), 0)


def test_members_that_do_not_count_change_nothing():
    padded, where = np.r_[np.full((2, 4), np.nan), POINTS], np.arange(22) >= 2
    np.testing.assert_allclose(hotelling_t2(padded, where=where)[2:], hotelling_t2(POINTS))
    scores = pca(padded, "correlation", where=where).scores
    np.testing.assert_allclose(scores[2:], pca(POINTS, "correlation").scores)
    expected = diversity(POINTS, POINTS[:, 0])
    np.testing.assert_allclose(diversity(padded, np.r_[7, 7, POINTS[:, 0]], where=where), expected)
