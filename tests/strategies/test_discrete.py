"""Integers and choices must not freeze when step sizes fall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.strategies.portfolio import choice
from tests.tasks import task

pytestmark = pytest.mark.usefixtures("quick_engine")

SPACE = {"i": er.Integer(-10, 10, shape=10), "r": er.Real(-10, 10, shape=10)}
WEIGHTS = 1e6 ** (np.arange(20) / 19)
OPTIMUM = {"i": np.arange(-5, 5), "r": np.linspace(-4, 4, 10)}


def ellipsoid(x, weights):
    return weights @ jnp.concatenate([x[name] - OPTIMUM[name] for name in "ir"]) ** 2


@pytest.mark.slow
@pytest.mark.usefixtures("usual_engine")
def test_cma_es_solves_a_mixed_ellipsoid_where_rounding_alone_fails():
    def rounded(x, weights):
        return ellipsoid(x | {"i": jnp.round(x["i"])}, weights)

    options = {"strategy": er.CMAES(), "trials": 20, "target": 1e-8, "evaluations": 30_000}
    for weights in WEIGHTS, WEIGHTS[::-1], WEIGHTS.reshape(10, 2).T.ravel():
        result = er.minimize(ellipsoid, bounds=SPACE, args=weights, **options)
        assert np.sum(result.status == "target") >= 19
    reals = dict.fromkeys("ir", SPACE["r"])
    assert np.mean(er.minimize(rounded, bounds=reals, args=WEIGHTS, **options).fun > 0.5) > 0.5


KINDS = {
    "integer": er.Integer(0, 100),
    "edge": er.Integer(0, 1000),
    "log": er.Integer(1, 1000, log=True),
    "choice": er.Choice([0, 1, 2, 3, 4]),
    "two": er.Choice([0, 1]),
}
BEST = {"integer": 50, "edge": 0, "log": 200, "choice": 0, "two": 1}


def collapsed_samples(strategy):
    """By name, the values that are asked for once the search has long been at `BEST`."""

    def objective(x):
        return sum(jnp.abs(x[name] - best) for name, best in BEST.items()) + x["real"] ** 2

    def generation(state, _):
        population, state = strategy.ask(state)
        return strategy.tell(state, jax.vmap(objective)(population)), population

    state = strategy.init(jax.random.key(0), BEST | {"real": 1.0}, bounds=KINDS | {"real": (-2, 2)})
    asked = jax.lax.scan(generation, state, length=120_000 // len(state.asked))[1]
    return {name: np.ravel(values)[20_000:] for name, values in asked.items()}


def assert_shares(values, expected):
    for value, share in expected.items():
        assert np.mean(values == value) == pytest.approx(share, rel=0.2), value


@pytest.mark.parametrize(
    "strategy",
    [
        er.CES(5, 50, init_step=1e-6, selection="plus"),
        er.FES(5, 50, init_step=1e-6, selection="plus"),
    ],
    ids=["CES", "FES"],
)
@pytest.mark.slow
def test_a_child_changes_each_variable_one_time_in_ten_whatever_its_step_size(strategy):
    asked = collapsed_samples(strategy)
    for name in "integer", "log":
        assert_shares(np.sign(asked[name] - BEST[name]), {-1: 0.05, 1: 0.05})
    assert_shares(asked["two"], {0: 0.05})
    # No option is nearer than another.
    assert scipy.stats.chisquare(np.bincount(asked["choice"])[1:]).pvalue > 1e-3
    assert 0.05 < np.mean(asked["choice"] != 0) < 0.15


@pytest.mark.slow
def test_cma_es_keeps_a_margin_while_its_reals_converge():
    asked = collapsed_samples(er.CMAES(20))
    assert np.median(np.abs(asked["real"])) < 1e-10
    least = scipy.stats.norm.sf(scipy.stats.norm.isf(0.05) / 0.8)
    for name, value in ("integer", 49), ("integer", 51), ("log", 201), ("edge", 1), ("two", 0):
        assert 0.7 * least < np.mean(asked[name] == value) < 2 * least, name
    counts = np.bincount(asked["choice"])[1:]
    assert 0 < counts.max() < 1.5 * counts.min()


@pytest.mark.slow
def test_with_only_integers_cma_es_does_not_take_its_floor_for_convergence():
    strategy, bounds = er.CMAES(init_step=1e-13), er.Integer(0, 9, shape=3)
    result = er.minimize(lambda x: x.sum(), [5, 5, 5], bounds=bounds, strategy=strategy, jit=False)
    assert (result.fun, result.status) == (0, "converged")


@pytest.mark.slow
def test_quasi_newton_crosses_a_wide_range_of_integers_in_few_steps():
    def objective(x):
        target = {"a": 3, "b": 0, "c": 1}[x["kind"]]
        return abs(x["n"] - 123_457) + target + (x["real"] - 2) ** 2

    bounds = {"n": er.Integer(0, 10**6), "kind": er.Choice(list("abc")), "real": (-5, 5)}
    x0 = {"n": 900_000, "kind": "a", "real": 1.0}
    result = er.minimize(objective, x0, bounds=bounds, strategy=er.QuasiNewton(), jit=False)
    assert (result.x["n"], result.x["kind"], result.status) == (123_457, "b", "converged")
    assert result.fun < 1e-12
    assert result.evaluations < 1500


def test_differential_evolution_joins_the_default_if_the_budget_allows():
    def members(**facts):
        return [type(s) for s in choice.strategy_for(task(10, **facts), None).strategies]

    assert er.DE in members(discrete=True, evaluations=20_000)
    assert er.DE not in members(discrete=True, evaluations=500) + members(evaluations=20_000)
