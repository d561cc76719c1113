"""A user's wrapper, from public names alone. `Patience` is the tutorial's own code."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.strategy import overrides

pytestmark = pytest.mark.usefixtures("quick_engine")

PAGE = (Path(__file__).parents[2] / "docs/own-strategy.md").read_text(encoding="utf-8")
SOURCE = re.search(r"```python\n(class Patience.*?)```", PAGE, re.DOTALL)[1]
BOX = [(-5, 5)] * 2


def defined(source):
    names = {"__name__": "patience", "er": er, "jnp": jnp}
    exec(source, names)
    return names["Patience"]


Patience = defined(SOURCE)


class Rounded(er.Wrapper):
    def propose(self, own, context):
        points, own = super().propose(own, context)
        return jnp.round(points), own


def sphere(x):
    return jnp.sum((x - 1.2) ** 2)


def solve(strategy, objective=sphere, **options):
    return er.minimize(
        objective, strategy=strategy, **{"bounds": BOX, "generations": 300} | options
    )


def test_there_are_twelve_methods_and_ours_override_nothing_else():
    def own(kind):
        return {name for name in vars(kind) if not name.startswith(("__", "_abc"))}

    bases = er.Strategy, er.Wrapper
    assert own(er.Wrapper) == set(overrides.METHODS) == own(er.Strategy) - set(overrides._FINAL)
    assert set(re.findall(r"^\| `(\w+)\(", PAGE.split("## The twelve")[1], re.M)) == own(er.Wrapper)
    assert len(own(er.Wrapper)) == 12
    private = {name for name in dir(er.Wrapper) if re.match("_(?!_|abc)", name)}
    for name in er.strategies.__all__:
        for kind in getattr(er, name).__mro__:
            assert kind in (*bases, *er.Strategy.__mro__) or not own(kind) & private


@pytest.mark.slow
def test_it_leaves_the_search_alone_and_stops_for_its_own_reason_or_the_inner_one():
    assert len(SOURCE.splitlines()) <= 15
    options = {"x0": np.array([4.0, -3.0]), "record": "population"}
    bare, wrapped = (solve(s, **options) for s in (er.CMAES(), Patience(er.CMAES(), 1000)))
    np.testing.assert_array_equal(wrapped.history["population"][0, 0], [4, -3])
    np.testing.assert_array_equal(wrapped.history["population"], bare.history["population"])
    assert wrapped.status == "converged"

    early = solve(Patience(er.CMAES(), 2), **options)
    idle = np.diff(bare.history["best_so_far"]) == 0
    assert early.generations == 3 + np.argmax(idle[:-1] & idle[1:]) < bare.generations


@pytest.mark.slow
def test_it_runs_under_sweep_restart_and_a_checkpoint(tmp_path):
    data = er.sweep(Patience(er.DE(8)), sphere, bounds=BOX, grid={"limit": [1, 9]}, trials=4)
    assert (data["generations"].sel(limit=1) < data["generations"].sel(limit=9)).all()

    options = {"record": ["restarts", "population_size"]}
    whole = solve(er.Restart(Patience(er.CMAES(6), 3)), **options)
    assert whole.history["restarts"][-1] > 2
    assert whole.history["population_size"][-1] > 6
    options["checkpoint"] = tmp_path
    solve(er.Restart(Patience(er.CMAES(6), 3)), callback=lambda r: r.generations > 9, **options)
    with pytest.raises(ValueError, match="methods of the strategy have been changed"):
        solve(er.Restart(defined(SOURCE.replace(">=", ">"))(er.CMAES(6), 3)), **options)
    resumed = solve(er.Restart(defined(SOURCE)(er.CMAES(6), 3)), **options)
    np.testing.assert_array_equal(resumed.history["best"], whole.history["best"])


@pytest.mark.slow
def test_the_inner_strategy_learns_the_points_as_they_were_evaluated():
    result = solve(Rounded(er.Restart(er.DE(8))), generations=20)
    np.testing.assert_array_equal(result.population.x, np.round(result.population.x))
    np.testing.assert_allclose(result.population.fitness, ((result.population.x - 1.2) ** 2).sum(1))
    assert solve(Rounded(er.Resample(er.DE(8), 3)), generations=2).evaluations == 48
    with pytest.raises(ValueError, match=r"Constrained\(Rounded\(strategy\)\)"):
        Rounded(er.Constrained(er.DE(), jnp.sum))
    with pytest.raises(ValueError, match=r"Constrained\(Rounded\(strategy\)\)"):
        er.minimize(er.Problem(sphere, BOX, inequality=jnp.sum), strategy=Rounded(er.Auto()))


@pytest.mark.slow
def test_the_tutorials_other_recipes():
    class Homing(er.Wrapper):
        """Pulled towards 0, and begun again at -4 after generation 3."""

        def update(self, own, context):
            penalty = jnp.sum(context.points**2, axis=1)
            own = super().update(own, context.replace(cost=context.cost + penalty))
            new = super().start(context.restart(jnp.full(2, -4.0)))
            return jax.lax.cond(context.generation == 2, lambda: new, lambda: own)

        def records(self, own, context):
            return super().records(own, context) | {
                "mean": super().members(own, context).points.mean()
            }

    result = solve(Homing(er.CMAES(12)), generations=90, record=["population", "mean"])
    np.testing.assert_array_equal(result.history["population"][3, 0], -4)
    assert result.history["mean"][-1] == pytest.approx(0.6, abs=1e-3)


@pytest.mark.slow
def test_wrappers_draw_other_random_numbers_than_the_strategies_inside():
    class Jitter(er.Wrapper):
        def propose(self, own, context):
            points, own = super().propose(own, context)
            return points + 0.1 * context.random.normal(points.shape), own

    class Still(er.Strategy):
        def start(self, context):
            return None

        def propose(self, own, context):
            return 0.1 * context.random.normal((2000, 2)), own

        def update(self, own, context):
            return own

    strategy = er.Perturb(er.Perturb(Jitter(Jitter(Still())), 0.1), 0.1)
    points, _ = strategy.ask(strategy.init(jax.random.key(0), bounds=BOX))
    assert points.var() == pytest.approx(5 * 0.1**2, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner", [er.SNES(6), er.Portfolio([er.OnePlusOne()])], ids=["SNES", "Portfolio"]
)
def test_a_wrapper_restarts_from_a_point_although_the_search_began_without_one(inner):
    names = {"er": er}
    exec(re.search(r"import jax\n\n\nclass Periodic.*?\n\n\n", PAGE, re.DOTALL)[0], names)
    strategy = er.Restart(names["Periodic"](inner))
    history = solve(strategy, generations=52, record="population").history
    restarted = sphere(history["population"][50, 0])
    assert restarted == pytest.approx(history["best_so_far"][48], rel=1e-3, abs=1e-9)


def test_a_wrapper_can_change_the_task_but_not_lose_the_constraints():
    class Thrifty(er.Wrapper):
        def configure(self, task):
            return super().configure(task.replace(evaluations=100, inequality=None))

    assert (
        solve(Thrifty(er.LSHADE(6)), generations=1, evaluations=500).strategy.strategy.horizon < 9
    )
    problem = er.Problem(sphere, BOX, inequality=jnp.sum)
    with pytest.raises(ValueError, match="has constraints, which Thrifty would ignore"):
        er.minimize(problem, strategy=Thrifty(er.Constrained(er.DE())))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="must keep the entry 'inner'"):
        solve(defined(SOURCE.replace("super().start(context) | ", ""))(er.DE(8)))
    with pytest.raises(TypeError, match=r"Patience.converged must take \(self, own, context\)"):
        solve(
            defined(SOURCE.replace("converged(self, own, context", "converged(self, own"))(er.DE(8))
        )
