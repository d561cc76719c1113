"""The strategies for noise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.strategies.gaussian.quadratic import Quadratic

pytestmark = pytest.mark.usefixtures("quick_engine")

KEY = jax.random.key(0)
NOISY = er.problems.noisy(er.problems.shifted(er.problems.sphere(5), 3.0), 1.0)


def uncertainty(old, new):
    """Masutomi 2015, §2.4.1, steps 4 and 5, with ranks from 1."""
    size, again = len(old), len(new)
    both = np.c_[old, np.r_[new, old[again:]]]
    ranks = scipy.stats.rankdata(both, "ordinal").reshape(size, 2)

    def limit(rank):
        return np.percentile(np.abs(np.arange(1, 2 * size) - rank), 10)

    return np.mean(
        [2 * (abs(b - a) - 1) - limit(b - (b > a)) - limit(a - (a > b)) for a, b in ranks[:again]]
    )


def test_uncertainty_handling_follows_the_rank_changes():
    strategy, generator = er.UHCMAES(25, max_repeats=6), np.random.default_rng(0)
    state, t, looks, signs = strategy.init(KEY, np.zeros(2)), 1, [], set()
    for _ in range(120):
        x, state = strategy.ask(state)
        looks.append(np.count_nonzero(state.repeats[25:]))
        assert set(np.asarray(state.repeats[: 25 + looks[-1]])) == {np.ceil(np.float32(t))}
        np.testing.assert_allclose(x[25:], x[:3], rtol=1e-4, atol=1e-6)
        fitness = np.float32(np.arange(28) % 25 + generator.normal(0, 1.7, 28))
        level = uncertainty(fitness[:25], fitness[25 : 25 + looks[-1]])
        t = np.clip(t * 1.5 ** np.sign(level.round(6)), 1, 6)
        signs.add(np.sign(level))
        state = strategy.tell(state, fitness)
    assert set(looks) == {2, 3}
    assert signs >= {-1, 1}


def after_second_looks(max_repeats, again):
    """Row i of UH-CMA-ES has the value i, and the first three then have the values `again`."""
    strategy = er.UHCMAES(25, max_repeats=max_repeats)
    x, state = strategy.ask(strategy.init(KEY, np.zeros(2)))
    state = strategy.tell(state, np.float32([*range(25), *again]))
    centre, (following, state) = np.asarray(strategy.recommend(state)), strategy.ask(state)
    return np.asarray(x), centre, np.asarray(following)[:25] - centre, state.repeats[0]


def test_uncertainty_widens_the_distribution_once_the_repeats_are_at_their_limit():
    for again, repeats, growth in ([30, 31, 32], 2, 1 + 2 / (2 + 10)), ([0, 1, 2], 1, 1):
        *_, free, free_repeats = after_second_looks(6, again)
        *_, capped, capped_repeats = after_second_looks(1, again)
        assert (free_repeats, capped_repeats) == (repeats, 1)
        np.testing.assert_allclose(capped, growth * free, atol=1e-6)


def test_a_point_observed_twice_is_ranked_by_both_observations():
    x, centre, *_ = after_second_looks(6, [10.7, 1, 2])
    weights = np.log(13) - np.log(np.arange(1, 13))
    order = [1, 2, 3, 4, 5, 0, *range(6, 12)]  # the first, between its ranks 0 and 10
    np.testing.assert_allclose(centre, weights @ x[order] / weights.sum(), atol=1e-6)


def test_uncertainty_handling_has_no_boundary_penalty():
    strategy = er.UHCMAES(25)
    _, state = strategy.ask(strategy.init(KEY, np.float32([0, 0]), bounds=[(0, 10)] * 2))
    normal = jax.device_get(state.search.learner.normal)
    y = normal.mean + normal.scale * np.asarray(state.search.z)
    assert y[:12].min() < -1  # so far beyond the mirror that a penalty would exceed 25 ranks
    state = strategy.tell(state, np.float32([*range(25), 0, 1, 2]))
    weights = np.log(13) - np.log(np.arange(1, 13))
    mean = state.search.learner.normal.mean
    np.testing.assert_allclose(mean, weights @ y[:12] / weights.sum(), atol=1e-5)


def test_the_model_observes_an_eighth_of_each_generation_twice():
    strategy = er.DXNESUE(40)
    x = jax.jit(lambda: strategy.ask(strategy.init(KEY, np.zeros(2, np.float32)))[0])()
    np.testing.assert_array_equal(x[40:], x[:5])


def search(strategy, noise=1.0, evaluations=30_000, trials=5):
    """From 0, on a sphere about 3. Only the strategy's class decides what is compiled."""
    problem = er.problems.noisy(er.problems.shifted(er.problems.sphere(5), 3.0), noise)
    record = ["true_value", "centre", "step_size"]
    record += ["noise_share"] * isinstance(strategy, er.DXNESUE)
    options = {"evaluations": evaluations, "trials": trials, "record": record}
    result = er.minimize(problem, np.zeros(5), strategy=strategy, **options)
    assert result.evaluations.max() <= evaluations
    error = np.sum((result.x - 3) ** 2, axis=1)
    np.testing.assert_allclose(result.history["true_value"][:, -1], error, atol=1e-12)
    return np.median(error), result.history


@pytest.mark.slow
def test_noise_handlers_beat_their_plain_form_and_the_model_beats_repeats():
    plain, averaged, repeated, modelled = (
        search(strategy)[0]
        for strategy in (
            er.CMAES(init_step=1.0),
            er.Resample(er.CMAES(init_step=1.0), 50),
            er.UHCMAES(init_step=1.0, max_repeats=None),
            er.DXNESUE(init_step=1.0),
        )
    )
    assert plain > 3 * max(averaged, repeated)
    assert min(averaged, repeated) > 3 * modelled


@pytest.mark.slow
def test_the_distribution_waits_for_its_model_only_under_high_noise():
    def updates(noise, model_error=0.1):
        strategy = er.DXNESUE(init_step=1.0, model_error=model_error)
        history = search(strategy, noise, evaluations=1000 + 9000 * (noise > 0))[1]
        return np.diff(history["step_size"]) != 0, history["noise_share"][:, -1]

    updated, noise = updates(0.0)
    assert np.all(updated)
    assert np.all(noise == 0)
    (strict, noise), (lax, _) = updates(10.0), updates(10.0, model_error=0.4)
    assert np.all(noise > 0.3)
    assert lax.mean() < 0.5
    twentieth = [np.median(np.sum(each.cumsum(axis=1) < 20, axis=1)) for each in (strict, lax)]
    assert twentieth[0] > 1.5 * twentieth[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level"), [("schwefel_2_21", 0.33), ("rastrigin", 29), ("sphere", 0.028)]
)
def test_the_model_reaches_what_repeats_do_with_a_fiftieth_of_the_observations(name, level):
    """In the study `noise`, UH-CMA-ES's median is above these levels after a million."""
    problem = dataclasses.replace(getattr(er.problems, name)(20), bounds=[(-5, 5)] * 20)
    options = {"trials": 5, "evaluations": 20_000, "record": "true_value"}
    result = er.minimize(er.problems.noisy(problem, 1.0), strategy=er.DXNESUE(), **options)
    assert np.median(result.history["true_value"][:, -1]) < level


@pytest.mark.slow
def test_a_start_far_too_narrow_for_the_noise_widens():
    error, history = search(er.DXNESUE(init_step=1e-3), trials=3)
    assert np.all(history["step_size"].max(axis=1) > 0.1)
    assert error < 0.1


def test_the_model_learns_a_quadratic_knows_its_error_and_moves_exactly(x64):
    generator, dim = np.random.default_rng(0), 6
    slope, half = generator.normal(size=dim), generator.normal(size=(dim, dim))

    def truth(z):
        return 50 + z @ slope + np.sum((z @ half) * z, axis=1)

    model, train = Quadratic.blank(jnp.zeros(dim)), jax.jit(Quadratic.trained)
    for _ in range(500):
        z = generator.normal(size=(20, dim))
        values = truth(np.r_[z, z[:2]]) + generator.normal(0, 20, 22)
        model = train(model, z, values, np.ones(22, bool), float(dim))
    z = generator.normal(size=(20_000, dim))
    least_squares = 20**2 * (dim + dim * (dim + 1) / 2) / 10_000
    assert np.var(model(z) - truth(z)) == pytest.approx(least_squares, rel=0.7)
    assert model.error == pytest.approx(least_squares, rel=0.25)
    assert model.noise_share == pytest.approx(400 / (400 + np.var(truth(z))), rel=0.15)
    moved = model.moved(slope, half, float(dim))
    np.testing.assert_allclose(moved(z[:9]), model(slope + z[:9] @ half.T))


def test_shrinking_removes_most_of_the_error_of_a_round_model(x64):
    generator, dim, size = np.random.default_rng(0), 20, 40
    model, train = Quadratic.blank(jnp.zeros(dim)), jax.jit(Quadratic.trained)
    for _ in range(100):
        z = generator.normal(size=(size, dim))
        values = np.sum(np.r_[z, z[:5]] ** 2, axis=1) + generator.normal(0, 20, size + 5)
        model = train(model, z, values, np.ones(size + 5, bool), float(dim))
    plain, shrunk = (
        np.sum((m.curvature - 2 * np.eye(dim)) ** 2) for m in (model, model.shrunk(dim))
    )
    assert model.is_bowl
    assert shrunk < plain / 10


def test_resample_shortens_the_schedule_inside_it():
    options = {"strategy": er.Resample(er.LSHADE(20), 5), "record": "population_size"}
    history = er.minimize(er.problems.sphere(2), evaluations=2000, **options).history
    expected = np.round(20 - 16 * history["evaluations"] / 2000)
    np.testing.assert_array_equal(history["population_size"], expected)


def test_resample_refuses_what_would_waste_observations():
    with pytest.raises(ValueError, match="raise it to 8[0-9] or more"):
        er.minimize(NOISY, strategy=er.Resample(er.CMAES()), evaluations=50)
    with pytest.raises(ValueError, match=r"Perturb\(Resample"):
        er.Resample(er.Perturb(er.CMAES(), 0.1))
    with pytest.raises(ValueError, match="pass min_feasibility too"):
        er.Resample(er.CMAES(), penalty=1)


@pytest.mark.parametrize(
    "strategy", [er.UHCMAES(), er.Resample(er.CMAES(), 10)], ids=["UHCMAES", "Resample"]
)
@pytest.mark.slow
def test_the_engine_makes_every_observation_that_is_asked_for(strategy):
    problem = er.Problem(lambda x, key: jax.random.normal(key), x0=np.zeros(2), stochastic=True)
    record = ["fitness", "repeats"]
    history = er.minimize(problem, strategy=strategy, generations=100, record=record).history
    means = history["fitness"][history["repeats"] == 10]
    assert len(means) > 200
    assert means.std() == pytest.approx(10**-0.5, rel=0.2)


@pytest.mark.slow
def test_the_model_stretches_the_distribution_along_a_soft_axis():
    """Without that the mean creeps, and the value stays above 1."""

    def cigar(x, key):
        soft = x.sum() / 6**0.5
        return soft**2 + 1e4 * (x @ x - soft**2) + jax.random.normal(key)

    problem = er.Problem(cigar, x0=np.full(6, 2.0), stochastic=True)
    result = er.minimize(problem, strategy=er.DXNESUE(), evaluations=30_000, trials=5)
    assert np.median(result.x.sum(axis=1) ** 2 / 6) < 0.05
