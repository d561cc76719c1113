import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

SMALL = er.CES(3, 12)
SPHERE = er.problems.sphere(3)
BOUNDS = [(-100, 100)] * 3


def run(objective=SPHERE, x0=None, **options):
    return er.minimize(objective, x0, **{"strategy": SMALL, "bounds": BOUNDS} | options)


def test_the_result_and_its_history():
    result = run(generations=50)
    assert (result.status, result.generations, result.evaluations) == ("generations", 50, 600)
    assert type(result.x) is np.ndarray
    assert result.feasibility is result.feasibility_interval is None
    assert result.fun == pytest.approx(np.sum(result.x**2), rel=1e-14)
    history = result.history
    assert set(history) == {"best", "best_so_far", "evaluations"}
    np.testing.assert_array_equal(history["best_so_far"], np.minimum.accumulate(history["best"]))
    np.testing.assert_array_equal(history["evaluations"], 12 * np.arange(1, 51))
    np.testing.assert_allclose(result.population.fitness, np.sum(result.population.x**2, axis=1))


@pytest.mark.slow
def test_the_default_strategy_solves_rosenbrock():
    result = er.minimize(er.problems.rosenbrock(2))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(("budget", "spent"), [(12, 12), (119, 108), (120, 120), (1e5, 99_996)])
def test_evaluations_are_never_exceeded(budget, spent):
    result = run(evaluations=budget)
    assert (result.status, result.evaluations) == ("evaluations", spent)
    np.testing.assert_array_equal(result.history["evaluations"], np.arange(12, spent + 1, 12))


def test_each_trial_stops_for_itself():
    free = run(generations=60, trials=9).history["best_so_far"]
    target = np.median(free[:, -1])
    result = run(generations=60, trials=9, target=target)
    reached = free[:, -1] <= target
    np.testing.assert_array_equal(result.status, np.where(reached, "target", "generations"))
    expected = np.where(reached, 1 + np.argmax(free <= target, axis=1), 60)
    np.testing.assert_array_equal(result.generations, expected)
    np.testing.assert_array_equal(result.history["best_so_far"][:, -1], result.fun)
    np.testing.assert_array_equal(result.history["evaluations"][:, -1], 12 * expected)


@pytest.mark.slow
def test_maximize_mirrors_minimize():
    low = run(target=1e-3, record=["fitness"])
    high = run(lambda x: -SPHERE(x), target=-1e-3, maximize=True, record=["fitness"])
    assert (high.status, high.fun) == ("target", -low.fun)
    for name in ("best", "best_so_far", "fitness"):
        np.testing.assert_array_equal(high.history[name], -low.history[name])
    start = er.Population(np.eye(3), np.array([5.0, 9.0, 7.0]))
    warm = run(lambda x: -SPHERE(x), start, maximize=True, generations=1)
    assert (warm.fun, warm.x.tolist()) == (9, [0, 1, 0])


def test_the_start_is_evaluated_first_and_a_scored_one_is_not():
    assert run(x0=[0, 0, 0], generations=1).fun == 0
    points = np.arange(15.0).reshape(5, 3)
    options = {"generations": 1, "record": ["population"]}
    unscored = run(x0=er.Population(points), **options)
    np.testing.assert_array_equal(unscored.history["population"][0, :5], points)
    scored = run(x0=er.Population(points, -np.arange(5)), **options)
    assert (scored.fun, scored.evaluations, scored.x.tolist()) == (-4, 12, [12, 13, 14])
    assert not np.isin(scored.history["population"], points).any()


@pytest.mark.parametrize("members", [[[5, 5]], [[5, 5], [-5, -5]]], ids=["point", "population"])
def test_a_start_is_filled_up_with_normal_neighbours_at_the_first_step_size(members):
    strategy, members = er.CES(1, 2000, init_step=[0.01, 0.5]), np.float32(members)
    x0 = members[0] if len(members) == 1 else er.Population(members)
    first = np.asarray(jax.jit(lambda: strategy.ask(strategy.init(jax.random.key(0), x0))[0])())
    given, others = np.split(first, [len(members)])
    np.testing.assert_array_equal(given, members)
    assert np.mean(others[:, 0] > 0) == pytest.approx(1 / len(members), abs=0.05)
    steps = (others - 5 * np.sign(others[:, :1])) / [0.01, 0.5]
    assert scipy.stats.kstest(steps.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("x0", "dtype", "expected"),
    [
        (None, None, np.float64),
        ([1, 2, 3], None, np.float64),
        (np.ones(3, np.float32), None, np.float32),
        (np.ones(3, np.float32), "float64", np.float64),
        (None, jnp.float32, np.float32),
    ],
)
def test_precision_leaves_the_global_configuration_alone(x0, dtype, expected):
    result = run(x0=x0, dtype=dtype, generations=2, trials=2)
    assert result.x.dtype == result.history["best"].dtype == expected
    assert not jax.config.jax_enable_x64


def test_callback_sees_the_run_and_can_stop_it():
    seen = []

    def callback(result):
        seen.append((result.generations[0], result.status[0], result.history["best"].shape))
        return result.generations[0] >= 30

    result = run(generations=1000, trials=2, callback=callback)
    assert seen == [(g, "running", (2, g)) for g in (10, 20, 30)]
    assert result.status.tolist() == ["callback"] * 2
    np.testing.assert_array_equal(result.x, run(generations=30, trials=2).x)


def test_progress_bar(capsys):
    run(generations=5, trials=2)
    assert capsys.readouterr().err == ""
    run(generations=5, trials=2, progress=True)
    assert "100%" in capsys.readouterr().err


def test_records():
    record = {"population": None, "fitness": None, "t2": [7, 2], "pca_rates": 7, "survivors": [50]}
    result = run(generations=50, record=record, target=run(generations=9).fun)
    history = result.history
    np.testing.assert_allclose(history["fitness"], np.sum(history["population"] ** 2, axis=-1))
    with jax.enable_x64(True):
        expected = [er.diagnostics.hotelling_t2(history["population"][g - 1]) for g in (2, 7)]
    np.testing.assert_allclose(history["t2"], expected)
    variances = np.linalg.eigvalsh(np.cov(history["population"][6].T))[::-1]
    np.testing.assert_allclose(history["pca_rates"], [variances / variances.sum()])
    assert np.isnan(history["survivors"]).all()  # it had stopped by then
    np.testing.assert_array_equal(
        history["best"], run(generations=result.generations).history["best"]
    )


def test_a_stochastic_problem_returns_the_centre_observed_afresh():
    problem = er.problems.noisy(SPHERE, 1.0)
    result = run(problem, evaluations=2000, trials=40)
    np.testing.assert_allclose(result.x, result.population.x.mean(axis=1))
    np.testing.assert_array_equal(result.evaluations, 164 * 12 + 32)
    error = (result.fun - np.sum(result.x**2, axis=1)) * math.sqrt(32)
    assert abs(error.mean()) < 0.6
    assert 0.6 < error.std() < 1.4
    lucky = run(problem, generations=300, target=-2.0)
    assert lucky.history["best_so_far"][-1] < -2
    assert lucky.status == "generations"


def test_fresh_observations_come_only_at_the_end_and_take_at_most_a_twentieth():
    problem, seen = er.problems.noisy(SPHERE, 1.0), []
    result = run(problem, evaluations=200, trials=40, callback=seen.append)
    np.testing.assert_array_equal(result.evaluations - result.history["evaluations"][:, -1], 10)
    running = np.concatenate([so_far.fun[so_far.status == "running"] for so_far in seen])
    assert len(running) > 40
    assert np.isnan(running).all()
    assert np.isfinite(result.fun).all()


def test_plain_python_objective():
    calls = []

    def objective(x):
        calls.append(x)
        return sum(math.pow(v, 2) for v in x)

    result = run(objective, evaluations=250, jit=False)
    assert len(calls) == result.evaluations == 240
    assert type(calls[0]) is np.ndarray
    np.testing.assert_allclose(result.x, run(evaluations=250).x, rtol=1e-4)
    with ThreadPoolExecutor(2) as executor:
        parallel = run(objective, evaluations=250, jit=False, executor=executor)
    np.testing.assert_array_equal(parallel.x, result.x)


def test_workers_and_callbacks_keep_the_precision():
    dtypes = set()

    def note(_):
        dtypes.add(jnp.zeros(()).dtype)
        return 0.0

    with ThreadPoolExecutor(2) as executor:
        run(note, generations=2, jit=False, executor=executor, callback=note)
    assert dtypes == {np.dtype(float)}


def test_values_that_float32_cannot_tell_apart_are_reported():
    with pytest.warns(RuntimeWarning, match="dtype='float64'"):
        run(lambda x: 1e15 + float(x[0]), dtype="float32", generations=1, jit=False)


def test_one_lucky_observation_does_not_reach_a_target():
    problem = er.problems.noisy(er.problems.sphere(3), 1.0)
    options = {"strategy": er.OnePlusOne(max_step=0.01), "x0": [0, 0, 0], "trials": 4}
    assert np.all(run(problem, target=-1.0, **options).status == "generations")
    assert np.all(run(problem, target=1.0, **options).status == "target")


def test_an_objective_that_changes_its_argument_does_no_harm():
    def objective(x):
        x -= 1
        return x @ x

    np.testing.assert_allclose(run(objective, generations=100, jit=False).x, 1, atol=1e-2)


def test_plain_python_stochastic_objective_sees_the_same_noise():
    problem = er.problems.noisy(SPHERE, 100.0)
    plain, jitted = (run(problem, generations=3, jit=jit) for jit in (False, True))
    assert plain.fun == pytest.approx(jitted.fun, rel=1e-4)
    assert plain.evaluations == jitted.evaluations == 36 + 32


def test_an_objective_that_raises_ends_the_run_with_its_own_error():
    with pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0, jit=False)


def test_a_second_call_compiles_nothing_yet_sees_changed_globals(compilations):
    centre = np.ones(3)

    def objective(x):
        return jnp.sum((x - centre) ** 2)

    run(objective, generations=5, trials=2)
    assert compilations
    compilations.clear()
    other = er.CES(3, 12, min_step=1e-9)
    run(lambda x: jnp.sum((x - centre) ** 2), strategy=other, generations=9, seed=5, trials=3)
    assert not compilations
    centre += 1
    np.testing.assert_allclose(run(objective, generations=100).x, 2, atol=1e-2)


def test_seeds():
    seeds = 0, 1, 2**70, jax.random.key(1), None, None
    points = [run(generations=1, seed=seed).x for seed in seeds]
    assert all(np.all(a != b) for a, b in itertools.combinations(points, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda x: x**2}, r"one scalar.*shape \(3,\)"),
        ({"objective": lambda x: None}, "one scalar.*NoneType"),
        ({"objective": lambda x: x[0] * 1j}, "real scalar"),
        ({"objective": lambda x: float(x[0])}, "jit=False"),
        ({"objective": lambda x: np.linalg.norm(x)}, "jit=False"),
        ({"objective": lambda x: x[0] if x[0] > 0 else 0.0}, "jit=False"),
        ({"objective": lambda x: x[x > 0].sum()}, "jit=False"),
        ({"objective": lambda x, key: x[0]}, "stochastic=True"),
        ({"objective": lambda x: x[0] + np.random.default_rng().random()}, "would freeze"),
        ({"objective": "sphere"}, "must be a function or a Problem"),
        ({"strategy": er.RES}, r"write RES\(\)"),
        ({"strategy": "RES"}, "strategy must be a strategy"),
        ({"evaluations": 11}, "raise it to 12"),
        ({"evaluations": 1e10, "dtype": "float32"}, "dtype='float64'"),
        ({"generations": 0}, "generations must be"),
        ({"trials": 2.5}, "trials must be"),
        ({"seed": -1}, "seed must be"),
        ({"target": np.nan}, "target must be"),
        ({"dtype": "int32"}, "dtype must be"),
        ({"maximize": "no"}, "maximize must be True or False"),
        ({"callback": 3}, "callback must be"),
        ({"record": ["stepsize"]}, "Did you mean 'step_size'"),
        ({"record": {"t2": [2000]}}, "from 1 to 1000"),
        ({"executor": ThreadPoolExecutor(1)}, "jit=False"),
        ({"x0": er.Population(np.zeros((13, 3)))}, "pass their fitness"),
    ],
)
def test_errors_come_before_the_search_compiles(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
    assert not {"jit(start)", "jit(advance)"} & set(compilations)


@pytest.mark.slow
def test_a_large_constant_that_changes_is_seen_and_one_that_does_not_is_not_compiled(compilations):
    def run(level):
        data = np.full(100_000, level)
        return er.minimize(lambda x: jnp.mean(data + 0 * x), [0.0], strategy=er.OnePlusOne()).fun

    assert [run(1.0), run(2.0)] == pytest.approx([1, 2])
    compilations.clear()
    assert run(2.0) == pytest.approx(2)
    assert not compilations
