"""The default under noise: its population, its restarts, and what it makes of outliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.strategies.wrappers.noise_meter import NoiseMeter

pytestmark = pytest.mark.usefixtures("quick_engine")

SIZE, PAIRS = 60, 20
after = jax.jit(NoiseMeter.after)


def measured(observe):
    """The meter after 30 generations of normal true values; and how many costs it has changed."""
    generator, meter, changed = np.random.default_rng(0), NoiseMeter.start(np.float32), 0
    for _ in range(30):
        true = generator.normal(size=SIZE)
        cost, again = (np.float32(observe(values, generator)) for values in (true, true[:PAIRS]))
        padded = np.r_[cost, np.full(9, np.inf, np.float32)]
        meter, ranked, median, _ = after(meter, padded, SIZE, np.stack([cost[:PAIRS], again]))
        assert median == np.sort(cost)[SIZE // 2]
        assert np.all((ranked == padded) | (padded < median - 3) & (ranked == median))
        changed += np.sum(ranked != padded)
    return meter, changed


@pytest.mark.parametrize(("sigma", "is_noisy"), [(0, False), (0.1, False), (1, True), (99, True)])
def test_noise_matters_once_it_is_like_the_differences_between_points(sigma, is_noisy):
    meter, _ = measured(lambda true, random: true + sigma * random.normal(size=len(true)))
    assert meter.is_noisy == is_noisy


def outliers(true, random, low, high):
    return true + random.choice([-50, 50, 0], len(true), p=[low, high, 1 - low - high])


def test_only_outliers_that_come_on_both_sides_and_do_not_repeat_are_faults():
    assert measured(lambda *given: outliers(*given, 0.05, 0.05))[1] > 0.04 * 30 * SIZE
    assert measured(lambda *given: outliers(*given, 0.05, 0))[1] == 0  # rare successes
    assert measured(lambda true, _: np.where(abs(true) > 1.6, 50 * true, true))[1] == 0


def traps(x, key, depth, sigma):
    """A basin around -2, and one around 2 that is as wide and lower by `depth`."""
    value = jnp.minimum((x[0] + 2) ** 2, (x[0] - 2) ** 2 - depth) + x[1] ** 2
    return value + sigma * jax.random.normal(key)


def search(depth, sigma):
    problem = er.Problem(traps, [(-4, 4)] * 2, stochastic=True)
    options = {"evaluations": 20_000, "trials": 40, "record": ["population_size", "restarts"]}
    return er.minimize(problem, args=(depth, sigma), **options)


@pytest.mark.slow
def test_the_population_grows_under_heavy_noise_and_no_run_is_given_up():
    result = search(0.0, 10.0)
    first, last = result.history["population_size"][:, [0, -50]].T
    assert np.all(last == 2 * first)
    assert np.nanmax(result.history["restarts"]) == 0
    assert np.median(np.abs(np.abs(result.x) - [2, 0])) < 0.2


@pytest.mark.slow
def test_under_slight_noise_restarts_find_the_lower_basin_and_the_best_run_goes_on():
    """One run finds it half of the time, and two that agree end the restarts: 3 in 4."""
    result = search(0.01, 1e-4)
    restarts = result.history["restarts"]
    assert np.all(restarts[:, -50] >= 1)
    np.testing.assert_array_equal(restarts[:, -50], restarts[:, 3 * restarts.shape[1] // 5])
    assert np.all(result.x[restarts[:, -50] > 1, 0] > 0)  # those have seen both
    assert np.sum(restarts[:, -50] > 1) > 10
    np.testing.assert_allclose(np.abs(result.x), [[2, 0]] * 40, atol=2e-3)
