"""A user's strategy, from public names alone. The swarm is the tutorial's own code."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import evojax_robust as er
from evojax_robust import cli

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

PAGE = (Path(__file__).parents[2] / "docs/own-strategy.md").read_text(encoding="utf-8")
SOURCE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
BOX = [(-5, 5)] * 3


def defined(source):
    names = {"__name__": "swarm"}
    exec(source, names)
    return names


Swarm = defined(SOURCE)["Swarm"]


class Flock(Swarm):
    """With every optional method."""

    def members(self, own, context):
        return own["best"], own["cost"]

    def with_members(self, own, points, cost, context):
        return own | {"best": points, "cost": cost}

    def centre(self, own, context):
        return own["best"][0]

    def converged(self, own, context):
        return jnp.ptp(own["best"], axis=0).max() < 1e-3

    def records(self, own, context):
        return {"velocity": own["velocity"], "step_size": jnp.abs(own["velocity"]).max()}


class Sampler(er.Strategy):
    def start(self, random, space):
        return None

    def propose(self, own, random, space):
        return space.sample(random, 50), own

    def update(self, own, points, cost, random):
        return own


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def solve(strategy, objective=sphere, **options):
    options = {"bounds": BOX, "generations": 100} | options
    return er.minimize(objective, strategy=strategy, **options)


def test_the_tutorial_is_short_and_its_swarm_follows_the_equations():
    assert len(SOURCE.splitlines()) < 30
    # Without a pull the velocity stays 0. With one, the first step is a share of it.
    still = solve(Swarm(pull=0), record="population").history["population"]
    np.testing.assert_array_equal(still, np.broadcast_to(still[0], still.shape))
    result = solve(Swarm(), record="population")
    first, second = result.history["population"][:2]
    towards = first[np.argmin(((first - 1) ** 2).sum(axis=1))] - first
    inside = (np.abs(second) < 5) & (towards != 0)
    share = (second - first)[inside] / towards[inside]
    assert 0 < share.min() < 0.1 < 1.4 < share.max() < 1.5
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert result.evaluations == 4000


def test_the_short_form_of_the_methods_searches_alike():
    short = defined((Path(__file__).parents[1] / "fixtures/short_swarm.py").read_text())["Swarm"]

    class Older(short):
        """It uses the names of later methods for its own ends, and calls the base's defaults."""

        traits: int = er.static(3)

        def configure(self, anything):
            raise AssertionError

        def records(self, own):
            return er.Strategy.records(self, own) | super().records(own)

    found = [solve(kind(), record="speed", generations=9).history for kind in (Swarm, Older)]
    np.testing.assert_array_equal(found[0]["speed"], found[1]["speed"])
    with pytest.raises(TypeError, match=r"must take \(self, context\), as in DE"):
        solve(type("Mixed", (er.DE,), {"start": short.start})())


def test_propose_is_traced_only_for_the_first_and_the_lasting_shapes():
    calls = []

    class Counted(Swarm):
        def propose(self, own, context):
            calls.append(own["velocity"].shape)
            return super().propose(own, context)

    solve(Counted(), generations=3)
    assert calls == [(), (), (40, 3), (40, 3)]  # each twice, to see that it does not change


def test_a_global_that_changes_between_ask_and_tell_is_seen():
    names = defined(SOURCE.replace("self.pull", "CONFIG.pull"))
    names["CONFIG"] = config = type("Config", (), {"__slots__": ["pull"]})()
    strategy, config.pull = names["Swarm"](), 1.5
    first, state = strategy.ask(strategy.init(jax.random.key(0), bounds=BOX))
    for config.pull in 1.5, 0, 1.5:
        second = strategy.ask(strategy.tell(state, jax.vmap(sphere)(first)))[0]
        assert np.any(first != second) == bool(config.pull)


def test_it_starts_where_our_strategies_do_and_evaluates_x0():
    ours, theirs = (solve(s, record="population", generations=1) for s in (er.DE(40), Swarm()))
    np.testing.assert_array_equal(ours.history["population"], theirs.history["population"])
    assert solve(Swarm(), x0=np.ones(3), generations=1).fun == 0


def test_from_a_population_update_is_told_only_what_was_proposed():
    class Counter(Swarm):
        def records(self, own):
            return {"known": jnp.isfinite(own["cost"]).sum()}

    members = np.random.default_rng(0).uniform(-5, 5, (40, 3))
    start = er.Population(members, np.arange(40.0) - 100)  # better than the objective can be
    result = solve(Counter(), lambda x: np.nan * x[0], x0=start, generations=1, record="known")
    assert (result.fun, result.history["known"].tolist()) == (-100, [0])
    proposed = solve(Counter(), x0=start, generations=1, record="population").history["population"]
    np.testing.assert_array_equal(proposed[0], members)


def test_every_draw_is_new_and_has_its_distribution():
    class Dice(Sampler):
        def start(self, random, space):
            return self.update(0, 0, 0, random)

        def propose(self, own, random, space):
            return jnp.stack([random.normal(3), *space.sample(random, 2)]), own

        def update(self, own, points, cost, random):
            keyed = jax.random.normal(random.key(), (3,))
            return jnp.stack([random.normal(3), random.normal((3,)), random.uniform([3]), keyed])

        def records(self, own):
            return {"draws": own}

    history = solve(Dice(), generations=400, record=["draws", "population"]).history
    draws = np.concatenate([history["draws"], history["population"]], axis=1).swapaxes(0, 1)
    laws = "norm", "norm", "uniform", "norm", "norm", *[stats.uniform(-5, 10).cdf] * 2
    for sample, law in zip(draws, laws, strict=True):
        assert stats.kstest(sample.ravel(), law).pvalue > 1e-4
    assert np.abs(np.corrcoef(draws.reshape(7, -1)) - np.eye(7)).max() < 0.13


def test_without_bounds_samples_lie_around_the_best_point():
    result = solve(Sampler(), lambda x: sphere(x - 9), x0=np.zeros(3), bounds=None)
    assert result.fun < 0.1


def test_a_grid_compiles_once_and_has_the_strategys_own_records(compilations, tmp_path):
    options = {"trials": 3, "generations": 20, "record": ["velocity", "step_size"], "bounds": BOX}
    data = er.sweep([Flock(), er.DE()], sphere, grid={"inertia": [0.3, 0.7]}, **options)
    compilations.clear()
    other = er.sweep(Flock(), sphere, grid={"inertia": [0.7, 0, 0.5]}, store=tmp_path, **options)
    assert not [name for name in compilations if "advance" in name]
    own = data.sel(strategy="Flock")
    assert (own["fun"].sel(inertia=0.3) != own["fun"].sel(inertia=0.7)).all()
    np.testing.assert_array_equal(
        own["velocity"].sel(inertia=0.7), other["velocity"].sel(inertia=0.7)[0]
    )
    axes = ["velocity_axis_0", "velocity_axis_1"]
    np.testing.assert_array_equal(own["step_size"], abs(own["velocity"]).max(axes))
    assert data["velocity"].sel(strategy="DE").isnull().all()
    with pytest.raises(ValueError, match="Unknown record 'sped'. Did you mean 'speed'"):
        solve(Swarm(), record="sped")


def test_the_optional_methods_are_used():
    result = solve(Flock(), record=["survivors", "centre", "fitness"], generations=500)
    history = result.history
    assert result.status == "converged"
    assert np.ptp(history["survivors"][-1], axis=0).max() < 1e-3
    assert np.ptp(history["survivors"][-2], axis=0).max() >= 1e-3
    np.testing.assert_array_equal(history["centre"], history["survivors"][:, 0])
    np.testing.assert_array_equal(result.population.fitness, history["fitness"].min(axis=0))


def test_wrappers():
    restarted = solve(er.Restart(Flock()), generations=500, record=["restarts", "step_size"])
    assert restarted.history["restarts"][-1] >= 2
    constrained = solve(er.Constrained(Flock(), equality=lambda x: x[0] - 2), generations=500)
    np.testing.assert_allclose(constrained.x, [2, 1, 1], atol=2e-2)
    options = {"record": ["survivors", "population"], "generations": 2}
    history = solve(er.Accelerate(Flock(), vectors="neighbours"), **options | {"generations": 3})
    estimate, members = history.history["population"][2, 40], history.history["survivors"][2]
    assert (members == estimate).all(axis=1).any()
    counted = solve(er.Stepwise(Flock(), p_step=1), **options).history["population"][..., -1]
    assert set(np.unique(counted)) == {-5, -4}
    with pytest.raises(TypeError, match="Swarm needs the methods members and with_members"):
        er.Accelerate(Swarm())


def test_it_runs_under_perturb_and_resample():
    strategy = er.Perturb(er.Resample(Swarm(), 3), 0.01)
    result = solve(strategy, generations=300, record="population")
    np.testing.assert_allclose(result.x, 1, atol=0.05)
    rounds = result.history["population"][:3]  # three observations of the first swarm
    assert rounds.var(axis=0, ddof=1).mean() == pytest.approx(0.01**2, rel=0.3)


def test_its_hyperparameters_are_checked_by_post_init_also_in_a_grid():
    class Careful(Swarm):
        def __post_init__(self):
            if self.inertia >= 1:
                raise ValueError("inertia must be below 1")

    with pytest.raises(ValueError, match="inertia must be below 1"):
        er.sweep(Careful(), sphere, bounds=BOX, grid={"inertia": [0.5, 1.5]})


def test_a_changed_global_is_seen_by_minimize_and_by_ask_and_tell():
    names = defined(SOURCE.replace("self.pull", "PULL"))
    strategy, moved = names["Swarm"](), {}
    for names["PULL"] in 0, 1.5:
        state = strategy.init(jax.random.key(0), bounds=BOX)
        first, state = strategy.ask(state)
        second = strategy.ask(strategy.tell(state, jax.vmap(sphere)(first)))[0]
        moved[names["PULL"]] = np.any(first != second), solve(strategy).fun < 1e-4
    assert moved == {0: (False, False), 1.5: (True, True)}


def test_a_store_resumes_it_and_refuses_it_once_it_is_changed(tmp_path):
    source = SOURCE.replace('"x"', '"space"')  # a part of its state may have any name
    solve(defined(source)["Swarm"](), checkpoint=tmp_path, callback=lambda r: r.generations > 9)
    late = "velocity = jnp.where(cost.min() == -7, 0, velocity)\n        return {"
    swapped = "(best - points)", "(points - best)"
    for old, new in (
        ("+ self.pull", "- self.pull"),
        swapped,
        ('return {"space": p', late + '"space": p'),
    ):
        with pytest.raises(ValueError, match="strategy"):
            solve(defined(source.replace(old, new))["Swarm"](), checkpoint=tmp_path)
    renamed, seen = defined(source.replace("towards", "direction"))["Swarm"], []
    resumed = solve(renamed(), checkpoint=tmp_path, callback=lambda r: seen.append(r.generations))
    assert seen[0] == 11
    np.testing.assert_array_equal(resumed.history["best"], solve(Swarm()).history["best"])


def test_a_study_names_it_and_the_report_is_a_call(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "swarm.py").write_text(SOURCE)
    table = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    head = 'trials = 5\ngenerations = 20\nrecord = ["speed"]\n[problems.sphere]\ndim = 3\n'
    (tmp_path / "study.toml").write_text(f"{head}{table}[strategies.JADE]\n")
    arguments = ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(cli.app, arguments).exit_code == 0
    data = er.load(tmp_path / "out")
    same = er.sweep(Swarm(inertia=0.6), er.problems.sphere(3), trials=5, generations=20)
    np.testing.assert_array_equal(data["fun"].sel(strategy="Swarm"), same["fun"][0])

    one = data.isel(problem=0)
    page = er.analysis.report(
        one, tmp_path / "new/race.html", baseline="JADE", target=1
    ).read_text()
    assert "<title>race</title>" in page
    assert er.analysis.compare(data, "JADE")._html() in page
    assert er.analysis.success(data, 1)._html() in page
    assert 'alt="speed"' in page
    with pytest.raises(ValueError, match="path must name an HTML file"):
        er.analysis.report(data, tmp_path / "out/results.nc")
    with pytest.raises(TypeError, match="data must be a dataset"):
        er.analysis.report(data["fun"])

    (tmp_path / "study.toml").write_text(head + table.replace(":Swarm", ":jnp"))
    assert "must be a subclass of er.Strategy" in CliRunner().invoke(cli.app, arguments).output


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("er.static(40)", "40", TypeError, r"must be static, as in `population: int = er.static"),
        ("pull: float = 1.5", "pull: str = 'a'", TypeError, r"Swarm.pull is 'a'.*er.static"),
        ("1.5", "1.5\n    members: int = 3", TypeError, "would hide the method members"),
        ("def update", "def tell", TypeError, "Swarm defines tell"),
        ("def update", "def updat", TypeError, "Swarm lacks the method update"),
        (
            "def update(self, own, context)",
            "def update(self, own)",
            TypeError,
            r"take \(self, own, context\)",
        ),
        ('"velocity"], own', '"velocity"]', TypeError, "must end with `return points, own`"),
        ('return own["x"] +', 'return own["x"][0] +', ValueError, r"here \(rows, 3\)"),
        ('"best": best, ', "", ValueError, r"Swarm.update .* differ in own\['best'\]"),
        ('"x": points', '"x": points[:1]', ValueError, r"changes the shape of own\['x'\]"),
        ("0.0", "'none'", TypeError, r"own\['velocity'\] is 'none'"),
        ("self.pull", "__import__('random').random()", TypeError, "something else each time"),
        ('"speed"', '"best"', ValueError, "Swarm.records names 'best', which is taken"),
        ('"speed"', '"step_sizes"', ValueError, "over survivor and coordinate"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(old, new, error, message, compilations):
    assert SOURCE.count(old) == 1
    with pytest.raises(error, match=message):
        solve(defined(SOURCE.replace(old, new))["Swarm"]())
    assert not [name for name in compilations if "advance" in name or "start" in name]


def test_nan_is_never_evaluated_and_the_run_warns():
    broken = defined(SOURCE.replace("self.pull *", "jnp.log(points) *"))["Swarm"]()
    with pytest.warns(RuntimeWarning, match="Swarm proposed NaN"):
        result = solve(broken, record="population", generations=5)
    assert np.all(np.abs(result.history["population"]) <= 5)


def test_check_strategy_passes_the_swarm():
    er.testing.check_strategy(Swarm())


@pytest.mark.parametrize("strategy", [Flock(), er.CMAES()])
def test_check_strategy_passes_others(strategy):
    er.testing.check_strategy(strategy)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "best = jnp",
            "context = context.with_cost(-context.cost)\n        best = jnp",
            "on a sphere: its last proposals are",
        ),
        (
            "context.sample(",
            "context.space.upper * jnp.ones((1, 1)).repeat(axis=0, repeats=",
            "bounds",
        ),
        ("best = jnp", "__import__('jax').debug.callback(abs, 1); best = jnp", "calls back"),
        ("self.pull *", "self.pull * cost.max() / cost.max() *", r"after generations of \+inf"),
    ],
)
def test_check_strategy_finds(old, new, message):
    with pytest.raises(AssertionError, match=message):
        er.testing.check_strategy(defined(SOURCE.replace(old, new))["Swarm"]())
