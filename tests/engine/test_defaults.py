"""The default as users meet it: `minimize` with no strategy."""

import functools
import shutil
from pathlib import Path

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, rosen

import evojax_robust as er
from evojax_robust.core.strategy import parts
from evojax_robust.engine import defaults
from evojax_robust.engine.device import compilation, programs
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.storage import configuration
from evojax_robust.strategies.portfolio import choice
from tests.tasks import task

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLUS = er.RES(mutation="gaussian", selection="plus")

pytestmark = pytest.mark.usefixtures("quick_engine")


def shares(dim, bounded=True, **facts):
    chosen = choice.strategy_for(task(dim, bounded, **facts), None)
    return {type(s).__name__: w for s, w in zip(chosen.strategies, chosen.shares, strict=True)}


def test_the_choice():
    assert list(shares(10, evaluations=20_000)) == ["AxisSearch", "QuasiNewton", "CMAES"]
    assert list(shares(10, False, evaluations=1000)) == ["QuasiNewton", "Surrogate"]
    assert list(shares(10, False, evaluations=1000, costly=False)) == ["QuasiNewton", "CMAES"]
    assert list(shares(10, evaluations=1000, penalised=True)) == ["CMAES"]
    assert list(shares(5000, evaluations=10**6)) == ["QuasiNewton", "SepCMAES"]
    assert list(shares(10**6, evaluations=10**4)) == ["SepCMAES"]
    new = functools.partial(shares, _is_new=True)
    assert list(new(5000, evaluations=10**6)) == ["QuasiNewton", "LMCMAES"]
    assert list(new(5000, evaluations=10**5)) == ["QuasiNewton", "SepCMAES"]
    assert [new(10, evaluations=e).get("InParts") for e in (20_000, 25_000)] == [None, 1]
    assert list(new(10, evaluations=900, penalised=True, _constraints=(1, 0))) == [
        "SQP",
        "Penalised",
    ]


@pytest.mark.parametrize(
    ("name", "dim", "whole", "none", "share"),
    [
        ("AxisSearch", 100, 40 * 100, 8 * 100, 1),
        ("QuasiNewton", 100, 20 * 100, 3 * 100, 1),
        ("CMAES", 100, 30 * 100**2, 3 * 100**2, 1),
        ("DE", 20, 1000 * 20, 100 * 20, 4),
    ],
)
def test_a_share_falls_to_nothing_between_two_budgets(name, dim, whole, none, share):
    facts = {"costly": False, "discrete": name == "DE"}
    budgets = 2 * whole, whole, round((whole * none) ** 0.5), none
    found = [shares(dim, evaluations=budget, **facts).get(name, 0) for budget in budgets]
    assert found == [share, share, share / 2, 0]


@pytest.mark.parametrize(
    ("name", "whole", "none"), [("AxisSearch", 300, 1000), ("CMAES", 300, 1000), ("DE", 50, 300)]
)
def test_a_share_falls_to_nothing_between_two_dimensions(name, whole, none):
    each = [shares(dim, evaluations=10**9, discrete=True) for dim in (30, whole, whole + 9, none)]
    few, last, fewer, many = (own.get(name, 0) for own in each)
    assert few == last > fewer > many == 0
    assert all(own.get("CMAES", 0) + own.get("SepCMAES", 0) > 0.97 for own in each)


def test_a_surrogate_needs_at_most_20_coordinates_and_500_evaluations_for_each():
    assert "Surrogate" in shares(20, evaluations=10_000)
    assert "Surrogate" not in shares(20, evaluations=10_001) | shares(21, evaluations=1000)


def chosen(problem, **options):
    settings = Settings.checked(**options)
    return parts.mapped(
        parts.shown,
        Job(er.Auto(), TracedProblem.checked(problem, settings), settings.budget).fitted,
    )


def test_an_ask_has_200_rows_only_if_jax_evaluates_and_generations_count():
    for options, rows in ({}, 200), ({"jit": False}, 10), ({"evaluations": 9000}, 10):
        members = chosen(er.problems.sphere(10), **options).strategies
        assert members[-1] == er.CMAES(rows)  # 4 + 3 ln 10 is 10.9


@pytest.mark.parametrize("evaluations", [2000, 40_000, 500_000])
def test_under_noise_the_first_population_is_near_half_the_root_of_the_budget(evaluations):
    problem = er.problems.noisy(er.problems.sphere(10), 1.0)
    method = chosen(problem, evaluations=evaluations)
    first = method.first_parts * method.part
    assert abs(np.log2(first / (evaluations**0.5 / 2))) <= 0.5
    assert method.strategy.strategy == er.CMAES(2 * first)


@pytest.mark.parametrize("evaluations", [300, 30_000, 10**7])
def test_no_share_jumps_between_neighbouring_sizes(evaluations):
    each = [shares(dim, evaluations=evaluations, costly=False) for dim in range(19, 1100)]
    for name in "AxisSearch", "QuasiNewton", "SepCMAES", "CMAES":
        assert np.abs(np.diff([own.get(name, 0) for own in each])).max() < 0.1


@pytest.mark.slow
def test_many_coordinates():
    result = er.minimize(lambda x: ((x - 1) ** 2).sum(), np.zeros(201), evaluations=30_000)
    assert result.fun < 1e-13
    assert [type(s) for s in result.strategy.strategies] == [er.QuasiNewton, er.LMCMAES]


@pytest.mark.slow
def test_fixed_coordinates_change_nothing_and_rugged_axes_are_searched():
    def rastrigin(x):
        x = x[-3:] - 1.3
        return np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x))

    options = {"evaluations": 2000, "jit": False, "record": "step_sizes"}
    result = er.minimize(rastrigin, bounds=[(7, 7)] * 300 + [(-5, 5)] * 3, **options)
    assert result.history["best_so_far"][result.history["evaluations"] < 500].min() < 1e-10
    assert result.strategy == choice.strategy_for(task(3, evaluations=2000), None)
    np.testing.assert_array_equal(result.population.x[:, :300], 7)
    np.testing.assert_array_equal(result.history["step_sizes"][..., :300], 0)


def fit(objective, x0, **options):
    """Three coordinates in plain Python: these share their compiled code."""
    return er.minimize(objective, x0, **{"evaluations": 3000, "jit": False} | options)


@pytest.mark.slow
def test_a_regression_whose_parameters_differ_by_nine_orders():
    """The model and the start of NIST's Nelson, on data of our own."""
    time, heat = (a.ravel() for a in np.meshgrid(2.0 ** np.arange(7), [180, 225, 250, 275]))
    noise = 0.1 * np.random.default_rng(0).normal(size=len(time))

    def model(b):
        return b[0] - b[1] * time * np.exp(-b[2] * heat)

    def squares(b):
        with np.errstate(all="ignore"):
            return np.sum((model(b) - data) ** 2)

    truth = np.array([2.6, 5.6e-9, -0.058])
    data = model(truth) + noise
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    least = 2 * least_squares(lambda u: model(u * truth) - data, np.ones(3), **tight).cost
    options = {"target": least * (1 + 1e-9), "trials": 3, "evaluations": 4000}
    assert np.all(fit(squares, [2, 1e-4, -0.01], **options).status == "target")


@pytest.mark.parametrize("shape", [rosen, lambda u: np.abs(u - 1).max()], ids=["smooth", "kinked"])
@pytest.mark.slow
def test_tiny_parameters_and_a_small_region_of_finite_values(shape):
    unit = np.array([1e-15, 1e-15, 1])
    assert fit(lambda x: shape(x / unit), unit * [3, 2, -1], target=1e-9).status == "target"

    def narrow(x):
        return shape((x - 5) * 2e4) if np.abs(x - 5).max() < 1e-4 else np.nan

    assert fit(narrow, np.full(3, 5.0), target=1e-9).status == "target"


@pytest.mark.slow
def test_going_on_from_the_population_is_as_good_as_from_the_point():
    first = fit(rosen, np.zeros(3), target=0.1)
    np.testing.assert_array_equal(first.population.x[first.population.fitness.argmin()], first.x)
    assert len(np.unique(first.population.fitness)) > 3
    options = {"target": 1e-14}
    by_point, by_population = (fit(rosen, x0, **options) for x0 in (first.x, first.population))
    assert by_population.status == "target"
    assert by_population.evaluations <= 1.1 * by_point.evaluations


@pytest.mark.slow
def test_a_plain_objective_is_not_taken_to_be_free_and_a_small_budget_is_all_spent():
    def counted(x):
        calls.append(x)
        return rosen(x)

    for budget, least, most in [
        ({"generations": 10, "evaluations": None}, 10, 70),
        ({"evaluations": None}, 1000, 7000),
        *(({"evaluations": count}, count, count) for count in (61, 62, 100)),
    ]:
        calls = []
        result = fit(counted, np.zeros(3), **budget)
        assert least <= len(calls) == result.evaluations <= most


@pytest.mark.slow
def test_in_your_own_loop_under_vmap_it_stops_at_its_budget():
    strategy, bounds = er.Auto(evaluations=45), [(-1, 2)] * 2 + [(3, 3)]

    def run(key):
        def generation(state):
            points, state = strategy.ask(state)
            return strategy.tell(state, jnp.sum(points**2, axis=1))

        state = strategy.init(key, bounds=bounds)
        assert state.search.inner.best.shape == (2,)
        return jax.lax.while_loop(lambda state: ~state.stopped, generation, state)

    states = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3))
    np.testing.assert_array_equal(states.evaluations, 45)
    np.testing.assert_allclose(states.best_fitness, 9, atol=1e-5)


def noisy_sphere(strategy, evaluations, dim=3, trials=24):
    """The mean of the true values at the answers."""
    problem = er.problems.noisy(er.Problem(lambda x: x @ x, [(-5, 5)] * dim), 1.0)
    result = er.minimize(problem, strategy=strategy, evaluations=evaluations, trials=trials)
    assert np.all(result.evaluations <= evaluations)
    return np.mean(np.sum(result.x**2, axis=1))


@pytest.mark.slow
def test_under_noise_a_budget_of_sixty_will_do():
    assert noisy_sphere(None, 60) < 1.2 * noisy_sphere(er.CMAES(), 60)


@pytest.mark.slow
def test_under_noise_it_gets_nearer_than_the_same_cma_es_alone():
    assert noisy_sphere(None, 12_000) < 0.3 * noisy_sphere(er.CMAES(56), 12_000)


@pytest.mark.slow
def test_under_noise_it_is_not_lost_in_a_box_of_many_coordinates():
    assert noisy_sphere(None, 20_000, dim=50, trials=2) < 1  # a random point has 417


@pytest.mark.usefixtures("usual_engine")
@pytest.mark.slow
def test_a_network_on_minibatches_learns_as_well_as_with_open_es():
    generator = np.random.default_rng(0)
    labels = generator.integers(10, size=1000)
    images = 0.5 * (
        0.5 * generator.normal(size=(10, 64))[labels] + generator.normal(size=(1000, 64))
    )
    images, labels = jnp.array(images), jnp.array(labels)
    model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(10)])

    def loss(params, key):
        batch = jax.random.randint(key, (32,), 0, len(labels))
        logs = jax.nn.log_softmax(model.apply(params, images[batch]))
        return -logs[jnp.arange(32), labels[batch]].mean()

    def accuracy(strategy):
        problem, x0 = er.Problem(loss, stochastic=True), model.init(jax.random.key(0), images[:1])
        result = er.minimize(problem, x0, strategy=strategy, evaluations=19_200)
        return np.mean(model.apply(result.x, images).argmax(axis=1) == labels)

    assert accuracy(None) > max(0.95 * accuracy(er.OpenES()), 0.7)


@pytest.mark.usefixtures("usual_engine")
@pytest.mark.slow
def test_it_swings_a_pendulum_up_as_well_as_open_es():
    env, settings = gymnax.make("Pendulum-v1")
    model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1), nn.tanh])
    problem = er.problems.rollout(lambda w, seen: 2 * model.apply(w, seen), env, settings)
    options = {"x0": model.init(jax.random.key(0), np.zeros(3)), "evaluations": 19_200, "trials": 4}
    ours, theirs = (er.minimize(problem, strategy=s, **options).fun for s in (None, er.OpenES()))
    assert np.median(ours) < min(np.median(theirs), 600)


@pytest.mark.slow
def test_a_problems_constraints_are_met():
    problem = er.Problem(
        lambda x: ((x - 1) ** 2).sum(),
        x0=np.zeros(3),
        inequality=lambda x: x[0],
        equality=lambda x: x.sum() - 1,
    )
    result = er.minimize(problem, evaluations=6000)
    np.testing.assert_allclose(result.x, [0, 0.5, 0.5], atol=1e-3)
    assert isinstance(result.strategy, er.Constrained)


def test_only_a_short_lone_trial_or_a_plain_one_is_compiled_in_a_hurry(monkeypatch):
    def looping(x):
        return jax.lax.map(jnp.sin, x).sum()

    jitted = compilation.jitted

    def effort(objective=jnp.sum, of="start", **options):
        def stop(function, *rest):
            if function.__name__ != of:
                return jitted(function, *rest)
            levels.append(rest[-1])
            raise InterruptedError

        levels = []
        monkeypatch.setattr(programs, "_BRIEF", ())
        monkeypatch.setattr(compilation, "jitted", stop)
        with pytest.raises(InterruptedError):
            er.minimize(objective, np.zeros(10), **options)
        return levels[0].name

    assert effort() == effort(jit=False, trials=3, strategy=er.DE()) == "NONE"
    assert effort(generations=5000) == "SOME"
    assert effort(generations=10**5) == effort(trials=1) == effort(strategy=er.DE()) == "FULL"
    assert effort(looping, generations=10**4 + 1) == effort(looping, of="observe") == "FULL"
    assert effort(looping) == effort(of="observe", target=0) == "NONE"
    assert effort(er.Problem(jnp.sum, inequality=jnp.sin)) == "NONE"
    assert effort(er.Problem(jnp.sum, inequality=looping), generations=10**4 + 1) == "FULL"


def test_an_option_that_xla_lacks_is_dropped():
    known = ("xla_backend_optimization_level", 1)
    kept = compilation._accepted((("xla_no_such_option", True), known))
    assert known in kept
    assert "xla_no_such_option" not in dict(kept)


@pytest.mark.filterwarnings("ignore:.*was begun with")  # other versions of JAX or NumPy
def test_a_checkpoint_goes_on_with_the_default_that_began_it(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "run")
    (saved,) = (dict(np.load(path)) for path in folder.glob("running/*.npz"))
    result = er.minimize(er.problems.sphere(2), generations=20, checkpoint=folder)
    assert (result.generations, len(result.population.x)) == (20, PLUS.parents)
    np.testing.assert_array_equal(result.history["best"][:5], saved["history/best"][0])


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    "strategy",
    [
        er.Restart(er.CMAES()),
        er.Restart(er.CMAES(200), doublings=2),
        PLUS,
        er.RES(mutation="gaussian", recombination="paired"),
    ],
)
def test_every_earlier_default_is_recognised(strategy, constrained, monkeypatch):
    problem = er.Problem(jnp.sum, x0=np.zeros(2), inequality=jnp.sin if constrained else None)
    strategy, settings = er.Constrained(strategy) if constrained else strategy, Settings.checked()
    traced = TracedProblem.checked(problem, settings)
    stored = configuration.describe({"": Job(strategy, traced, settings.budget)}, settings, {})
    monkeypatch.setattr(defaults.manifest, "read", lambda _: {"configuration": stored})
    assert defaults.strategy_for(traced, Path("run")) == strategy


@pytest.mark.parametrize("strategy", [None, er.Auto()])
def test_it_will_not_guess_how_often_an_answer_must_be_feasible(strategy):
    problem = er.Problem(lambda x, key: (x @ x, jax.random.bernoulli(key)), stochastic=True)
    with pytest.raises(ValueError, match=r"feasible only by chance.*DXNESCC"):
        er.minimize(problem, np.zeros(2), strategy=strategy)


def test_a_population_too_large_is_refused_also_beside_a_fixed_coordinate():
    with pytest.raises(ValueError, match="GB of memory"):
        er.Auto(10**11).init(jax.random.key(0), bounds=[(0, 1), (2, 2), (0, 1)])


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "most"), [(2, 0.9), (3, 1e-4)])
def test_many_coordinates_and_few_evaluations_end_better_than_the_middle(budget, most):
    optimum = np.random.default_rng(0).uniform(-2, 2, 1500)
    result = er.minimize(
        lambda x: jnp.sum((x - optimum) ** 2), bounds=[(-5, 5)] * 1500, evaluations=budget * 1500
    )
    assert result.history["best"][0] == pytest.approx(optimum @ optimum)
    assert result.fun < most * (optimum @ optimum)
