"""Plain Python objectives: batches, executors and errors."""

import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import rosen

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": [(-2, 2)] * 3, "strategy": er.DE(10), "generations": 12, "jit": False}


@pytest.fixture(scope="module")
def expected():
    return er.minimize(rosen, **OPTIONS)


def test_batches(expected):
    shapes = set()

    def batch(x):
        shapes.add(x.shape)
        return rosen(x.T)

    problem = er.Problem(batch, vectorized=True)
    for size, seen in (None, {(10, 3)}), (4, {(4, 3), (3, 3)}):
        shapes.clear()
        np.testing.assert_array_equal(
            er.minimize(problem, batch_size=size, **OPTIONS).x, expected.x
        )
        assert shapes == seen
    with pytest.raises(ValueError, match="one value for each of its 10 rows"):
        er.minimize(er.Problem(np.sum, vectorized=True), **OPTIONS)
    with pytest.raises(ValueError, match="vectorized=True"):
        er.minimize(rosen, batch_size=4, **OPTIONS)


@pytest.mark.slow
def test_a_vectorized_stochastic_problem_is_the_same_traced_or_not():
    def batch(x, keys):
        return x.sum(axis=1) + jax.vmap(jax.random.uniform)(keys), x[:, 0] > -1

    problem = er.Problem(batch, stochastic=True, vectorized=True)
    plain, traced = (er.minimize(problem, **OPTIONS | {"jit": jit}) for jit in (False, True))
    np.testing.assert_allclose(plain.history["best"], traced.history["best"], rtol=1e-12)


@pytest.mark.slow
def test_a_process_pool(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(er.minimize(rosen, executor=pool, **OPTIONS).x, expected.x)
        with pytest.raises(np.linalg.LinAlgError) as caught:
            er.minimize(np.linalg.det, executor=pool, **OPTIONS)
    assert "in det" in "".join(traceback.format_exception(caught.value))


def test_an_error_keeps_its_traceback_and_a_checkpoint(tmp_path, expected):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 75:
            raise KeyError("the simulator died")
        return rosen(x)

    with pytest.raises(KeyError, match="simulator") as caught:
        er.minimize(fragile, checkpoint=tmp_path, **OPTIONS)
    assert caught.traceback[-1].name == "fragile"
    np.testing.assert_array_equal(
        er.minimize(fragile, checkpoint=tmp_path, **OPTIONS).x, expected.x
    )
    assert len(calls) == len(np.unique(calls, axis=0)) + 2  # the failed call; one test for noise


def test_a_generation_is_one_call_into_jax(monkeypatch):
    calls, call = [], jax.stages.Compiled.__call__
    monkeypatch.setattr(jax.stages.Compiled, "__call__", lambda *a: calls.append(1) or call(*a))
    assert er.minimize(rosen, **OPTIONS | {"generations": 200}).generations == 200
    assert 200 < len(calls) < 300


def test_thinned_records_and_snapshots_are_those_of_a_traced_run():
    def run(jit):
        options = {"trials": 2, "generations": 22, "thin": 4, "record": {"centre": [3, 9]}}
        problem = er.Problem(lambda x: (x**2).sum(), OPTIONS["bounds"], name="bowl")
        return er.sweep(er.DE(10), problem, jit=jit, **options)

    xr.testing.assert_allclose(run(False), run(True), rtol=1e-12)


def test_an_error_can_count_as_nan():
    def fragile(x):
        return rosen(x) if x[0] < 0 else 1 / 0

    with pytest.warns(RuntimeWarning, match="count as NaN: ZeroDivisionError"):
        result = er.minimize(fragile, on_error="nan", record=["population", "fitness"], **OPTIONS)
    failed = result.history["population"][..., 0] >= 0
    np.testing.assert_array_equal(np.isnan(result.history["fitness"]), failed)
    assert result.x[0] < 0
