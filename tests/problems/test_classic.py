"""The test functions against the printed formulas, evaluated with 400 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from mpmath import cos, e, exp, floor, fprod, pi, sin, sqrt

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("x64")


def u(x, a):
    return sum(100 * (abs(v) - a) ** 4 for v in x if abs(v) > a)


def ackley(x):
    radius, ripple = sqrt(sum(v**2 for v in x) / len(x)), sum(cos(2 * pi * v) for v in x) / len(x)
    return -20 * exp(-radius / 5) - exp(ripple) + 20 + e


def penalized_1(x):
    y = [1 + (v + 1) / 4 for v in x]
    middle = sum((y[i] - 1) ** 2 * (1 + 10 * sin(pi * y[i + 1]) ** 2) for i in range(len(x) - 1))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + u(x, 10)


def penalized_2(x):
    middle = sum((x[i] - 1) ** 2 * (1 + sin(3 * pi * x[i + 1]) ** 2) for i in range(len(x) - 1))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return (sin(3 * pi * x[0]) ** 2 + middle + last) / 10 + u(x, 5)


def griewank(x):
    return sum(v**2 for v in x) / 4000 - fprod(cos(v / sqrt(i)) for i, v in enumerate(x, 1)) + 1


def rosenbrock(x):
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (x[i] - 1) ** 2 for i in range(len(x) - 1))


def ellipsoid(x):
    return sum(10 ** (mpmath.mpf(6 * i) / (len(x) - 1)) * v**2 for i, v in enumerate(x))


PRINTED = {
    "gaussian_peak": (6, lambda x: 3.1 - 3.1 * exp(-sum(v**2 for v in x) / (2 * 2.0**2))),
    "ellipsoid": (100, ellipsoid),
    "sphere": (100, lambda x: sum(v**2 for v in x)),
    "schwefel_2_22": (10, lambda x: sum(map(abs, x)) + fprod(map(abs, x))),
    "schwefel_1_2": (100, lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x)))),
    "schwefel_2_21": (100, lambda x: max(map(abs, x))),
    "rosenbrock": (30, rosenbrock),
    "step": (100, lambda x: sum(floor(v + 0.5) ** 2 for v in x)),
    "rastrigin": (5.12, lambda x: sum(v**2 - 10 * cos(2 * pi * v) + 10 for v in x)),
    "ackley": (32, ackley),
    "griewank": (600, griewank),
    "penalized_1": (50, penalized_1),
    "penalized_2": (50, penalized_2),
}


@pytest.mark.parametrize("function", PRINTED)
@pytest.mark.parametrize("dim", [2, 7])
def test_values_keep_their_precision_down_to_the_optimum(function, dim):
    edge, printed = PRINTED[function]
    problem = getattr(er.problems, function)(dim)
    np.testing.assert_array_equal(problem.bounds.upper, [edge] * dim)
    np.testing.assert_array_equal(problem.bounds.lower, [-edge] * dim)
    distances = np.repeat([edge, 1, 1e-4, 1e-12, 1e-100, 0], 3)[:, None]
    points = problem.optimum + distances * np.random.default_rng(0).uniform(-1, 1, (18, dim))
    with mpmath.workdps(400):
        expected = [float(printed([mpmath.mpf(v) for v in x])) for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(points), expected, rtol=1e-12)
    assert expected[-1] == problem.minimum == 0


@pytest.mark.parametrize("function", [*PRINTED, "schwefel_2_26"])
def test_the_dtype_is_followed(function):
    problem = getattr(er.problems, function)(3)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(problem, jnp.ones(3, jnp.float32)).dtype == jnp.float32


def test_calling_a_problem():
    assert er.problems.sphere(2)([3, 4]) == 25
    with pytest.raises(ValueError, match=r"one point of shape \(2,\)"):
        er.problems.sphere(2)(np.zeros((5, 2)))
    with pytest.raises(ValueError, match="dim must be a whole number of at least 2"):
        er.problems.rosenbrock(1)


def test_the_ellipsoid_in_one_dimension():
    assert er.problems.ellipsoid(1)([3.0]) == 9


def test_schwefel_2_26():
    problem = er.problems.schwefel_2_26(3)
    generator = np.random.default_rng(0)
    near = problem.optimum + np.logspace(-9, 1, 11)[:, None] * generator.normal(size=(11, 3))
    points = np.vstack([generator.uniform(-500, 500, (30, 3)), near, [-500, 0, 500]])
    with mpmath.workdps(50):
        peak = mpmath.findroot(lambda v: mpmath.tan(sqrt(v)) + sqrt(v) / 2, 421)
        top = peak * sin(sqrt(peak))
        expected = [
            float(sum(top - v * sin(sqrt(abs(v))) for v in map(mpmath.mpf, x))) for x in points
        ]
    values = jax.jit(jax.vmap(problem))(np.vstack([points, problem.optimum, [713] * 3]))
    np.testing.assert_allclose(values[:-2], expected, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(problem.optimum, float(peak), rtol=1e-15)
    np.testing.assert_array_equal([problem.bounds.upper, -problem.bounds.lower], 500)
    assert problem.minimum <= values[-2] < 1e-14
    assert values[-1] > 1  # outside the box, where the printed formula is far below 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_noisy_quartic(dtype):
    problem, keys = er.problems.noisy_quartic(3), jax.random.split(jax.random.key(0), 4000)
    with jax.numpy_dtype_promotion("strict"):
        values = jax.vmap(problem, (None, 0))(np.array([1, -0.5, 1], dtype), keys)
    assert values.dtype == dtype
    quantiles = np.sort(values) - (1 + 2 / 16 + 3)
    np.testing.assert_allclose(quantiles, np.linspace(0, 1, 4000), atol=0.04)
    assert 0 <= quantiles[0] < quantiles[-1] <= 1
    np.testing.assert_array_equal([problem.bounds.upper, -problem.bounds.lower], 1.28)


def test_transforms_keep_the_minimum():
    problem = er.problems.cec2015(4, 3)
    assert er.problems.noisy(er.problems.shifted(er.problems.rotated(problem)), 1).minimum == 400
    assert er.Problem(jnp.sum).minimum is None
