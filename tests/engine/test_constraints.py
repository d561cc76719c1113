"""`constraints=`, and constraints that are evaluated with the objective."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

# Problem 71 of Hock and Schittkowski 1981, and its solution.
BOX, LEAST, BEST = [(1, 5)] * 4, 17.0140173, [1, 4.7429994, 3.8211503, 1.3794082]
LIMITS = [(25, None), (40, 40)]
PLAIN = {"bounds": BOX, "jit": False, "evaluations": 200}


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def simulate(x):
    return cost(x), [x.prod(), x @ x]


def counted(function, calls):
    return lambda x: calls.append(x.copy()) or function(x)


def assert_solved(result):
    assert result.fun == pytest.approx(LEAST, abs=1e-5)
    np.testing.assert_allclose(result.x, BEST, atol=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
        (
            {"type": "ineq", "fun": lambda x, a: x.prod() - a, "args": (25,)},
            {"type": "eq", "fun": lambda x: x @ x - 40},
        ),
    ],
    ids=["NonlinearConstraint", "dicts"],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_scipys_forms_mean_what_they_do_there(constraints):
    expected = scipy.optimize.minimize(cost, [1, 5, 5, 1], bounds=BOX, constraints=constraints)
    assert_solved(expected)
    result = er.minimize(cost, constraints=constraints, **PLAIN)
    assert_solved(result)
    values = np.array([result.x.prod(), result.x @ result.x])
    np.testing.assert_array_equal(
        result.constraints, values - [25, 40] * np.array(type(constraints) is tuple)
    )


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_values_keep_their_order_wherever_they_come_from(jit):
    problem = er.Problem(simulate, BOX, inequality=lambda x: x[0] - 9)
    linear = LinearConstraint([[1, 2, 3, 4], [0, 1, 0, 0]], ub=[99, np.inf])
    result = er.minimize(
        problem, constraints=[LIMITS[0], linear, LIMITS[1]], jit=jit, evaluations=200
    )
    assert_solved(result)
    x = result.x
    expected = [x[0] - 9, x.prod(), x @ [1, 2, 3, 4], x[1], x @ x]
    np.testing.assert_allclose(result.constraints, expected, rtol=1e-14)


@pytest.mark.parametrize("vectorized", [False, True])
def test_one_call_gives_the_value_and_the_constraints(vectorized):
    def batched(x):
        return [cost(row) for row in x], np.array([simulate(row)[1] for row in x])

    calls = []
    problem = er.Problem(counted(batched if vectorized else simulate, calls), vectorized=vectorized)
    result = er.minimize(problem, constraints=LIMITS, **PLAIN)
    assert_solved(result)
    assert result.evaluations == result.constraint_evaluations == len(np.vstack(calls)) == 200


def test_constraints_run_in_the_executor_once_for_each_point_and_are_counted():
    calls, threads = [], []

    def both(x):
        threads.append(threading.current_thread())
        values = simulate(x)[1]
        x[:] = np.nan  # it has its own copy
        return values

    constraint = NonlinearConstraint(both, [25, 40], [np.inf, 40])
    with ThreadPoolExecutor(2) as pool:
        result = er.minimize(counted(cost, calls), constraints=constraint, executor=pool, **PLAIN)
    assert_solved(result)
    assert (result.evaluations, result.constraint_evaluations) == (len(calls), len(threads))
    assert threads.count(threading.main_thread()) == 1  # to learn how many values it has


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("x0", [None, [1, 1, 1, 1.0]], ids=["no x0", "x0 outside"])
def test_keep_feasible_spares_the_objective_and_the_budget(x0, vectorized):
    calls, checks = [], []
    kept = NonlinearConstraint(counted(np.prod, checks), 25, np.inf, keep_feasible=True)
    objective = counted(lambda x: np.apply_along_axis(cost, -1, x), calls)
    constraints = [kept, NonlinearConstraint(lambda x: x @ x, 40, 40)]
    result = er.minimize(
        er.Problem(objective, vectorized=vectorized), x0, constraints=constraints, **PLAIN
    )
    assert_solved(result)
    assert np.vstack(calls).prod(axis=1).min() >= 25
    assert result.evaluations == len(np.vstack(calls)) == 200
    assert result.constraint_evaluations == len(checks) > 201


@pytest.mark.slow
def test_a_known_point_that_lies_outside_is_counted_once():
    calls, checks = [], []
    kept = NonlinearConstraint(counted(np.sum, checks), -np.inf, 6, keep_feasible=True)
    options = {"bounds": er.Integer(0, 9, shape=2), "constraints": kept, "evaluations": 25}
    result = er.minimize(counted(lambda x: -x.prod(), calls), jit=False, **options)
    assert (result.fun, result.evaluations) == (-9, len(calls))
    assert result.constraint_evaluations == len(checks)


@pytest.mark.slow
def test_keep_feasible_for_a_compiled_objective_and_for_no_feasible_point():
    seen = []

    def entropy(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x)) - 0.01 * jnp.log(0.5 - x.sum())

    kept = LinearConstraint(np.ones(2), ub=0.5, keep_feasible=True)
    options = {"constraints": kept, "evaluations": 150}
    result = er.minimize(entropy, bounds=[(0, 1)] * 2, **options)
    root = scipy.optimize.brentq(lambda t: np.log(t) + 1 + 0.01 / (0.5 - 2 * t), 0.1, 0.2499)
    np.testing.assert_allclose(result.x, root, rtol=1e-4)
    assert np.sum(seen, axis=1).max() <= 0.5

    seen.clear()
    result = er.minimize(entropy, bounds=[(1, 2)] * 2, **options)
    assert (result.status, result.evaluations, seen) == ("infeasible", 0, [])
    np.testing.assert_allclose([*result.x, *result.constraints], [1, 1, 2])


def test_errors_that_count_as_nan_do_not_end_the_search():
    def fragile(x):
        if x[1] < 3.2:
            raise RuntimeError("no mesh")
        return simulate(x)

    with pytest.warns(RuntimeWarning, match="no mesh"):
        assert_solved(er.minimize(fragile, constraints=LIMITS, on_error="nan", **PLAIN))
    constraint = NonlinearConstraint(lambda x: fragile(x)[1], [25, 40], [np.inf, 40])
    with pytest.warns(RuntimeWarning, match="no mesh"):
        assert_solved(
            er.minimize(cost, [3, 3, 3, 3], constraints=constraint, on_error="nan", **PLAIN)
        )


@pytest.mark.slow
@pytest.mark.parametrize("inner", [er.DE(20), er.CMAES()], ids=["DE", "CMAES"])
def test_a_named_strategy_searches_as_if_it_had_called_the_constraints_itself(inner):
    own = er.Constrained(inner, lambda x: 25 - x.prod(), lambda x: x @ x - 40)
    options = {"bounds": BOX, "generations": 40, "record": "population"}
    expected = er.minimize(cost, strategy=own, **options)
    result = er.minimize(simulate, constraints=LIMITS, strategy=inner, **options)
    np.testing.assert_allclose(result.history["population"], expected.history["population"], 1e-6)
    np.testing.assert_allclose(result.population.fitness, expected.population.fitness, 1e-6)
    assert expected.constraints is None


@pytest.mark.slow
def test_under_noise_the_answer_is_a_feasible_centre():
    def noisy(x, key):
        return (x - 1) @ (x - 1) + 0.1 * jax.random.normal(key), x.sum() - 1

    problem = er.Problem(noisy, [(-3, 3)] * 2, stochastic=True, constraints=1)
    result = er.minimize(problem, evaluations=4000, trials=6)
    np.testing.assert_allclose(result.constraints[:, 0], result.x.sum(axis=1) - 1, atol=1e-14)
    assert np.all(result.constraints <= 0)
    assert np.abs(result.x - 0.5).max() < 0.15


def nearest_within(x, centre, radius):
    return (x - centre) @ (x - centre), x @ x - radius**2


@pytest.mark.slow
def test_items_on_the_host_and_in_a_trace():
    radii, options = np.float32([1, 2, 9]), {"bounds": [(-9, 9)] * 2, "evaluations": 150}

    def solve(radius):
        args = np.float32([3, 4]), radius
        return er.minimize(nearest_within, constraints=1, args=args, dtype="float32", **options)

    for result in solve(er.Each(radii)), jax.jit(jax.vmap(solve))(radii):
        np.testing.assert_allclose(result.fun, [16, 9, 0], rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(result.constraints[:, 0], [0, 0, -56], atol=0.1)


def test_a_checkpoint_goes_on_and_knows_the_limits(tmp_path):
    options = PLAIN | {"constraints": LIMITS, "checkpoint": tmp_path}
    er.minimize(simulate, callback=lambda so_far: so_far.evaluations > 20, **options)
    with pytest.raises(ValueError, match="limits of the constraints"):
        er.minimize(simulate, **options | {"constraints": [(26, None), (40, 40)]})
    whole = er.minimize(simulate, constraints=LIMITS, **PLAIN)
    for _ in "resumed", "read":
        result = er.minimize(simulate, **options)
        np.testing.assert_array_equal(
            [*result.x, *result.constraints], [*whole.x, *whole.constraints]
        )


def test_a_sweep_has_the_values():
    problems = {
        "fenced": er.Problem(simulate, constraints=LIMITS, bounds=BOX),
        "free": er.Problem(cost, BOX),
    }
    data = er.sweep(er.DE(8), problems, trials=2, generations=3, jit=False).squeeze("strategy")
    x, values = (data[name].sel(problem="fenced").values for name in ("x", "constraints"))
    np.testing.assert_allclose(values, [simulate(row)[1] for row in x])
    assert data["constraints"].sel(problem="free").isnull().all()


@pytest.mark.parametrize(
    ("objective", "constraints", "message"),
    [
        (cost, lambda x: x[0], r"NonlinearConstraint\(g, -np.inf, 0\)"),
        (cost, {"type": "le", "fun": cost}, "constraint type"),
        (cost, {"type": "eq"}, "'fun' of a dict"),
        (cost, [(2, 1)], "put the lower one first"),
        (cost, NonlinearConstraint(lambda x: x, [0, 0], 1), "returns 4 values"),
        (cost, NonlinearConstraint(lambda x: x[0] > 1, 0, 1), "not truth values"),
        (cost, LinearConstraint([[1, 1]], 0, 1), "a column for each of the 4"),
        (cost, 2, "must end with `return value, constraints`"),
        (simulate, 3, "limits for 3 values of the objective, but it returned 2"),
        (simulate, None, "as in constraints=2"),
    ],
)
def test_mistakes_are_named_before_compiling(objective, constraints, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        er.minimize(objective, bounds=BOX, constraints=constraints)
    assert "jit(start)" not in compilations
