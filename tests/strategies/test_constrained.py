"""Explicit constraints, against SciPy and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_robust as er
from evojax_robust.core.numerics import ranking

pytestmark = pytest.mark.usefixtures("quick_engine")

# Problem 71 of Hock and Schittkowski 1981.
HS71 = er.Problem(
    lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    [(1, 5)] * 4,
    inequality=lambda x: 25 - x.prod(),
    equality=lambda x: x @ x - 40,
)


def outside_unit_disc(x):
    return x @ x - 1


DISC = er.Problem(jnp.sum, [(-3, 3)] * 2, inequality=outside_unit_disc)


@pytest.mark.parametrize("strategy", [er.Restart(), er.DE(50)], ids=["Restart", "DE"])
@pytest.mark.slow
def test_the_lagrangian_agrees_with_slsqp(strategy):
    constraints = [
        {"type": "ineq", "fun": lambda x: -HS71.inequality(x)},
        {"type": "eq", "fun": HS71.equality},
    ]
    options = {"bounds": HS71.bounds, "constraints": constraints, "tol": 1e-10}
    expected = scipy.optimize.minimize(HS71.fn, [1, 5, 5, 1], **options)
    result = er.minimize(HS71, strategy=er.Constrained(strategy), evaluations=40_000, trials=5)
    assert np.median(result.fun) == pytest.approx(expected.fun, abs=1e-5)
    for x, fun, status in zip(result.x, result.fun, result.status, strict=True):
        assert status == "evaluations"
        assert HS71.inequality(x) <= 1e-13
        assert abs(HS71.equality(x)) <= 1e-6 + 1e-13
        assert fun == pytest.approx(HS71(x), rel=1e-14)


@pytest.mark.parametrize("method", ["ranking", "lagrangian"])
@pytest.mark.slow
def test_the_answer_is_feasible_or_the_status_says_not(method):
    strategy = er.Constrained(er.DE(20), method=method)
    result = er.minimize(DISC, strategy=strategy, target=1e-8 - 2**0.5)
    assert result.status == "target"
    assert result.x @ result.x <= 1
    assert np.all(result.history["best"] >= -(2**0.5) - 1e-12)

    again = er.minimize(DISC, result.population, strategy=strategy, generations=3)
    assert -(2**0.5) - 1e-12 <= again.fun <= result.population.fitness.min()

    apart = er.minimize(DISC, bounds=[(2, 3)] * 2, strategy=strategy, target=100)
    assert apart.status == "infeasible"
    np.testing.assert_allclose([*apart.x, apart.fun], [2, 2, 4], atol=1e-6)
    assert np.all(apart.history["best_so_far"] == np.inf)


@pytest.mark.slow
def test_the_default_strategy_maximising_and_recording_the_violation():
    result = er.minimize(DISC, maximize=True, record="violation", generations=200)
    assert 1.4 < result.fun <= 2**0.5
    assert result.history["violation"][-1] == 0


def test_plain_python_constraints_and_objective():
    def constraint(x):
        return [float(np.hypot(*x)) - 1, 0.0 if x[0] < 0 else 1.0]

    strategy = er.Constrained(er.DE(20), constraint)
    options = {"bounds": [(-3, 3)] * 2, "jit": False, "target": 1e-10 - 2**0.5}
    calls = []
    result = er.minimize(lambda x: calls.append(x) or float(sum(x)), strategy=strategy, **options)
    assert result.status == "target"
    assert result.evaluations == len(calls) == 20 * result.generations  # infeasible points too
    assert max(np.hypot(*x) for x in calls) > 1


def test_under_noise_the_answer_is_still_feasible():
    ring = dataclasses.replace(er.problems.sphere(2), inequality=lambda x: 100 - x @ x)
    strategy = er.Constrained(er.CES())  # the centre of its members lies in the hole
    result = er.minimize(er.problems.noisy(ring, 50.0), strategy=strategy, generations=30, trials=8)
    assert np.all(np.sum(result.x**2, axis=1) >= 100)


def test_constraints_are_never_ignored():
    with pytest.raises(ValueError, match="which Restart would ignore.*Constrained"):
        er.minimize(DISC, strategy=er.Restart(er.DE()))
    both = er.Constrained(er.DE(20), lambda x: -x[0])
    np.testing.assert_allclose(er.minimize(DISC, strategy=both).x, [0, -1], atol=1e-3)
    moved = er.problems.shifted(DISC, 1.0)
    assert moved.inequality(np.ones(2)) == -1


def test_bad_constraints():
    with pytest.raises(TypeError, match="not truth values"):
        er.Constrained(er.DE(), lambda x: x[0] < 1).init(jax.random.key(0), np.zeros(2))
    with pytest.raises(TypeError, match="inequality must be one function"):
        er.Constrained(er.DE(), [outside_unit_disc])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_preference_order(x64, dtype):
    fitness = np.array([-1e9, 1e-20, 2e-20, 1e9, 5, -1e9, np.inf, np.inf, np.nan], dtype)
    violation = np.array([0, 0, 0, 0, 1e-10, 2e-10, 1e9, 0, 0], dtype)
    cost = ranking.preference(ranking.to_cost(fitness), violation)
    assert np.all(cost[:-1] < cost[1:])
    restored = ranking.to_fitness(ranking.from_preference(cost))
    np.testing.assert_array_equal(restored, np.where(violation > 0, np.inf, fitness))


def test_feasible_values_tie_above_the_root_of_the_largest_float():
    cost = ranking.preference(
        np.float32([1.7e19, 1.8e19, 1.9e19, 1e38, 0]), np.float32([0, 0, 0, 0, 1e-30])
    )
    assert cost[0] < cost[1] < cost[2] == cost[3] < cost[4]


@pytest.mark.parametrize("jit", [True, False])
def test_a_deterministic_flag(jit):
    def objective(x):
        return x[0], x[0] > 1

    options = {"strategy": er.DE(10), "generations": 60, "jit": jit}
    result = er.minimize(objective, bounds=[(0, 3)], **options)
    assert 1 < result.fun < 1.01
    assert result.feasibility == 1
    assert er.minimize(objective, bounds=[(0, 1)], **options).status == "infeasible"
    with pytest.raises(ValueError, match="one boolean"):
        er.minimize(lambda x: (x[0], x[0]), bounds=[(0, 1)], **options)
