"""The factorisations that an accelerator does without a library, against SciPy's."""

import jax
import numpy as np
import scipy.linalg
from scipy import stats

from evojax_robust.core.numerics import backends, triangular

SIZE = 12  # two whole blocks, and a part of one
CONDITIONS = 1, 1e3, 1e6


def on_accelerator(function, *batches):
    with backends.only("accelerator"):
        return jax.device_get(jax.jit(jax.vmap(function))(*batches))


def with_singular_values(values, symmetric):
    left, right = stats.ortho_group.rvs(SIZE, size=2, random_state=0)
    return np.float32(left * values @ (left if symmetric else right).T)


def test_the_factor_and_the_solution_are_backward_stable_or_else_dropped():
    good = [with_singular_values(np.geomspace(1, 1 / c, SIZE), True) for c in CONDITIONS]
    bad = [with_singular_values([*np.ones(SIZE - 1), -0.1], True)]
    for place, entry in (0, 0), (6, -1), (6, np.nan), (SIZE - 1, 0), (SIZE - 1, -1):
        bad.append(np.eye(SIZE, dtype="f"))
        bad[-1][place, place] = entry
    matrices, right = np.stack(good + bad), np.arange(1, SIZE + 1, dtype="f")
    factors, solutions = on_accelerator(lambda a: triangular.factorised(a, right), matrices)

    rounding = SIZE * np.finfo("f").eps
    for matrix, condition, factor, x in zip(good, CONDITIONS, factors, solutions, strict=False):
        expected, factor = scipy.linalg.cholesky(np.float64(matrix)).T, np.float64(factor)
        np.testing.assert_allclose(factor, expected, rtol=0, atol=rounding * condition**0.5)
        np.testing.assert_allclose(factor @ factor.T, matrix, rtol=0, atol=rounding)
        assert np.all(np.abs(factor @ x - right) <= rounding * np.abs(factor) @ np.abs(x))
    assert np.all(factors[len(good) :] == np.eye(SIZE))
    assert np.all(solutions[len(good) :] == right)


def test_the_least_pivot_is_that_of_qr_where_the_product_would_be_singular():
    rows = [with_singular_values(np.geomspace(1, 1 / c, SIZE), False) for c in CONDITIONS]
    rows += [np.diag(np.float32(np.arange(SIZE) != place)) for place in (0, 5)]
    found = on_accelerator(triangular.least_pivot, np.stack(rows))
    expected = [np.abs(np.diag(scipy.linalg.qr(np.float64(a.T))[1])).min() for a in rows]
    np.testing.assert_allclose(np.sqrt(found), expected, rtol=0, atol=2 * np.finfo("f").eps)
