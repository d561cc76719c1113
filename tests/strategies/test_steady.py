"""The search for results that arrive one at a time: its model, and what it finds."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize, rosen
from scipy.stats import ortho_group

import evojax_robust as er
from evojax_robust.strategies.steady.distribution import Distribution
from evojax_robust.strategies.steady.model import FIRST_SETTINGS, Frame, Model, Warps, variations
from tests.simulators import BOX, bowl, finish

ROTATION = ortho_group.rvs(3, random_state=0)


def test_the_model_is_a_gaussian_process_and_its_errors_are_those_of_leaving_one_out():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(21, 3)), random.normal(size=21)
    whitening, deviations = random.normal(size=(3, 3)), np.array([1.0, 2, 3])
    unwarped = Warps(y[:20, None, None], np.zeros((1, 1)))
    model = Model(Frame(x[0], whitening, deviations), x[:20], unwarped, [FIRST_SETTINGS])

    radius = np.sqrt(np.median(np.sum(((x[:20] - x[0]) @ whitening) ** 2, axis=1)))
    u, a = (x - x[0]) @ whitening / radius, (x - x[0]) / deviations / radius
    full, axial, rough, noise, length = np.exp(FIRST_SETTINGS[:5])
    r = np.sqrt(5) * np.linalg.norm(u[:, None] - u, axis=-1) / length
    kernel = 1 + u @ u.T + full * (u @ u.T) ** 2 + axial * a**2 @ a.T**2
    kernel += rough * (1 + r + r**2 / 3) * np.exp(-r)
    noisy, level = kernel + np.diag(noise * (0.05 + np.sum(u**2, axis=1))), np.median(y[:20])

    def predicted(row):
        rest = [i for i in range(20) if i != row]
        return level + kernel[row, rest] @ np.linalg.solve(noisy[rest][:, rest], y[rest] - level)

    np.testing.assert_allclose(model(x[20:])[0, 0], predicted(20), rtol=1e-6)
    np.testing.assert_allclose(model.errors[:, 0], [y[i] - predicted(i) for i in range(20)], 1e-6)


def test_the_model_finds_the_warp_that_makes_a_quadratic():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 3))
    squares, settings = np.sum((x @ ROTATION * [1, 2, 3]) ** 2, axis=1), FIRST_SETTINGS
    for _ in range(30):
        frame, warps = Frame(np.zeros(3), np.eye(3), np.ones(3)), Warps.of_costs(squares**2)
        model = Model(frame, x, warps, variations(settings, random, 3))
        settings = model.settings
    assert np.corrcoef(model.values[:, 0], squares)[0, 1] > 0.995
    assert np.corrcoef(squares**2, squares)[0, 1] < 0.96


def test_the_distribution_learns_the_inverse_hessian():
    random, root = np.random.default_rng(0), ROTATION * [1, 30, 1000]
    normal = Distribution(np.ones(3), np.ones(3), 21)
    for _ in range(80):
        points = normal.sample(random, 21)
        normal.update(points[np.argsort(np.sum((points @ root) ** 2, axis=1))], np.zeros(3))
    assert np.linalg.cond(normal.root @ root) < 3
    assert np.abs(normal.mean).max() < 1e-6


@pytest.mark.parametrize(
    ("objective", "options", "most"),
    [
        (lambda x: bowl(1 + (x - 1) @ ROTATION * [1, 30, 1000]), {}, 1e-10),
        (rosen, {"evaluations": 500}, 1e-8),
        (lambda x: np.nan if x[0] > 1 else bowl(x), {}, 1e-8),
        (lambda x: 1e308 if x[0] > 1.5 else bowl(x), {}, 1e-8),
        (lambda x: bowl(x) if bowl(x) < 0.2 else np.nan, {"x0": [1.2] * 3}, 1e-8),
        (lambda x: bowl(x / 1000), {"x0": [0.0] * 3, "bounds": None}, 1e-8),
        (lambda x: x.sum() + 15, {}, 0),
        (lambda x: bowl(x) - 1, {"bounds": [(2, 2), (-5, 5)]}, 1e-8),
        (lambda x: bowl(x - 16), {"bounds": er.Integer(0, 100, shape=(4,))}, 0),
    ],
    ids=["stiff", "valley", "nan", "penalty", "island", "far", "corner", "fixed", "integers"],
)
def test_it_finds_the_minimum_with_eight_points_pending(objective, options, most):
    search = er.Search(**{"bounds": BOX, "evaluations": 200} | options)
    assert finish(search, objective).fun <= most


def test_it_restarts_to_leave_a_local_minimum():
    def wells(x):
        return min(bowl(x) + 1, 0.3 * bowl(x + 4))

    result = finish(er.Search([1.0, 1.0], bounds=BOX[:2], evaluations=400), wells, workers=1)
    assert result.fun < 1e-6


@pytest.mark.parametrize("lower", [-np.inf, 1])
def test_it_agrees_with_slsqp_under_constraints(lower):
    constraints = [
        NonlinearConstraint(lambda x: x @ x, lower, 1),
        NonlinearConstraint(lambda x: 1e4 * (x[0] - x[1] ** 3), -np.inf, 3e3),
    ]
    found = finish(er.Search(bounds=[(0, 2)] * 3, constraints=constraints, evaluations=200), rosen)
    expected = minimize(rosen, found.x + 0.02, method="SLSQP", constraints=constraints, tol=1e-12)
    assert found.status == "evaluations"
    assert found.fun == pytest.approx(expected.fun, rel=1e-5)
    np.testing.assert_allclose(found.constraints, [c.fun(found.x) for c in constraints])


def test_under_noise_the_answer_is_feasible_and_better_than_the_luckiest_point():
    random, inside = np.random.default_rng(0), NonlinearConstraint(lambda x: x @ x, 0, 1)
    search = er.Search(bounds=BOX, constraints=inside, noisy=True, evaluations=200)
    found = finish(search, lambda x: bowl(x) + 0.3 * random.normal())
    least, last = (3**0.5 - 1) ** 2, found.table.tail(10)
    assert found.x @ found.x <= 1
    assert bowl(found.x) < least + 0.03
    assert (last.filter(like="x[") == found.x).all(axis=None)
    assert found.fun == pytest.approx(last["value"].mean())
    assert abs(found.fun - least) < 0.3 < least - found.table.query("feasible")["value"].min()
