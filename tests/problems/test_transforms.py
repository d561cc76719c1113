import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojax_robust as er
from evojax_robust.problems import noisy, rastrigin, rosenbrock, rotated, shifted, sphere

pytestmark = pytest.mark.usefixtures("x64")


def observe(problem, x):
    return jax.vmap(problem, (None, 0))(x, jax.random.split(jax.random.key(0), 20_000))


def test_an_explicit_shift():
    problem = shifted(rosenbrock(2), [3, -4])
    assert problem([5, -1]) == rosenbrock(2)([2, 3]) == 101
    np.testing.assert_array_equal(problem.optimum, [4, -3])
    with pytest.raises(ValueError, match="offset moves the optimum"):
        shifted(sphere(2), 101)


def test_a_seeded_shift_spreads_the_optimum_over_the_middle_of_the_box():
    problem = shifted(rastrigin(2000), seed=1)
    assert problem(problem.optimum) == 0
    assert stats.kstest(problem.optimum, stats.uniform(-4.096, 8.192).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(problem.optimum, shifted(rastrigin(2000), seed=1).optimum)
    assert np.all(problem.optimum != shifted(rastrigin(2000), seed=2).optimum)


def test_rotation_is_proper_and_about_the_optimum():
    identity = er.Problem(lambda x: x, [(-9, 9)] * 4, optimum=np.ones(4))
    matrix = jax.jacobian(rotated(identity, seed=3))(jnp.zeros(4))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4), atol=1e-14)
    assert np.linalg.det(matrix) == pytest.approx(1)
    assert np.all(np.abs(matrix) < 0.999)
    assert rotated(rosenbrock(4))(np.ones(4)) == 0


def test_noise():
    additive = observe(noisy(sphere(2), 0.5), np.array([3.0, 4.0]))
    assert stats.kstest(additive, stats.norm(25, 0.5).cdf).pvalue > 1e-3
    on_input = observe(noisy(sphere(3), [2, 2, 0], "input"), np.zeros(3))
    assert stats.kstest(on_input, stats.chi2(2, scale=4).cdf).pvalue > 1e-3
    twice = observe(noisy(noisy(sphere(1), 3.0), 4.0), np.zeros(1))
    assert stats.kstest(twice, stats.norm(0, 5).cdf).pvalue > 1e-3
    with pytest.raises(TypeError, match=r"problem\(x, key\)"):
        noisy(sphere(1), 1.0)(np.zeros(1))


def test_transforms_compose_on_a_pytree_problem():
    x0 = {"a": np.zeros(2), "b": np.zeros(())}
    plain = er.Problem(lambda x: jnp.sum(x["a"] ** 2) + x["b"] ** 2, x0=x0)
    problem = shifted(rotated(noisy(plain, 0.0, "input")), {"a": 1.0, "b": 2.0})
    assert problem.stochastic
    assert problem(x0, jax.random.key(0)) == pytest.approx(6)


def test_the_bounds_stay_and_constraints_and_truths_move_with_the_problem():
    def first(x):
        return x[0]

    names = "inequality", "equality", "true_value", "true_feasibility"
    problem = er.Problem(first, [(-9, 9)] * 3, **dict.fromkeys(names, first))
    moved, x = shifted(rotated(problem), [1, 2, 3]), np.array([0.5, -1, 2])
    assert moved.bounds == problem.bounds
    assert moved(x) != first(x)
    assert [getattr(moved, name)(x) for name in names] == [moved(x)] * 4
