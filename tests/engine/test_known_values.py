"""A plain objective that is asked for a point again, or is noisy without saying so."""

import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

SPACE = {"depth": er.Integer(1, 5), "kind": er.Choice(list("pqrs")), "bias": er.Choice([0, 1])}
TABLE = np.random.default_rng(0).random((6, 4, 2))
BOX = [(-5, 5)] * 2


def search(noise=0.0, **options):
    tried, random = [], np.random.default_rng(0)

    def objective(x):
        tried.append((x["depth"], "pqrs".index(x["kind"]), x["bias"]))
        return TABLE[tried[-1]] + noise * random.normal()

    problem = er.Problem(objective, SPACE, inequality=options.pop("inequality", None))
    return er.minimize(problem, jit=False, **options), tried


@pytest.mark.slow
@pytest.mark.parametrize("inequality", [None, lambda x: x["depth"] - 4])
def test_the_default_repeats_only_one_call_as_a_test_for_noise(inequality):
    result, tried = search(evaluations=30, inequality=inequality)
    assert (result.evaluations, len(tried), len(set(tried))) == (30, 30, 29)
    assert result.fun == min(TABLE[t] for t in tried if t[0] <= 4 or not inequality)


@pytest.mark.slow
def test_the_default_ends_when_it_finds_nothing_new_and_resumes_alike(tmp_path):
    whole, tried = search(evaluations=60)
    assert (whole.status, whole.evaluations, whole.fun) == ("converged", 41, TABLE[1:].min())
    options = {"evaluations": 60, "checkpoint": tmp_path}
    before = search(callback=lambda result: result.evaluations > 20, **options)[1]
    resumed, after = search(**options)
    assert before + after == tried
    np.testing.assert_equal(resumed.history, whole.history)


@pytest.mark.slow
def test_noise_ends_the_sparing_of_calls():
    with pytest.warns(RuntimeWarning, match="seems to be noisy"):
        result, tried = search(noise=0.1, evaluations=60)
    assert result.evaluations == len(tried) == 60


def test_a_named_strategy_gets_every_call_that_it_asks_for():
    result, tried = search(strategy=er.DE(10), generations=12)
    assert result.evaluations == len(tried) == 120


@pytest.mark.parametrize("budget", [{"evaluations": 600}, {"generations": 60}])
@pytest.mark.parametrize("seed", range(3))
def test_undeclared_noise_gets_a_warning_within_the_budget(budget, seed):
    calls, random = [], np.random.default_rng(seed)

    def objective(x):
        calls.append(x)
        return 1 - x @ x + random.normal()

    options = {"strategy": er.DE(10), "jit": False, "maximize": True, "seed": seed}
    with pytest.warns(RuntimeWarning, match=r"noisy: it returned .*stochastic=True"):
        result = er.minimize(objective, bounds=BOX, **options, **budget)
    assert result.evaluations == len(calls) <= budget.get("evaluations", 601)


@pytest.mark.parametrize(("waves", "further_calls"), [(0, 0), (100, 1)])
def test_without_noise_only_a_search_that_stalls_pays_for_one_call(waves, further_calls):
    calls = []

    def objective(x):
        calls.append(x)
        return (x @ x + waves * np.sin(1e6 * x).sum()) * (1 + 1e-15 * (len(calls) % 2))

    result = er.minimize(objective, bounds=BOX, strategy=er.SNES(10), jit=False, generations=60)
    assert result.evaluations == len(calls) == 600 + further_calls
