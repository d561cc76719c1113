"""`Search`: asks and tells in any order, and from any process."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import evojax_robust as er
from tests.simulators import BOX, bowl, finish, points

SPACE = {
    "rate": er.Real(1e-5, 1, log=True),
    "depth": er.Integer(1, 9),
    "kind": er.Choice(["a", "b", "c"]),
    "value": (0, 1),
}


def loss(x):
    return np.log10(x["rate"] / 1e-3) ** 2 + (x["depth"] - 7) ** 2 + (x["kind"] != "b") + x["value"]


def test_points_are_told_in_any_order_and_the_budget_counts_asks():
    search = er.Search(bounds=BOX, evaluations=4, maximize=True)
    jobs = [search.ask() for _ in range(4)]
    assert search.ask() is None
    for job, value in zip(jobs[:0:-1], [1.0, OSError("disk"), 3.0], strict=True):
        search.tell(job.id, value)
    search.add([1, 2, 3], 2.0)
    result = search.result()
    assert (result.status, result.fun, result.evaluations) == ("running", 3.0, 4)
    np.testing.assert_array_equal(result.x, jobs[1].x)
    np.testing.assert_array_equal(result.history["best_so_far"], [1, 1, 3, 3])
    assert list(result.table["status"]) == ["pending", "finished", "error", "finished", "finished"]
    assert result.table["error"][2] == "OSError('disk')"
    assert [job.id for job in search.pending] == [0]
    search.tell(0, np.nan)
    assert search.result().status == "evaluations"


def test_a_search_space_is_searched_and_shown_by_its_names():
    search = er.Search(bounds=SPACE, evaluations=150)
    search.add({"rate": 0.1, "depth": 3, "kind": "c", "value": 0.5}, 21.5)
    result = finish(search, loss)
    assert result.x == {"rate": pytest.approx(1e-3, 1e-2), "depth": 7, "kind": "b", "value": 0}
    table = result.table.rename(columns={"value": "loss", "x.value": "value"})
    np.testing.assert_allclose(table["loss"], loss(table), atol=1e-12)
    assert table["depth"].dtype == int


def test_a_small_space_is_evaluated_once_and_ends():
    space = {"a": er.Integer(0, 3), "b": er.Choice(list("pqr"))}
    result = finish(er.Search(bounds=space), lambda x: x["a"] + ord(x["b"]), workers=2)
    assert (result.status, result.evaluations, result.x) == ("converged", 12, {"a": 0, "b": "p"})
    assert not result.table.duplicated(["a", "b"]).any()


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda s: s.tell(7, 1.0), ValueError, r"No point has the id 7; those pending are \[1\]"),
        (lambda s: s.tell(0, 1.0), ValueError, "id 0 has already been told, with the value 2.0"),
        (lambda s: s.tell(s.pending[0], 1.0), TypeError, "job.id"),
        (lambda s: s.tell(1, [1.0, 2.0]), ValueError, "value must be .* one scalar"),
        (lambda s: s.tell(1, None), ValueError, "value must be .* NoneType"),
        (lambda s: s.add([9, 0, 0], 1.0), ValueError, "^x is outside the bounds"),
        (lambda s: s.add([0, 0], 1.0), ValueError, "3 pairs"),
        (lambda s: s.add(None, 1.0), ValueError, "x must be one point"),
        (lambda s: s.add([0, 0, 0], "high"), ValueError, "value must be"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(tmp_path, misuse, error, message):
    search = er.Search(bounds=BOX, checkpoint=tmp_path)
    search.tell(search.ask().id, 2.0)
    search.ask()
    before = er.load(tmp_path)
    with pytest.raises(error, match=message):
        misuse(search)
    pd.testing.assert_frame_equal(er.load(tmp_path), before)
    pd.testing.assert_frame_equal(search.result().table, before)


@pytest.mark.parametrize("strategy", [None, er.CMAES(6), er.DE(6)], ids=["default", "CMAES", "DE"])
def test_a_new_object_for_every_call_searches_as_one_object_does(tmp_path, strategy):
    options = {"bounds": BOX, "strategy": strategy, "evaluations": 24, "seed": 3}

    class Reopened:
        def __getattr__(self, name):
            return getattr(er.Search(checkpoint=tmp_path, **options), name)

    one, many = finish(er.Search(**options), bowl, 4), finish(Reopened(), bowl, 4)
    assert points(many.table) == points(one.table)
    with pytest.raises(ValueError, match="bounds.lower was"):
        er.Search(checkpoint=tmp_path, **options | {"bounds": [(-4, 5)] * 3})


@pytest.mark.parametrize("budgets", [(None, None, 3), (2, 3, None)])
def test_each_user_of_a_folder_may_have_another_budget(tmp_path, budgets):
    asked = [er.Search(bounds=BOX, evaluations=n, checkpoint=tmp_path).ask().id for n in budgets]
    assert asked == [0, 1, 2]


def test_several_users_share_a_folder_at_once(tmp_path):
    def work(_):
        search = er.Search(bounds=BOX, evaluations=40, checkpoint=tmp_path)
        while job := search.ask():
            search.tell(job.id, bowl(job.x))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    table = er.load(tmp_path)
    assert list(table["id"]) == list(range(40))
    assert list(table["value"]) == [bowl(np.array(x)) for x in points(table)]


def test_constraints_come_with_the_value_or_keep_points_from_being_asked():
    def simulate(x):
        assert x[0] <= 0.5
        return bowl(x), [x[1]]

    kept = NonlinearConstraint(lambda x: x[0], -np.inf, 0.5, keep_feasible=True)
    result = finish(er.Search(bounds=BOX, constraints=[kept, (2, 3)], evaluations=80), simulate)
    np.testing.assert_allclose(result.x, [0.5, 2, 1], atol=1e-3)
    table = result.table
    assert (table["status"] == "finished").sum() == result.evaluations == 80 < len(table)
    assert ((table["status"] == "skipped") == (table["x[0]"] > 0.5)).all()
    assert (table["feasible"] == (table["x[0]"] <= 0.5) & table["x[1]"].between(2, 3)).all()


def test_x0_comes_first_and_is_not_asked_for_if_it_has_its_value():
    start = np.array([[1.0, 2, 3], [0, 0, 0]])
    search = er.Search(er.Population(start), bounds=BOX)
    np.testing.assert_array_equal([search.ask().x, search.ask().x], start)
    search = er.Search(er.Population(start, [5.0, 3.0]), bounds=BOX, evaluations=1)
    search.tell(search.ask().id, 4.0)
    assert (search.result().fun, search.result().evaluations) == (3.0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "most"), [(er.CMAES(8), 1e-10), (er.SNES(16), 1e-6), (er.JADE(16), 1e-5)]
)
def test_a_named_strategy_runs_ahead_of_its_results(strategy, most):
    assert finish(er.Search(bounds=BOX, strategy=strategy, evaluations=1200), bowl).fun < most
    limit = NonlinearConstraint(np.sum, -np.inf, 0)
    search = er.Search(bounds=BOX, strategy=strategy, constraints=limit, evaluations=1200)
    assert finish(search, bowl).fun == pytest.approx(3, abs=0.02)


@pytest.mark.slow
def test_with_one_worker_a_named_strategy_asks_for_what_minimize_does():
    options = {"bounds": BOX, "strategy": er.CMAES(6), "evaluations": 60}
    expected = er.minimize(bowl, jit=False, **options).table
    found = finish(er.Search(**options), bowl, workers=1).table
    np.testing.assert_allclose(points(found), points(expected), atol=1e-5)  # normals are float32


def test_a_point_that_is_never_told_does_not_hold_up_a_named_strategy():
    search = er.Search(bounds=BOX, strategy=er.CMAES(6), evaluations=400)
    search.ask()
    assert finish(search, bowl, workers=1).fun < 1e-3


@pytest.mark.parametrize("strategy", [er.QuasiNewton(), er.Restart(er.CMAES()), er.OnePlusOne()])
def test_a_strategy_that_cannot_run_ahead_is_refused(strategy):
    with pytest.raises(ValueError, match=f"{type(strategy).__name__} needs the results"):
        er.Search(bounds=BOX, strategy=strategy)


def test_a_damaged_line_loses_only_itself(tmp_path):
    finish(er.Search(bounds=BOX, evaluations=3, checkpoint=tmp_path), bowl, workers=1)
    (journal,) = tmp_path.glob("evaluations/*")
    journal.write_bytes(journal.read_bytes()[:-20])
    search = er.Search(bounds=BOX, evaluations=3, checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="damaged lines"):
        search.tell(search.pending[0].id, 5.0), search.result()
    with pytest.warns(RuntimeWarning, match="damaged lines"):
        assert list(er.load(tmp_path)["value"])[2:] == [5.0]


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_stored_search_goes_on(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures/released/format_3/search"
    folder = shutil.copytree(stored, tmp_path / "run")
    assert json.loads((folder / "store.json").read_text())["format_version"] == 3
    table = er.load(folder)
    assert list(table["status"]) == ["finished", "error", "pending", "finished"]
    assert table.loc[3, ["rate", "depth", "kind", "value"]].tolist() == [
        pytest.approx(0.1),
        3,
        "c",
        21.5,
    ]
    search = er.Search(bounds=SPACE, evaluations=9, checkpoint=folder)
    search.tell(2, -1.0)
    result = finish(search, loss)
    assert (result.evaluations, result.fun, result.x["rate"]) == (10, -1.0, table["rate"][2])
