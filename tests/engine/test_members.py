"""The default's members, compiled and run one at a time, against its whole portfolio."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.strategy import methods
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host.portfolio_tile import VmappedPortfolio
from evojax_robust.engine.spec import modes, tiling

pytestmark = pytest.mark.usefixtures("quick_engine")

STEPS, RECORDS = ("propose", "start", "update"), ["turn", "restarts", "step_size"]
MANY_POINTS = er.Population(np.linspace(-2, 3, 60).reshape(20, 3))


def bumpy(x):
    return (x * x + 2 * abs((2 * x + 0.3) % 2 - 1)).sum()


def nearly_equal(a, b):
    np.testing.assert_allclose(a, b, 1e-4, 1e-4)  # random numbers are rounded to float32


def assert_same(found, expected, compare=np.testing.assert_array_equal):
    for name in expected.history.keys() & found.history.keys():
        compare(found.history[name], expected.history[name])
    compare(found.x, expected.x)
    compare(found.population.x, expected.population.x)
    np.testing.assert_array_equal(found.status, expected.status)


@pytest.mark.slow
def test_a_member_is_traced_when_its_turn_comes_and_never_again(compilations, monkeypatch):
    def run(centre, **options):
        del compilations[:], traced[:]
        result = er.minimize(lambda x: ((x - centre) ** 2).sum(), np.zeros(11), **options)
        assert result.fun < 1e-10
        return sorted(traced), compilations.count("jit(tell_and_ask)")

    def noted(strategy, method, *arguments):
        if isinstance(strategy, er.QuasiNewton | er.CMAES) and method in STEPS:
            traced.append(f"{type(strategy).__name__}.{method}")
        return call(strategy, method, *arguments)

    traced, call = [], methods.call
    monkeypatch.setattr(methods, "call", noted)
    assert run(1.5, evaluations=4000, target=1e-10) == ([f"QuasiNewton.{m}" for m in STEPS], 1)
    assert run(1.5, evaluations=4000, target=-1) == ([f"CMAES.{m}" for m in STEPS], 1)
    run(2.5, evaluations=2345, target=-2)
    assert traced == compilations == []
    assert run(2.5, evaluations=6000, jit=False) == ([], 0)


@pytest.mark.slow
def test_the_compiled_loop_serves_another_budget_and_another_number(compilations):
    for centre, budget in (1.5, 1000), (2.5, 2345):
        del compilations[:]
        found = er.minimize(lambda x: ((x - centre) ** 2).sum(), np.zeros(3), evaluations=budget)  # noqa: B023
        np.testing.assert_allclose(found.x, centre)
    assert compilations == []


@pytest.mark.parametrize(
    "options",
    [
        {"x0": MANY_POINTS},
        pytest.param({"bounds": [(-4, 5), (1, 1), (-3, 3)]}, marks=pytest.mark.slow),
    ],
)
def test_one_member_at_a_time_takes_the_course_of_the_whole_portfolio(options, monkeypatch):
    def run(**more):
        return er.minimize(bumpy, generations=300, target=0, strategy=er.Auto(7), **options, **more)

    lean, recorded = run(), run(record=RECORDS, callback=lambda _: False)
    assert_same(recorded, lean)
    monkeypatch.setattr(modes, "_MOST_STEPS", 0)
    whole = run(record=RECORDS)
    assert len(set(whole.history["turn"][5:])) > 1
    assert whole.history["restarts"][-1] > 0
    assert_same(recorded, whole, nearly_equal)


@pytest.mark.slow
def test_a_checkpoint_does_not_change_the_result_of_a_plain_objective(tmp_path):
    def run(**options):
        space = [er.Integer(-5, 5), (-4, 5), (-3, 3)]
        return er.minimize(
            lambda x: bumpy(np.array(x)), bounds=space, evaluations=1200, jit=False, **options
        )

    lazy = run()
    assert {type(member).__name__ for member in lazy.strategy.strategies} >= {"Surrogate", "DE"}
    for stop in 1, 50, 100, 150, 200:
        run(checkpoint=tmp_path, callback=lambda so_far, stop=stop: so_far.generations >= stop)
    assert_same(run(checkpoint=tmp_path), lazy)


@pytest.mark.slow
def test_lanes_that_are_grouped_by_member_follow_their_own_courses(monkeypatch, tmp_path):
    def note(points):
        seen.append(np.asarray(points).min())
        return np.zeros(points.shape[:-1], np.float32)

    def terraced(x):
        zero = jax.pure_callback(
            note, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="broadcast_all"
        )
        return zero + jnp.sum(jnp.floor(4 * x - 8) ** 2 / 16 - 3 * jnp.cos(jnp.floor(4 * x)))

    def run(**options):
        options = {"bounds": [(1, 5)] * 2, "generations": 300, "trials": 8} | options
        return er.minimize(terraced, strategy=er.Auto(8), **options)

    def noted(tile, member, *rest):
        members.append(member[0])
        return member_call(tile, member, *rest)

    seen, members, member_call = [], [], VmappedPortfolio._member_call
    whole = run(record=["turn", "population_size"])
    assert np.nanmax(whole.history["population_size"]) > 8
    assert any(len(set(turns)) > 1 for turns in whole.history["turn"].T)
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    monkeypatch.setattr(VmappedPortfolio, "_member_call", noted)
    monkeypatch.setattr(tiling, "stride", lambda *_: 8)  # as if there were no callback
    grouped = run()
    assert set(members[4:]) == {-1, 0, 1, 2}
    assert min(seen) >= 1
    assert_same(grouped, whole, nearly_equal)
    for stop in 1, 50:
        run(checkpoint=tmp_path, callback=lambda so_far, stop=stop: so_far.generations[0] >= stop)
    assert_same(run(checkpoint=tmp_path), grouped)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_the_budget_holds_for_a_portfolio_that_was_chosen_for_a_larger_one(jit):
    class Generous(er.Strategy):
        def configure(self, task):
            return er.Auto().configure(task.replace(evaluations=1000))

    found = er.minimize(bumpy, np.ones(3), strategy=Generous(), evaluations=150, jit=jit)
    assert (found.status, found.evaluations <= 150) == ("evaluations", True)
