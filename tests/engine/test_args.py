"""`args`, and large arrays in a closure: data that compiled code is handed."""

import gc
import math
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": [(-5, 5)] * 2, "strategy": er.DE(24), "generations": 150}


def squares(x, data, offset, scale):
    return ((data["inputs"] @ x + offset - scale * data["outputs"]) ** 2).mean()


def regression(seed, rows=20):
    inputs, outputs = np.hsplit(np.random.default_rng(seed).normal(size=(rows, 3)), [2])
    return {"inputs": inputs, "outputs": outputs[:, 0]}


def least(data, offset=0, scale=1):
    return np.linalg.lstsq(data["inputs"], scale * data["outputs"] - offset)[0]


def test_new_data_compile_nothing_and_give_their_own_answer(compilations):
    for seed, offset, scale in (0, 0.5, 2), (1, -1.0, 3):
        compilations.clear()
        args = regression(seed), offset, scale
        result = er.minimize(squares, args=args, record="true_value", **OPTIONS)
        np.testing.assert_allclose(result.x, least(*args), atol=1e-6)
        np.testing.assert_allclose(result.history["true_value"][-1], result.fun)
    assert not compilations


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.slow
def test_so_do_large_arrays_in_a_closure(wrap, compilations):
    def objective(data):
        return wrap(lambda x: squares(x, data, 0, 1))

    for seed in 0, 1:
        data = regression(seed, 140_000)
        compilations.clear()
        result = er.minimize(objective(data), **OPTIONS | {"generations": 60})
        np.testing.assert_allclose(result.x, least(data), atol=3e-4)
    assert not [name for name in compilations if "advance" in name]


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_constraints_get_them_if_they_take_them(jit):
    problem = er.Problem(lambda x, a, b: -x.sum(), inequality=lambda x, a, b: x[0] - a * b[0])
    strategy = er.Constrained(er.DE(24), lambda x: x[1] - 0.5)
    for a in 1.0, 2.0:
        options = OPTIONS | {"strategy": strategy, "jit": jit}
        result = er.minimize(problem, args=(a, np.array([1.5])), **options)
        np.testing.assert_allclose(result.x, [1.5 * a, 0.5], atol=1e-3)


def test_they_follow_the_key_and_can_be_indexed_by_it_in_a_sweep():
    def minibatch(x, key, data):
        return ((x - data[jax.random.randint(key, (50,), 0, len(data))]) ** 2).mean()

    data = np.random.default_rng(0).normal([1, -2], 0.1, (200, 2))
    problem, strategy = er.Problem(minibatch, OPTIONS["bounds"], stochastic=True), er.CES(5, 30)
    found = er.sweep(strategy, problem, args=data, trials=3, generations=60)
    np.testing.assert_allclose(found["x"].squeeze(), [data.mean(axis=0)] * 3, atol=0.05)


def test_what_cannot_be_data_stays_as_it_is():
    def objective(x, size, name, matrix):
        return ((x[:size] - np.linalg.inv(matrix)[0]) ** 2).sum() * ("on" in name)

    result = er.minimize(objective, args=(2, {"on"}, np.array([[1.0, 2], [0, 1]])), **OPTIONS)
    np.testing.assert_allclose(result.x, [1, -2], atol=1e-6)


def test_an_integer_that_jax_would_overflow_stays_pythons():
    for power in 3, 70:
        run = traced(lambda x, n: x.sum() * (1 / 2**n), np.ones(1), args=power)
        function = run.objective.traced
        assert function.at(function.examples[0])[0] == 2.0**-power
        assert any(array.dtype.kind == "i" for array in function.data) == (power == 3)


def traced(objective, x0, **options):
    return TracedProblem.checked(er.Problem(objective, x0=x0), Settings.checked(**options))


def test_a_size_leaves_the_arrays_as_data_and_a_float_does_not_widen_float32():
    args = 1, 0.5, np.ones(2)
    problem = traced(lambda x, n, a, b: (a * x * b)[:n].sum(), np.ones(2, np.float32), args=args)
    assert len(problem.objective.traced.data) == 2
    with jax.enable_x64(True):
        problem = traced(lambda x, a: a * x.sum(), np.ones(2, np.float32), args=0.5)
    assert problem.objective.traced.result[0].dtype == np.float32


def test_a_float_that_cannot_be_data_leaves_the_arrays_as_data():
    def objective(x, rate, weights):
        return math.exp(rate) * x @ weights

    function = traced(objective, np.ones(2), args=(0.5, np.ones(2))).objective.traced
    assert [array.tolist() for array in function.data] == [[1, 1], [math.exp(0.5)]]


@pytest.mark.parametrize(("count", "handed"), [(100, 100), (101, 0)])
def test_up_to_a_hundred_plain_numbers_are_data(count, handed):
    run = traced(lambda x, numbers: x[0] * numbers[-1], np.ones(1), args=[0.5] * count)
    assert sum(array.ndim == 0 for array in run.objective.traced.data) == handed


@pytest.mark.parametrize("name", ["true_value", "true_feasibility"])
def test_a_truth_gets_them_if_it_takes_them(name):
    settings = Settings.checked(args=0.25, record=name)
    for truth, expected in (lambda x, a: a * x[0], 0.125), (lambda x: x[0], 0.5):
        problem = er.Problem(lambda x, a: a + x[0], x0=np.float32([0.5]), **{name: truth})
        run = TracedProblem.checked(problem, settings)
        assert run.objective.truth(name, run.space.layout, run.given.points[0]) == expected


def test_a_later_change_to_the_data_does_not_reach_the_run():
    data = np.ones(200_000)
    runs = [
        traced(lambda x, d: (x * d).mean(), np.ones(1), args=data),
        traced(lambda x: (x * data).mean(), np.ones(1)),
    ]
    data[:] = 2
    for function in (run.objective.traced for run in runs):
        assert function.at(function.examples[0])[0] == pytest.approx(1)


def test_the_data_are_let_go_after_the_call():
    data = jnp.ones(7, np.float32)
    er.minimize(lambda x, d: (x.sum() - d).var(), args=(data,), **OPTIONS | {"generations": 2})
    kept, data = weakref.ref(data), None
    gc.collect()
    assert kept() is None
    assert not [array for array in jax.live_arrays() if array.shape == (7,)]


@pytest.mark.parametrize("jit", [True, False])
def test_a_checkpoint_knows_its_data(jit, tmp_path):
    options = OPTIONS | {"generations": 3, "checkpoint": tmp_path, "jit": jit}
    with ThreadPoolExecutor(2) as pool:
        options |= {} if jit else {"executor": pool}
        first, again = (er.minimize(squares, args=(regression(0), 0, 1), **options) for _ in "12")
        assert first.fun == again.fun
        with pytest.raises(ValueError, match="holds a different run: the objective's"):
            er.minimize(squares, args=(regression(1), 0, 1), **options)


def test_too_few_are_refused():
    with pytest.raises(TypeError, match=r"called as fn\(x, args\[0\]\).*'offset'"):
        er.minimize(squares, args=[regression(0), 0, 1], **OPTIONS)
