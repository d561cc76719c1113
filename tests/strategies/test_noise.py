"""Strategies for noise and for chance constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.strategies.gaussian.quadratic import Quadratic

NOISY = er.problems.noisy(er.problems.shifted(er.problems.sphere(5), 3.0), 1.0)
CONE = er.problems.cone_sphere()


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
    state, t, looks, signs = strategy.init(jax.random.key(0), np.zeros(2)), 1, [], set()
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


@pytest.mark.long
def test_noise_handlers_beat_their_plain_forms_and_the_model_beats_repeats():
    strategies = {"plain": er.CMAES(), "UH": er.UHCMAES(max_repeats=None), "UE": er.DXNESUE()}
    data = er.sweep(strategies, NOISY, trials=6, evaluations=100_000, record="true_value")
    assert data["evaluations"].max() <= 100_000
    final = data["true_value"].isel(generation=-1, problem=0)
    np.testing.assert_allclose(final, ((data["x"].isel(problem=0) - 3) ** 2).sum("coordinate"))
    plain, repeated, modelled = final.median("trial").values
    assert plain > 5 * repeated > 15 * modelled
    early = er.analysis.by_evaluations(data, 10_000)["true_value"].sel(strategy="UE")
    assert early.median() < repeated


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


@pytest.mark.long
def test_a_start_far_too_narrow_for_the_noise_widens():
    options = {"strategy": er.DXNESUE(init_step=1e-3), "evaluations": 100_000, "trials": 4}
    assert np.abs(er.minimize(NOISY, np.zeros(5), **options).x - 3).max() < 0.3


@pytest.mark.parametrize("strategy", [er.HDCGA(), er.DXNESCC()], ids=["HDCGA", "DXNESCC"])
@pytest.mark.long
def test_the_tip_of_the_cone_is_found(strategy):
    options = {"evaluations": 200_000, "trials": 4, "record": ["true_feasibility"]}
    result = er.minimize(CONE, strategy=strategy, **options)
    assert np.abs(result.x - CONE.optimum).max() < 0.4
    true = result.history["true_feasibility"][:, -1]
    np.testing.assert_allclose(true, 0.7, atol=0.03)
    np.testing.assert_allclose(result.feasibility, true, atol=0.06)
    for share, interval in zip(result.feasibility, result.feasibility_interval, strict=True):
        exact = scipy.stats.binomtest(round(1024 * share), 1024).proportion_ci()
        np.testing.assert_allclose(interval, exact)
    np.testing.assert_array_equal(result.evaluations - result.history["evaluations"][:, -1], 1024)


def gamble(x, key):
    """Feasible with probability x[0], and cheaper the less likely that is."""
    feasible = jax.random.uniform(key) < x[0]
    return jnp.where(feasible, x[0] + (x[1] - 0.5) ** 2, jnp.nan), feasible


@pytest.mark.long
def test_a_users_function_and_another_level():
    problem = er.Problem(gamble, [(0, 1)] * 2, stochastic=True)
    strategies = {
        "CC": er.DXNESCC(),
        "LR": er.Resample(er.RealGA(), 400, min_feasibility=0.7),
    }
    grid = {"min_feasibility": [0.3, 0.9]}
    data = er.sweep(strategies, problem, grid=grid, trials=3, evaluations=600_000, thin=100)
    found = data["x"].isel(coordinate=0).median("trial")
    assert np.abs(found - data["min_feasibility"]).max() < 0.04
    assert (data["feasibility_low"] < data["feasibility"]).all()
    assert (data["feasibility"] < data["feasibility_high"]).all()
    np.testing.assert_allclose(data["fun"], data["x"].isel(coordinate=0), atol=0.02)


@pytest.mark.parametrize("jit", [True, False])
def test_a_level_out_of_reach_is_the_status(jit):
    problem = er.Problem(gamble, [(0, 0.3), (0, 1)], stochastic=True)
    strategy = er.Resample(er.OnePlusOne(), 5, min_feasibility=0.9)
    result = er.minimize(problem, strategy=strategy, evaluations=600, jit=jit)
    assert result.status == "infeasible"
    assert result.feasibility_interval[0] <= result.feasibility < result.feasibility_interval[1]


def test_the_level_is_not_guessed():
    with pytest.raises(ValueError, match="min_feasibility"):
        er.minimize(CONE)


@pytest.mark.parametrize(
    ("options", "winner"),
    [
        ({}, 2),
        ({"min_feasibility": 0.7}, 1),
        ({"min_feasibility": 0.7, "penalty": 2}, 0),
        ({"min_feasibility": 0.7, "penalty": 20}, 1),
    ],
)
def test_resample_ranks_by_preference_or_penalty(options, winner):
    strategy = er.Resample(er.CES(1, 4), **options)
    x, state = strategy.ask(strategy.init(jax.random.key(0), bounds=[(0, 1)]))
    assert state.repeats.tolist() == [10] * 4
    state = strategy.tell(state, [1, 2, 3, np.inf], feasible=[0.4, 0.7, 1, 0])
    assert (strategy.recommend(state), state.evaluations) == (x[winner], 40)


def test_resample_refuses_what_would_waste_observations():
    with pytest.raises(ValueError, match="raise it to 8[0-9] or more"):
        er.minimize(NOISY, strategy=er.Resample(er.CMAES()), evaluations=50)
    with pytest.raises(ValueError, match=r"Perturb\(Resample"):
        er.Resample(er.Perturb(er.CMAES(), 0.1))
    with pytest.raises(ValueError, match="pass min_feasibility too"):
        er.Resample(er.CMAES(), penalty=1)
