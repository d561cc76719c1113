"""`minimize(asynchronous=True)` on threads."""

import itertools
import threading
from concurrent.futures import Executor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pytest

import evojax_robust as er
from tests.simulators import BOX, bowl, points

OPTIONS = {"bounds": BOX, "jit": False, "asynchronous": True}


@pytest.fixture
def release():
    """An event for which calls hang. It is set when the test ends."""
    yield (event := threading.Event())
    event.set()


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ThreadPool])
def test_every_worker_gets_a_new_point_while_the_others_are_still_busy(kind):
    """A call can only end while four are running, or once the last has begun."""
    running, begun, changed = [], itertools.count(1), threading.Condition()

    def objective(x):
        with changed:
            running.append(number := next(begun))
            changed.notify_all()
            is_due = lambda: running[0] == number and (len(running) == 4 or running[-1] == 40)  # noqa: E731
            assert changed.wait_for(is_due, 20)
            running.pop(0)
            changed.notify_all()
        return bowl(x)

    with kind(4) as pool:
        result = er.minimize(objective, executor=pool, evaluations=40, **OPTIONS)
    assert (result.status, result.evaluations, len(set(points(result.table)))) == (
        "evaluations",
        40,
        40,
    )
    assert result.fun == result.table["value"].min() < 1e-3


def test_a_call_that_hangs_holds_up_neither_the_others_nor_the_time_limit(tmp_path, release):
    calls = []

    def objective(x):
        calls.append(tuple(x))
        return release.wait() if x[0] == 4 else bowl(x)

    pool, options = ThreadPoolExecutor(2), {"x0": [4, 0, 0], "checkpoint": tmp_path, **OPTIONS}
    result = er.minimize(objective, executor=pool, evaluations=10, seconds=1, **options)
    assert (result.status, result.evaluations) == ("seconds", 9)
    assert list(result.table["status"]) == ["pending", *["finished"] * 9]

    with pytest.warns(RuntimeWarning, match="No result within 0.2 s. The call runs on unseen"):
        result = er.minimize(objective, evaluations=12, timeout=0.2, **options)
    assert list(result.table["status"]) == ["timeout", *["finished"] * 11]
    assert calls.pop(10) == (4, 0, 0)
    assert sorted(calls) == sorted(points(result.table))


@pytest.mark.parametrize("asynchronous", [True, False])
def test_more_calls_can_hang_than_there_are_threads(release, asynchronous):
    options = OPTIONS | {"asynchronous": asynchronous, "strategy": er.DE(8), "evaluations": 24}
    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="No result within"):
        table = er.minimize(
            lambda x: release.wait() if x[0] > 2 else bowl(x), executor=pool, timeout=0.2, **options
        ).table
    is_late = table["status"] == "timeout"
    assert is_late.sum() > 2
    assert (is_late == (table["x[0]"] > 2)).all()
    assert (is_late == table["value"].isna()).all()


def test_an_error_is_raised_and_its_point_is_tried_again_once_the_objective_is_mended(tmp_path):
    calls = []

    def run(is_mended):
        def objective(x):
            calls.append(tuple(x))
            return bowl(x) if is_mended or len(calls) < 6 else 1 / 0

        return er.minimize(objective, evaluations=9, checkpoint=tmp_path, **OPTIONS)

    with pytest.raises(ZeroDivisionError):
        run(False)
    assert list(er.load(tmp_path)["status"]) == ["finished"] * 5 + ["pending"]
    table = run(True).table
    assert calls[6] in calls[:5]  # the check of an objective that has changed
    assert calls[:6] + calls[8:] == points(table)
    with pytest.raises(ValueError, match="it was asynchronous"):
        er.minimize(bowl, bounds=BOX, jit=False, checkpoint=tmp_path)


def test_a_target_a_callback_and_ctrl_c_stop_it():
    result = er.minimize(bowl, target=1e-3, **OPTIONS)
    assert (result.status, result.fun) == ("target", result.table["value"].iloc[-1])
    assert result.table["value"][:-1].min() > 1e-3 >= result.fun
    result = er.minimize(bowl, evaluations=50, callback=lambda r: len(r.table) == 7, **OPTIONS)
    assert (result.status, result.evaluations) == ("callback", 7)

    def interrupted(x, calls=itertools.count()):  # noqa: B008
        if next(calls) == 4:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        er.minimize(interrupted, **OPTIONS)
    assert caught.value.result.evaluations == 4


def test_each_evaluation_of_a_stochastic_problem_has_its_own_key():
    keys = []

    def objective(rows, key, shift):
        keys.append(tuple(np.ravel(jax.random.key_data(key))))
        return rows.sum(axis=1) + shift

    problem = er.Problem(objective, stochastic=True, vectorized=True)
    result = er.minimize(problem, args=(100,), evaluations=40, **OPTIONS)
    assert len(set(keys)) == 40
    assert result.fun == pytest.approx(result.x.sum() + 100)


@pytest.mark.parametrize(
    ("value", "status"), [(np.nan, "all_nan"), (np.inf, "all_inf"), ((1.0, False), "infeasible")]
)
def test_a_run_without_a_usable_value_says_so(value, status):
    assert er.minimize(lambda x: value, evaluations=30, **OPTIONS).status == status


class Unsized(Executor):
    def submit(self, function, *arguments):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments)


def test_the_number_of_workers_can_be_given():
    options = OPTIONS | {"executor": Unsized(), "evaluations": 5}
    with pytest.raises(ValueError, match="as in asynchronous=8"):
        er.minimize(bowl, **options)
    assert er.minimize(bowl, **options | {"asynchronous": 3}).evaluations == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jit": True}, "asynchronous is for plain Python objectives: pass jit=False"),
        ({"jit": True, "asynchronous": False, "timeout": 5}, "timeout is for plain"),
        ({"timeout": -1}, "timeout must be"),
        ({"asynchronous": "yes"}, "asynchronous"),
        ({"generations": 5}, "no use for generations"),
        ({"trials": 2}, "no use for trials"),
        ({"record": "centre"}, "no use for record"),
        ({"args": (er.Each([1, 2]),)}, "no use for Each"),
        ({"executor": Executor()}, "method submit"),
        ({"bounds": [(0, 1)] * 1001}, "at most 1000 coordinates"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_call(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        er.minimize(lambda *_: 1 / 0, **OPTIONS | options)
