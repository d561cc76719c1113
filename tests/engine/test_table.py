"""The evaluations of a run that goes by generations: its table, its checkpoint and its executor."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint, rosen

import evojax_robust as er
from evojax_robust.engine.evaluations import generation
from tests.simulators import BOX, bowl, points

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": BOX, "strategy": er.DE(8), "jit": False}


def logged(calls, function=bowl):
    def objective(x, *key):
        calls.append(tuple(x.tolist()))
        return function(x, *key)

    return objective


def test_the_table_has_every_call_and_can_be_read_meanwhile(tmp_path):
    calls, seen, before = [], [], pd.Timestamp.now("UTC")

    def fragile(x):
        seen.append(er.load(tmp_path).query("status != 'pending'").shape[0])
        return bowl(x) if x[0] < 2 else 1 / 0

    options = {"generations": 3, "on_error": "nan", "checkpoint": tmp_path, "maximize": True}
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = er.minimize(logged(calls, fragile), **options, **OPTIONS)
    table, has_failed = result.table, np.array(calls)[:, 0] >= 2
    assert list(table) == [
        "id",
        "x[0]",
        "x[1]",
        "x[2]",
        "value",
        "status",
        "error",
        "started",
        "seconds",
    ]
    assert points(table) == calls
    assert seen == list(range(24))
    np.testing.assert_array_equal(
        table["value"], np.where(has_failed, np.nan, [bowl(np.array(x)) for x in calls])
    )
    np.testing.assert_array_equal(table["error"].str.contains("ZeroDivision"), has_failed)
    ends = table["started"] + pd.to_timedelta(table["seconds"], "s")
    assert before < table["started"][0] < ends[0] < table["started"][1] < pd.Timestamp.now("UTC")
    pd.testing.assert_frame_equal(er.load(tmp_path), table)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).table, table)


def test_items_and_trials_have_columns_and_a_compiled_run_has_no_table():
    options = {"args": (er.Each([0, 100, 200]),), "trials": 2, "generations": 1}
    result = er.minimize(lambda x, shift: x.sum() + shift, **options, **OPTIONS)
    least = result.table.groupby(["item", "trial"])["value"].min()
    np.testing.assert_array_equal(least.unstack(), result.fun)
    assert er.minimize(lambda x: x.sum(), generations=1, **OPTIONS | {"jit": True}).table is None


def test_a_table_of_quick_evaluations_stops_growing(monkeypatch):
    monkeypatch.setattr(generation, "_MOST_ROWS", 20)
    monkeypatch.setattr(generation, "SLOW", 100)
    assert len(er.minimize(bowl, generations=5, **OPTIONS).table) == 24
    monkeypatch.setattr(generation, "SLOW", 0)
    assert len(er.minimize(bowl, generations=5, **OPTIONS).table) == 40


@pytest.mark.parametrize("stochastic", [False, True])
def test_evaluations_are_not_repeated_even_if_no_state_was_saved(tmp_path, stochastic):
    calls = []

    def run(**options):
        function = (lambda x, key: bowl(x) + jax.random.normal(key)) if stochastic else bowl
        problem = er.Problem(logged(calls, function), stochastic=stochastic)
        return er.minimize(problem, generations=4, **options, **OPTIONS)

    expected, whole = run(), calls.copy()
    calls.clear()
    run(checkpoint=tmp_path)
    for kind in "pieces", "running", "ended":
        for path in tmp_path.glob(f"{kind}/*.npz"):
            path.unlink()
    (journal,) = tmp_path.glob("evaluations/*")
    lines = list(filter(str.strip, journal.read_text().splitlines(keepends=True)))
    journal.write_text("".join(lines[:-3]))  # the last three results are lost too
    result = run(checkpoint=tmp_path)
    assert calls == whole + whole[-3:]
    assert (result.fun, points(result.table)) == (expected.fun, whole)


def test_a_sweep_repeats_no_evaluation_either_and_keeps_no_table(tmp_path):
    calls = []

    def objective(x):
        calls.append(tuple(x.tolist()))
        return 1 / 0 if len(calls) == 21 else bowl(x)

    options = {"bounds": BOX, "jit": False, "generations": 2, "trials": 2, "store": tmp_path}
    with pytest.raises(ZeroDivisionError):
        er.sweep(er.DE(8), objective, **options)
    er.sweep(er.DE(8), objective, **options)
    assert len(calls) == len(set(calls)) + 1 == 33
    assert not list(tmp_path.glob("evaluations/*"))


def test_a_finished_run_goes_on_with_a_larger_budget(tmp_path):
    calls, options = [], {"checkpoint": tmp_path, "trials": 2, **OPTIONS}
    objective = logged(calls)
    spent = [er.minimize(objective, evaluations=n, **options).evaluations[0] for n in (16, 23, 24)]
    assert spent == [16, 16, 24]
    result = er.minimize(objective, evaluations=48, **options)
    expected = er.minimize(bowl, evaluations=48, trials=2, **OPTIONS)
    np.testing.assert_equal(result.history, expected.history)
    assert sorted(calls) == sorted(points(result.table)) == sorted(points(expected.table))
    with pytest.raises(ValueError, match="evaluations was 48, and is now 40"):
        er.minimize(objective, evaluations=40, **options)
    shutil.rmtree(tmp_path / "ended")  # as an earlier release has left it
    with pytest.raises(ValueError, match="evaluations was 48, and is now 56"):
        er.minimize(objective, evaluations=56, **options)


def test_a_named_strategy_is_spared_known_points_but_runs_as_it_would(tmp_path):
    calls, options = [], OPTIONS | {"bounds": er.Integer(0, 2, shape=(2,)), "evaluations": 80}
    result = er.minimize(logged(calls), checkpoint=tmp_path, **options)
    np.testing.assert_equal(result.history, er.minimize(bowl, **options).history)
    assert len(calls) == len(set(calls)) + 1  # one is a test for noise


@pytest.mark.parametrize("changed", ["file", "constraint", "default"])
def test_a_change_that_shows_gets_the_objective_checked(tmp_path, changed):
    file = tmp_path / "input"

    def run(number):
        file.write_text(str(number if changed == "file" else 0))
        own, limit = number * (changed == "default"), number * (changed == "constraint")
        constraint = NonlinearConstraint(lambda x: x[0] + limit, -np.inf, 9)
        options = {"constraints": constraint, "generations": 1, "checkpoint": tmp_path / "run"}
        er.minimize(
            lambda x, own=own: bowl(x) + float(file.read_text()) + own, **options, **OPTIONS
        )

    run(1)
    with pytest.raises(ValueError, match="(value|constraint 0) at a stored point was"):
        run(2)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, NonlinearConstraint(lambda x: x @ x, 0, 1)])
def test_the_default_fills_the_executor_reproducibly_and_goes_on(tmp_path, constraints):
    calls = []

    def run(workers=8, evaluations=160, **options):
        with ThreadPoolExecutor(workers) as pool:
            options |= {"evaluations": evaluations, "constraints": constraints, "jit": False}
            return er.minimize(logged(calls, rosen), bounds=BOX, executor=pool, **options)

    whole = run()
    sizes = np.diff(whole.history["evaluations"], prepend=0)
    assert sizes.sum() == len(calls) == 160
    assert np.mean(sizes[sizes > 0]) > 7.5
    table = whole.table.query("feasible") if constraints else whole.table
    assert whole.fun == table["value"].min()

    calls.clear()
    run(checkpoint=tmp_path, callback=lambda so_far: so_far.evaluations > 60)
    assert points(run(3, checkpoint=tmp_path).table) == points(whole.table)
    more = run(evaluations=400, checkpoint=tmp_path)
    assert more.fun < whole.fun
    assert 395 <= more.evaluations == len(more.table) == len(calls) <= 400
    assert len(calls) <= len(set(calls)) + 1
