import jax
import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("x64", "quick_engine")
SPHERE = er.problems.sphere(3)


@pytest.mark.parametrize("vectors", ["offspring", "neighbours"])
@pytest.mark.slow
def test_the_estimate_is_evaluated_next_and_replaces_the_worst(vectors):
    strategy = er.Accelerate(er.DE(6), weighting="gain", vectors=vectors)
    rng = np.random.default_rng(0)
    x, cost = rng.uniform(-1, 1, (6, 3)), np.arange(6.0)
    state = strategy.init(jax.random.key(0), er.Population(x, cost), bounds=SPHERE.bounds)
    asked, state = strategy.ask(state)
    assert state.repeats.tolist() == [1] * 6 + [0] + [1] * (6 if vectors == "neighbours" else 0)
    fitness = 10 + rng.random(len(asked))  # no child wins
    paired = slice(7, None) if vectors == "neighbours" else slice(6)
    expected = er.diagnostics.convergence_point(x, asked[paired], cost, fitness[paired], "gain")

    asked, state = strategy.ask(strategy.tell(state, fitness))
    np.testing.assert_allclose(asked[6], expected.point)
    assert state.repeats[6] == 1
    for value, enters in (4.5, True), (5.5, False):
        fitness[6] = value
        members, costs = er.protocol.members(strategy, strategy.tell(state, fitness))[:2]
        np.testing.assert_array_equal(members, [*x[:5], asked[6] if enters else x[5]])
        np.testing.assert_array_equal(costs, [*cost[:5], min(value, 5)])


@pytest.mark.slow
def test_a_child_is_paired_with_its_own_parent_in_units_of_the_box():
    strategy, unit = er.Accelerate(er.CES(3, 12, max_step=[1e-3, 1])), np.array([1, 1000])
    x = np.array([[0.2, 100], [0.5, 900], [0.8, 400]])
    bounds = er.Box(0, unit)
    state = strategy.init(jax.random.key(0), er.Population(x, np.zeros(3)), bounds=bounds)
    asked, state = strategy.ask(state)
    children = np.asarray(asked[:12])
    parents = x[np.abs(children[:, :1] - x[:, 0]).argmin(axis=1)]
    expected = er.diagnostics.convergence_point(parents / unit, children / unit).point * unit
    np.testing.assert_allclose(strategy.ask(strategy.tell(state, -np.ones(13)))[0][12], expected)


def test_neighbours_lie_at_a_tenth_of_the_populations_deviation():
    strategy = er.Accelerate(er.DE(2000), vectors="neighbours")
    x = np.random.default_rng(0).normal(size=(2000, 2)) * [1, 50]
    asked, _ = strategy.ask(strategy.init(jax.random.key(0), er.Population(x, np.arange(2000.0))))
    np.testing.assert_allclose(np.std(asked[2001:] - x, axis=0), [0.1, 5], rtol=0.07)


def test_without_injection_the_search_is_untouched_and_a_grid_reaches_inside():
    strategies = [er.DE(8), er.Accelerate(er.DE(8), inject=False)]
    options = {"generations": 20, "record": ["estimate_fitness"], "trials": 2}
    data = er.sweep(strategies, SPHERE, grid={"scale_factor": [0.4, 0.8]}, **options)
    plain, watched = (data.sel(strategy=label, drop=True) for label in ("DE", "Accelerate"))
    np.testing.assert_allclose(watched["best"], plain["best"], rtol=1e-9)
    assert np.all(watched["evaluations"].sel(generation=20) == 8 * 20 + 18)
    assert np.all(watched["estimate_fitness"].count("generation") == 18)


def test_estimates_enter_an_evolution_strategy_that_maximises():
    record = ["survivors", "population", "estimate_fitness"]
    options = {"strategy": er.Accelerate(er.CES(5, 20)), "generations": 30, "record": record}
    history = er.minimize(lambda x: -x @ x, bounds=SPHERE.bounds, maximize=True, **options).history
    estimates, survivors = history["population"][:, -1], history["survivors"]
    assert np.any(np.all(survivors == estimates[:, None], axis=-1))
    np.testing.assert_allclose(history["estimate_fitness"], -np.sum(estimates**2, axis=1))


def test_errors():
    with pytest.raises(TypeError, match="but CMAES does not breed"):
        er.Accelerate(er.Restart(er.CMAES()))
    with pytest.raises(ValueError, match="Did you mean 'neighbours'"):
        er.Accelerate(vectors="neighbors")
