"""Against the real SciPy."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.optimize

import evojax_robust as er

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

METHOD = er.interop.scipy_method(er.CMAES())


def test_scipy_with_args_bounds_and_counts():
    calls = []

    def objective(x, scale):
        calls.append(x)
        return scale * scipy.optimize.rosen(x)

    bounds = scipy.optimize.Bounds(-2, [0.5, 2])
    result = scipy.optimize.minimize(objective, [0, 0], (3.0,), METHOD, bounds=bounds)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.nfev) == (True, len(calls))
    np.testing.assert_allclose([*result.x, result.fun], [0.5, 0.25, 0.75], atol=1e-5)


@pytest.mark.parametrize("jit", [False, True])
def test_scipys_constraints(jit):
    constraints = [
        {"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (1.5,)},
        scipy.optimize.LinearConstraint([[1, 1, 1], [0, 1, -1]], [1, -np.inf], [1, -0.5]),
        scipy.optimize.NonlinearConstraint(lambda x: x @ x if jit else float(x @ x), 0, 9),
    ]
    result = scipy.optimize.minimize(
        lambda x: x @ x, np.zeros(3), method=METHOD, constraints=constraints, options={"jit": jit}
    )
    np.testing.assert_allclose(result.x, [1.5, -0.5, 0], atol=1e-4)
    assert result.success


def test_scipys_callback_tolerance_and_options():
    def run(**arguments):
        return scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=METHOD, **arguments)

    def stop(intermediate_result):
        if intermediate_result.fun < 0.1:
            raise StopIteration

    stopped, seen = run(callback=stop), []
    assert (stopped.status, stopped.success) == (99, False)
    assert stopped.fun < 0.1
    assert run(callback=seen.append, options={"maxiter": 5}).nit == len(seen) == 5
    assert run(tol=1e-4).nfev < run().nfev
    with pytest.warns(scipy.optimize.OptimizeWarning, match="'maxitr' .* Did you mean 'maxiter'"):
        assert run(options={"maxitr": 5, "maxiter": 7}).nit == 7


@pytest.mark.parametrize("limit", ["maxiter", "maxfev"])
def test_a_limit_that_runs_out_is_no_success_as_in_scipy(limit):
    ours, theirs = (
        scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=method, options={limit: 12})
        for method in (METHOD, "Nelder-Mead")
    )
    assert (ours.success, theirs.success) == (False, False)
    assert ours.status != 0
    assert limit in ours.message


@pytest.mark.parametrize("strategy", [er.DE(20), er.OnePlusOne()], ids=["population", "one parent"])
def test_without_a_limit_success_means_that_the_search_converged(strategy):
    def run(objective):
        method = er.interop.scipy_method(strategy)
        return scipy.optimize.minimize(objective, [3.0, 3.0], method=method)

    solved = run(lambda x: 1 + x @ x)
    assert (solved.success, solved.nit) == (True, 1000)
    assert solved.fun == pytest.approx(1, abs=1e-8)
    calls = itertools.count()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The objective seems to be noisy")
        assert not run(lambda x: 1e-20 * (x @ x - next(calls))).success  # tiny, and ever falling


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_integrality_agrees_with_differential_evolution(jit):
    def objective(x, centre):
        return ((x - centre) ** 2).sum()

    centre, integrality = np.array([0.3, 7.6, -2.2, 1.4]), [False, True, False, True]
    limit = scipy.optimize.LinearConstraint([[0, 1, 0, 1]], ub=7.5)
    given = {"args": (centre,), "constraints": limit, "bounds": [(-9.5, 9.5)] * 4}
    theirs = scipy.optimize.differential_evolution(
        objective, integrality=integrality, seed=0, tol=1e-9, polish=False, **given
    )
    method = er.interop.scipy_method(er.CMAES(20), integrality=integrality if jit else None)
    options = {"jit": True} if jit else {"integrality": integrality}
    given["bounds"][1] = None, None
    ours = scipy.optimize.minimize(
        objective, [0, 0.4, 0, 0], method=method, options=options, **given
    )
    np.testing.assert_array_equal(ours.x[1::2], theirs.x[1::2])
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)
    with pytest.raises(ValueError, match="integrality must have a truth value for each of the 2"):
        scipy.optimize.minimize(objective, [0, 0], method=METHOD, options={"integrality": [1] * 3})


def bowl(x):
    return ((x - 2.5) ** 2).sum()


@pytest.mark.parametrize("scale", [1, 1e3])
def test_tol_does_not_take_a_flat_line_for_convergence(scale):
    times = np.linspace(0, 4, 20)

    def decay(p):
        return scale * np.sum((p[1] * np.exp(-p[0] * times) - 3 * np.exp(-0.7 * times)) ** 2)

    given = {"bounds": [(0, 5)] * 2, "tol": 1e-8, "options": {"maxfev": 3000}}
    result = scipy.optimize.minimize(decay, [1.0, 0.0], method=er.interop.scipy_method(), **given)
    np.testing.assert_allclose(result.x, [0.7, 3], atol=1e-3)
    assert result.success


@pytest.mark.parametrize("bounds", [[(0, 2)], [(None, 2)] * 2, scipy.optimize.Bounds(0, 2)])
def test_a_start_outside_the_bounds_is_moved_in_as_scipy_does(bounds):
    ours, theirs = (
        scipy.optimize.minimize(bowl, [7.0, 1.0], method=method, bounds=bounds)
        for method in (METHOD, "L-BFGS-B")
    )
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


def test_it_is_a_local_method_for_basinhopping():
    local = {"method": METHOD, "bounds": [(0, 2)] * 2, "options": {"maxiter": 40}}
    result = scipy.optimize.basinhopping(bowl, [2.0, 2.0], niter=3, minimizer_kwargs=local)
    np.testing.assert_allclose(result.x, 2, atol=1e-2)


@pytest.mark.parametrize("jit", [False, True])
def test_an_objective_may_return_its_gradient_too(jit):
    def both(x):
        return bowl(x), 2 * (x - 2.5)

    result = scipy.optimize.minimize(both, [1, 1], method=METHOD, jac=True, options={"jit": jit})
    np.testing.assert_allclose(result.x, 2.5, atol=1e-5)


def test_keep_feasible_spares_the_objective_the_points_that_violate_those_rows():
    calls = []
    limits = scipy.optimize.LinearConstraint(np.eye(2), ub=1, keep_feasible=[True, False])
    result = scipy.optimize.minimize(
        lambda x: calls.append(x) or bowl(x), [0.9, 0.9], method=METHOD, constraints=limits
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert list(np.max(calls, axis=0) <= 1) == [True, False]
