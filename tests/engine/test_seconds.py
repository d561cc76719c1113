"""`seconds`, by a clock that only the objective moves."""

import itertools
import sys
import time
import types

import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.engine.host import driver, stepped_tile
from evojax_robust.engine.host.tile import Tile
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": [(-5, 5)] * 2, "strategy": er.DE(10), "jit": False}


@pytest.fixture
def taking(monkeypatch):
    """Makes a sphere of which each call takes so many seconds."""
    now = [0.0]
    clock = types.SimpleNamespace(**vars(time) | {"monotonic": lambda: now[0]})
    for module in driver, stepped_tile, sys.modules[er.minimize.__module__]:
        monkeypatch.setattr(module, "time", clock)

    def make(seconds):
        def sphere(x):
            now[0] += seconds
            return x @ x

        return sphere

    return make


def test_it_ends_with_the_generation_in_which_the_time_runs_out(taking):
    result = er.minimize(taking(1), seconds=45, **OPTIONS)
    assert (result.status, result.evaluations) == ("seconds", 50)
    assert result.fun == result.x @ result.x == result.history["best_so_far"][4]
    assert er.minimize(taking(1), seconds=1e-9, **OPTIONS).generations == 1


def test_it_replaces_the_default_budget_and_yields_to_a_given_one(taking):
    assert er.minimize(taking(1e-4), seconds=1.2995, **OPTIONS).generations == 1300
    assert er.minimize(taking(1), seconds=99, generations=3, **OPTIONS).status == "generations"
    assert er.minimize(taking(1), seconds=99, callback=bool, **OPTIONS).status == "callback"


def test_compiling_counts_but_leaves_a_tenth(taking, monkeypatch):
    def compiling(seconds):
        monkeypatch.setattr(Tile, "compile", lambda _: taking(seconds)(np.ones(1)))
        return er.minimize(taking(0.125), seconds=100, **OPTIONS).evaluations

    assert (compiling(75), compiling(500)) == (200, 80)


def test_an_objective_that_turns_slow_is_not_left_to_finish_its_stride(taking):
    calls, quick, slow = itertools.count(), taking(1e-4), taking(1)
    result = er.minimize(
        lambda x: (quick if next(calls) < 1000 else slow)(x), seconds=25, **OPTIONS
    )
    assert result.evaluations == 1030


def test_trials_share_the_time(taking):
    result = er.minimize(taking(1), seconds=100, trials=3, **OPTIONS)
    assert (list(result.status), list(result.generations)) == (["seconds"] * 3, [4, 3, 3])


def test_a_checkpoint_goes_on_to_the_same_end(taking, tmp_path):
    options = OPTIONS | {"generations": 12, "checkpoint": tmp_path}
    parts = [er.minimize(taking(1), seconds=limit, **options) for limit in (45, 25, None)]
    assert [part.status for part in parts] == ["seconds", "seconds", "generations"]
    assert [part.generations for part in parts] == [5, 8, 12]
    whole = er.minimize(taking(1), **options | {"checkpoint": None})
    np.testing.assert_array_equal(parts[-1].history["best"], whole.history["best"])


def test_by_the_real_clock_under_jit_with_a_schedule_that_has_no_end_to_fit():
    problem = er.problems.noisy(er.problems.sphere(2), 0.1)
    result = er.minimize(problem, strategy=er.LSHADE(), seconds=1e-9)
    assert (result.status, result.generations) == ("seconds", 1)
    assert result.fun == pytest.approx(result.x @ result.x, abs=0.1)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1", [1, 2], True])
def test_bad_limits(seconds):
    with pytest.raises((TypeError, ValueError), match="seconds must be"):
        er.minimize(pytest.fail, seconds=seconds, **OPTIONS)


def test_alone_it_allows_ten_million_generations_and_leaves_a_schedule_its_default_length():
    settings = Settings.checked(seconds=1)
    assert settings.budget.limits(np.dtype("float32"), 1, 0).generations == 10**7
    problem = TracedProblem.checked(er.problems.sphere(2), settings)
    assert Job(er.LSHADE(), problem, settings.budget).fitted == er.LSHADE()
