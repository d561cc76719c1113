"""The default for many small searches, and its rule for stopping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import evojax_robust as er
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.strategies.local.descents import DESCENDING, Run

pytestmark = pytest.mark.usefixtures("x64")

TIMES = np.linspace(0, 10, 64)
BOUNDS = [(0, 5), (0, 2), (0.1, 10), (-np.pi, np.pi), (-2, 2)]


def wave(xp, a, rate, frequency, phase, offset):
    return a * xp.exp(-rate * TIMES) * xp.sin(frequency * TIMES + phase) + offset


def squares(p, curve):
    return jnp.sum((wave(jnp, *p) - curve) ** 2)


def curves(count):
    """With the sum of squares at each one's true parameters."""
    generator = np.random.default_rng(11)
    truths = generator.uniform([0.5, 0.05, 0.5, -3, -1], [3, 0.8, 8, 3, 1], (count, 5))
    noise = 0.05 * generator.normal(size=(count, 64))
    return wave(np, *truths.T[..., None]) + noise, (noise**2).sum(axis=1)


def test_a_step_updates_the_inverse_hessian_by_the_formula_of_bfgs():
    generator = np.random.default_rng(0)
    root, basis = generator.normal(size=(3, 3)), 0.2 * generator.normal(size=(3, 3))
    hessian, y = root @ root.T + 9 * np.eye(3), generator.normal(size=3)
    run = Run.among(jnp.zeros((4, 3)))._replace(phase=DESCENDING, y=y, basis=basis, probe=1e-7)
    run = run._replace(cost=y @ hessian @ y / 2, slope=basis @ hessian @ y, length=jnp.array(0.7))
    after = run.descended(jnp.sum(run.points @ hessian * run.points, axis=1) / 2)

    step = -0.7 * basis.T @ basis @ hessian @ y
    change = hessian @ step
    left = np.eye(3) - np.outer(step, change) / (step @ change)
    wanted = left @ basis.T @ basis @ left.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(after.y, y + step)
    np.testing.assert_allclose(after.basis.T @ after.basis, wanted, atol=1e-6)
    np.testing.assert_allclose(after.slope, after.basis @ hessian @ after.y, atol=1e-5)


@pytest.mark.slow
def test_many_fits_find_the_best_minimum_and_stop():
    data, goals = curves(600)
    data[7, 3] = np.nan
    found = er.minimize(squares, bounds=BOUNDS, args=(er.Each(data),))
    assert found.status[7] == "all_nan"
    assert found.evaluations[7] < 2500
    assert np.sum(found.status == "converged") == 599
    assert np.sum(found.fun <= goals) >= 597
    assert found.evaluations.mean() < 2900

    # They are minima of the user's own function, to the precision that its values allow.
    values, slopes = jax.vmap(jax.value_and_grad(squares))(found.x, data)
    np.testing.assert_allclose(found.fun, values, rtol=1e-12)
    is_inside = np.all(np.abs(found.x[..., None] - np.array(BOUNDS)) > 1e-3, axis=(1, 2))
    assert np.quantile(np.abs(slopes[is_inside]).max(axis=1), 0.99) < 1e-4

    # Nor does a result depend on the other items, or on its place among them.
    again = er.minimize(squares, bounds=BOUNDS, args=(er.Each(data[:300:-1]),))
    np.testing.assert_array_equal(again.x, found.x[:300:-1])


@pytest.mark.slow
@pytest.mark.usefixtures("quick_engine")
def test_a_lone_fit_stops_unless_it_has_a_budget_or_a_target():
    (curve,), (goal,) = curves(1)
    options = {"bounds": BOUNDS, "args": (curve,)}
    found = er.minimize(squares, **options)
    assert (found.status, found.fun <= goal) == ("converged", True)
    assert found.evaluations < 12_000

    for limit in {"generations": 1000}, {"target": -1}, {"seconds": 1}, {"evaluations": 10**5}:
        settings = Settings.checked(args=(curve,), **limit)
        problem = TracedProblem.checked(er.Problem(squares, BOUNDS), settings)
        assert not Job(er.Auto(), problem, settings.budget).may_end


@pytest.mark.slow
def test_runs_that_agree_near_zero_or_on_a_plateau_do_not_end_the_search():
    def objective(x, kind, centre):
        z = x - centre
        rastrigin = jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))
        return jnp.where(kind == 0, rastrigin, jnp.minimum(jnp.sum(z**2), 0.5))

    kinds, centres = np.arange(60) % 2, np.random.default_rng(0).uniform(-3, 3, (60, 3))
    centres[::2] = 1.2 + centres[::2] / 10
    found = er.minimize(objective, bounds=[(-5, 5)] * 3, args=(er.Each(kinds), er.Each(centres)))
    assert np.sum(found.fun > 1e-8) <= 1


@pytest.mark.slow
def test_a_close_fit_in_a_narrow_valley_is_followed_to_its_end():
    def residuals(p, curve, xp=jnp):
        return xp.exp(-TIMES[:, None] / 8 * p[3:]) @ p[:3] - curve

    truth = np.array([0.1, 0.9, 1.6, 1, 3, 5])
    data = residuals(truth, 0, np) + 1e-5 * np.random.default_rng(0).normal(size=(8, 64))
    found = er.minimize(
        lambda p, y: jnp.sum(residuals(p, y) ** 2), np.arange(1.0, 7), args=(er.Each(data),)
    )
    for value, curve in zip(found.fun, data, strict=True):
        best = least_squares(residuals, truth, args=(curve, np), method="lm", xtol=1e-14)
        assert value <= 2 * best.cost * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_engine")
def test_it_keeps_to_its_budget_and_bounds_and_never_ends_worse_than_x0():
    centres = np.array([[1.0, 2.0], [3.0, -4.0], [0.0, 0.0]])
    seen = {"record": "population", "evaluations": 100, "bounds": [(0, 2)] * 2}
    found = er.minimize(
        lambda x, c: abs(x - c).sum(), np.zeros(2), args=(er.Each(centres),), **seen
    )
    assert found.evaluations.tolist() == [100] * 3
    assert 0 <= np.nanmin(found.history["population"]) < np.nanmax(found.history["population"]) <= 2
    np.testing.assert_allclose(found.x, centres.clip(0, 2), atol=0.02)
    assert found.fun[2] == 0
