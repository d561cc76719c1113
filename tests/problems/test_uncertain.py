"""The cones, the pendulum and the 25 peaks, and what perturbation does to a peak."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import evojax_robust as er
from evojax_robust.problems.pendulum import _motion

pytestmark = pytest.mark.usefixtures("quick_engine")

KEYS = jax.random.split(jax.random.key(0), 20_000)


def observe(problem, x, count=None):
    return jax.device_get(jax.jit(jax.vmap(problem, (None, 0)))(np.asarray(x), KEYS[:count]))


@pytest.mark.parametrize(
    ("build", "least", "noise"),
    [(er.problems.cone_sphere, 104.8576, 31.457282), (er.problems.cone_rastrigin, 114.23, 34.2689)],
)
def test_the_cones_are_as_printed(x64, build, least, noise):
    problem, vertex = build(3), np.array([np.log(1 / 0.7 - 1) / 0.5 + 10.24, 0, 0])
    for x in np.random.default_rng(0).uniform([3, -5, -5], [12, 5, 5], (20, 3)):
        distance = np.linalg.norm(x - vertex)
        depth = distance * np.sin(np.pi / 6 - np.arccos((x - vertex)[0] / distance))
        assert problem.true_feasibility(x) == pytest.approx(1 / (1 + np.exp(-depth)))
    assert problem.true_feasibility(problem.optimum) == pytest.approx(0.7)
    assert problem.true_value(problem.optimum) == pytest.approx(problem.minimum)
    assert problem.minimum == pytest.approx(least, abs=0.005)
    values, feasible = observe(problem, problem.optimum)
    assert feasible.mean() == pytest.approx(0.7, abs=0.012)
    assert scipy.stats.kstest(values[feasible], scipy.stats.norm(least, noise).cdf).pvalue > 1e-3


def test_the_pendulum_obeys_newton(x64):
    """Without a force, energy is conserved; with one, momentum grows at its rate."""

    def energy_and_momentum(_, angle, speed, spin):
        bob = speed + 0.5 * spin * np.cos(angle), 0.5 * spin * np.sin(angle)
        energy = speed**2 + 0.2 * (bob[0] ** 2 + bob[1] ** 2) + 0.4 * 9.8 * 0.5 * np.cos(angle)
        return energy, 2 * speed + 0.4 * bob[0]

    start, motion = np.array([0, 0.36, 0, 0]), jax.jit(_motion)
    for force in 0.0, 10.0:
        path = scipy.integrate.solve_ivp(
            lambda _, s, u: motion(s, u), (0, 0.3), start, args=(force,), rtol=1e-9, atol=1e-12
        )
        end = path.y[:, -1]
        gained = np.subtract(energy_and_momentum(*end), energy_and_momentum(*start))
        np.testing.assert_allclose(gained, [force * end[0], 0.3 * force], atol=1e-6)


def test_the_pendulums_gains_and_a_known_good_one(x64):
    problem, corners = er.problems.pendulum(), np.r_[np.eye(3), np.ones((1, 3))] / np.sqrt(2)
    np.testing.assert_allclose(jax.vmap(er.problems.pendulum_gain)(corners), np.eye(4), atol=1e-15)
    travel, feasible = observe(problem, np.array([0.09, 0.66, 0.05, 0.2]) @ corners, 2000)
    assert feasible.mean() > 0.65
    assert travel[feasible].mean() == pytest.approx(1.56, abs=0.15)
    assert not observe(problem, corners[0], 2000)[1].any()


def test_the_peaks_and_their_effective_heights():
    problem = er.problems.twenty_five_peaks()
    peaks = np.float32([[0.1, 0.1], [0.5, 0.5], [0.1, 0.5], [0.5, 0.1]])
    np.testing.assert_allclose(-jax.vmap(problem)(peaks), [1, 0.670, 0.819, 0.819], atol=1e-3)
    for sigma, winner in (0.0, 0), (0.052, 1), ([0, 0.052], 2):
        heights = [er.diagnostics.effective_fitness(problem, x, sigma) for x in peaks]
        assert np.argmin(heights) == winner


def test_effective_fitness_and_the_reduction_factor_agree_with_closed_forms():
    width, sigma, offset = np.array([0.3, 1, 2]), np.array([0.2, 1.5, 0]), np.array([0.1, -1, 1])
    cdf = scipy.stats.norm(0, sigma[:2]).cdf
    expected = np.prod(cdf((offset + width)[:2]) - cdf((offset - width)[:2]))
    assert er.diagnostics.reduction_factor(width, sigma, offset) == pytest.approx(expected, 1e-5)

    def box(x):
        return jnp.all(jnp.abs(x) <= width).astype(float)

    assert er.diagnostics.effective_fitness(box, offset, sigma) == pytest.approx(expected, abs=3e-3)
    square = er.diagnostics.effective_fitness(lambda x: x["a"] ** 2, {"a": 3.0}, 2.0)
    assert square == pytest.approx(13, abs=0.02)


def test_the_inverse_gives_the_papers_sigma():
    sigma = er.diagnostics.sigma_for_reduction([1 / 32, 1 / 32], 0.2)
    np.testing.assert_allclose(sigma, 0.052, atol=1e-3)
    assert er.diagnostics.reduction_factor(1 / 32, sigma) == pytest.approx(0.2)
    assert er.diagnostics.reduction_factor([0.2 / np.pi] * 2, 0.052) == pytest.approx(0.604, 0.01)
    with pytest.raises(ValueError, match="factor must be a share"):
        er.diagnostics.sigma_for_reduction(1.0, 20)
    with pytest.raises(ValueError, match=r"half_width \(2,\), sigma \(3,\)"):
        er.diagnostics.reduction_factor([1, 1], [1, 1, 1])


def test_truths_follow_transforms_and_are_required_when_recorded():
    moved = er.problems.shifted(er.problems.noisy(er.problems.cone_sphere(), 1.0), [1, 1])
    assert moved.true_feasibility(moved.optimum) == pytest.approx(0.7)
    assert moved.true_value(moved.optimum) == pytest.approx(104.8576)
    assert len(moved(moved.optimum, KEYS[0])) == 2
    with pytest.raises(ValueError, match="No problem in this run knows its true_value"):
        er.minimize(er.problems.pendulum(), strategy=er.DXNESCC(), record="true_value")
