"""The grasp and the Khepera."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import evojax_robust as er
from evojax_robust.problems.robots import arena
from tests.problems import plain_grasp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

KEY = jax.random.key(0)


def test_the_grasps_constraints_are_those_of_mechanics(x64):
    problem, generator = er.problems.grasp(), np.random.default_rng(0)
    good = np.array([0, 2.1, -2.1, 0, 0, 0, 7, 7, 7, 300, 300, 300])
    points = good + generator.normal(size=(400, 12)) * np.repeat([0.1, 0.003, 1, 70], 3)
    functions = problem, problem.inequality, problem.equality
    values, limits, balance = jax.jit(jax.vmap(lambda x: [f(x) for f in functions]))(points)
    assert (limits.shape[1], balance.shape[1]) == (21, 6)
    assert np.abs(balance).max() < 1e-12
    checked = [plain_grasp.check(x) for x in points]
    np.testing.assert_allclose(-values, [slip for _, slip in checked], atol=1e-9)
    np.testing.assert_array_equal((limits <= 0).all(axis=1), [all(c.values()) for c, _ in checked])
    for name in "limits", "contact", "stable":
        assert 5 < sum(holds[name] for holds, _ in checked) < 395


@pytest.mark.slow
def test_rep_finds_grasps_that_hold():
    problem = er.problems.grasp()
    result = er.minimize(problem, strategy=er.Constrained(er.REP(40)), generations=2400, trials=4)
    for x, fun in zip(result.x, result.fun, strict=True):
        holds, slip = plain_grasp.check(x)
        assert all(holds.values())
        assert slip == pytest.approx(-fun)
    ax = er.analysis.draw(problem, x, Figure().subplots())
    assert f"{slip:.2f} mm" in ax.get_xlabel()


def blocked(x, y, margin):
    outside = (np.minimum(x, y) < margin) | (np.maximum(x, y) > arena.SIDE - margin)
    return outside | np.any([np.hypot(x - a, y - b) < r + margin for a, b, r in arena.OBSTACLES], 0)


def test_range_sensors_agree_with_marching_along_each_ray(x64):
    x, y, heading = np.random.default_rng(0).uniform(0, [800, 800, 7], (300, 3)).T
    pose = arena.Pose(*(a[~blocked(x, y, arena.RADIUS)] for a in (x, y, heading, 0 * x)))
    readings = jax.vmap(arena.sense)(pose)
    along, angle = np.arange(0, 100.05, 0.1), (pose.heading[:, None] + arena.RAYS)[..., None]
    x, y = (
        p[:, None, None] + (27.5 + along) * f(angle)
        for p, f in ((pose.x, np.cos), (pose.y, np.sin))
    )
    np.testing.assert_allclose(
        readings[:, :8], blocked(x, y, 0).cumsum(-1).clip(0, 1).mean(-1), atol=2e-3
    )
    assert np.mean(readings[:, :8] > 0) > 0.1
    left, right = arena.sense(arena.Pose(*np.array([100, 680, -0.3, 0])))[8:]
    assert left > right > 0


def test_the_wheels_drive_a_circle_and_obstacles_stop_it(x64):
    def path(start, left, right):
        def step(pose, _):
            return arena.drive(pose, left, right), pose

        return jax.lax.scan(step, arena.Pose(*np.array(start, float)), length=300)[1]

    circle = path([150, 100, 0, 0], 1.0, 3.0)  # of radius AXLE about a point to the left
    np.testing.assert_allclose(np.hypot(circle.x - 150, circle.y - 153), arena.AXLE, atol=1e-5)
    straight = path([120, 400, 0, 0], 4.0, 4.0)
    assert 272.5 - 4 < straight.x[-1] <= 272.5


def test_the_networks_follow_their_equations():
    generator = np.random.default_rng(0)
    readings, x = generator.random(10, np.float32), generator.uniform(-5, 5, 95)
    sigmoid, inputs, state = (
        lambda v: 1 / (1 + np.exp(-v)),
        np.append(readings, 1),
        np.float32(x[:5]),
    )
    genes = x.reshape(5, 19)
    bias, gain, tau = genes[:, 16], 10 ** (genes[:, 17] / 10), 10 ** (genes[:, 18] / 5)
    drive = genes[:, :11] @ inputs + genes[:, 11:16] @ sigmoid(gain * (state + bias))
    expected = state + 0.1 * (drive - state) / tau
    motors, new = er.problems.khepera().fn.policy(x, readings, state)
    np.testing.assert_allclose(new, expected, rtol=1e-4)
    np.testing.assert_allclose(motors, sigmoid(gain * (expected + bias))[:2], rtol=1e-3)

    weights = x[:91].reshape(13, 7)
    motors = er.problems.khepera_growing(units=7).fn.policy(np.append(x[:91], 3), readings)
    expected = sigmoid(weights[11:, :3] @ sigmoid(inputs @ weights[:11, :3]))
    np.testing.assert_allclose(motors, expected, rtol=1e-4)


def test_a_steered_robot_arrives_and_a_blind_one_does_not():
    """One hidden unit turns towards the light, and another away from what is ahead."""
    problem, genes = er.problems.khepera_growing(units=3), np.zeros((13, 3), np.float32)
    genes[[8, 9, 11, 12], 0] = 3, -3, -3, 3
    genes[[1, 2, 3, 4, 10, 11, 12], 1] = 5, 5, 5, 5, -4, 5, -5
    genes[[10, 11, 12], 2] = 5, 3, 0
    observe, keys = jax.jit(jax.vmap(problem, (None, 0))), jax.random.split(KEY, 50)
    x = np.append(genes, np.float32(3))
    assert np.mean(observe(x, keys) < 0) > 0.5
    assert not observe(np.append(0 * genes, np.float32(1)), keys).any()
    ax = er.analysis.draw(problem, x, Figure().subplots())
    assert len(ax.lines) == 12
    assert not any(blocked(*line.get_data(), arena.RADIUS - 1e-3).any() for line in ax.lines)


def test_a_count_changes_by_one_with_the_given_probability():
    strategy = er.Stepwise(er.CES(1, 4000), p_step=0.2)
    first, state = strategy.ask(strategy.init(KEY, bounds=[(0, 1), (1, 9)]))
    assert set(np.asarray(first[:, 1])) == {1}
    first, state = strategy.ask(strategy.init(KEY, [0.5, 6.0], bounds=[(0, 1), (1, 9)]))
    assert set(np.asarray(first[:, 1])) == {6}
    state = strategy.init(
        KEY, er.Population(np.float32([[0.5, 4]]), [0.0]), bounds=[(0, 1), (1, 9)]
    )
    counts, shares = np.unique(strategy.ask(state)[0][:, 1], return_counts=True)
    assert counts.tolist() == [3, 4, 5]
    np.testing.assert_allclose(shares / 4000, [0.1, 0.8, 0.1], atol=0.02)


def test_the_recommended_count_is_a_whole_number():
    strategy = er.Resample(er.Stepwise(er.CES(3, 3)), 2)
    members = er.Population(np.float32([[0.1, 2], [0.2, 3], [0.6, 3]]), np.zeros(3))
    state = strategy.init(KEY, members, bounds=[(0, 1), (1, 9)])
    np.testing.assert_allclose(strategy.recommend(state), [0.3, 3], rtol=1e-6)
    assert er.protocol.records(strategy, state)["count"] == pytest.approx(8 / 3)
