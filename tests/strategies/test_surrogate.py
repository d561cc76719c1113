import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.core.numerics import backends
from evojax_robust.strategies.wrappers import regression

pytestmark = pytest.mark.usefixtures("quick_engine")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("count", "terms"), [(8, 4), (12, 7), (20, 10)])
@pytest.mark.slow
def test_the_model_is_weighted_least_squares_with_the_terms_that_the_data_allow(count, terms):
    generator = np.random.default_rng(count)
    x, cost = generator.normal(size=(20, 3)) * [1e-6, 1, 1e6], np.full(20, np.inf)
    cost[:count] = generator.normal(size=count)
    model, correlation = regression.fitted(jnp.array(x), jnp.array(cost), jnp.arange(20))

    rank, used = scipy.stats.rankdata(cost[:count]) - 1, 0.75 * (count + 1)
    weights = np.where(rank < used, 20 - 19 * rank / used, 0)
    u = (x[:count] - model.centre) @ np.array(model.whitening).T
    np.testing.assert_allclose(np.cov(u.T, aweights=weights, bias=True), np.eye(3), atol=1e-9)
    design = np.column_stack([np.ones(count), u, u * u, u * np.roll(u, 1, axis=1)])[:, :terms]
    solution = np.linalg.lstsq(weights[:, None] * design, weights * cost[:count])[0]
    expected = design @ solution
    np.testing.assert_allclose(model(x[:count]) + cost.min(), expected, atol=1e-7)
    assert correlation == pytest.approx(scipy.stats.kendalltau(expected[:15], cost[:count][:15])[0])


def test_an_accelerator_solves_least_squares_whatever_the_size_of_the_values():
    generator = np.random.default_rng(0)
    design = np.float32(generator.normal(size=(20, 6)))
    design[:, 0], design[:, 4] = 1, 0  # a constant, and a term that is left out
    noise = generator.random(20)
    values = np.float32([noise, 1e30 * noise, 1e-30 * noise, 10 + design[:, 1], 0 * noise])
    with backends.only("accelerator"):
        found = jax.jit(jax.vmap(regression._bordered, (None, 0)))(design, values)
    matrix = np.float64(design).T @ design
    matrix += 100 * np.finfo("f").eps * matrix.diagonal().max() * np.eye(6)
    for coefficients, row in zip(np.asarray(found), np.float64(values), strict=True):
        expected = np.linalg.solve(matrix, row @ design)
        np.testing.assert_allclose(coefficients, expected, rtol=0, atol=1e-6 * row.max())


@pytest.mark.slow
def test_it_spares_most_evaluations_of_a_quadratic_and_loses_nothing_where_it_cannot():
    matrix = np.random.default_rng(0).normal(size=(4, 4))

    def spent(strategy, objective):
        options = {"bounds": [(-5, 5)] * 4, "evaluations": 5000, "trials": 3, "jit": False}
        result = er.minimize(objective, strategy=strategy, target=1e-8, **options)
        # Of the eight rows, an ask has a tenth (rounded up), the rest, or all.
        # One call in each trial is repeated, as a test for noise.
        sizes = np.diff(result.history["evaluations"])
        assert np.all(np.sum(~np.isin(sizes, [0, 1, 7, 8]), axis=1) <= 1)
        assert set(sizes.ravel()) <= {0, 1, 2, 7, 8, 9}
        assert np.all(result.status == "target")
        known = np.isfinite(result.population.fitness)
        values = np.apply_along_axis(objective, -1, result.population.x)
        np.testing.assert_allclose(result.population.fitness[known], values[known])
        return result.evaluations.mean()

    for objective, most in [
        (lambda x: np.sum((matrix @ (x - 1)) ** 2), 0.3),
        (lambda x: np.abs(x - 1).max(), 1.2),
    ]:
        assert spent(er.Surrogate(), objective) < most * spent(er.CMAES(), objective)
