"""Several objectives through every way in. Fronts are checked against all that was evaluated."""

import dataclasses
import decimal
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import evojax_robust as er
from evojax_robust.core.strategy import archive

pytestmark = pytest.mark.usefixtures("quick_engine")

BOX, SMALL = [(-2, 2)] * 2, er.NSGA2(10)
STORED = Path(__file__).parents[1] / "fixtures/released/format_3/objectives"


def both(x, centre=1.0):
    return x @ x, (x - centre) @ (x - centre)


def run(function=both, **options):
    usual = {"bounds": BOX, "objectives": 2, "strategy": SMALL, "evaluations": 400}
    return er.minimize(function, **usual | options)


def plain_front(values):
    """The distinct non-dominated rows, sorted."""
    values = np.unique([row for row in values if np.isfinite(row).all()], axis=0)
    return np.array([p for p in values if np.all(values <= p, axis=1).sum() == 1])


class Logged:
    def __init__(self, function=both):
        self.function, self.results = function, []

    def __call__(self, *arguments):
        self.results.append(self.function(*arguments))
        return self.results[-1]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_answer_is_the_front_of_all_evaluations_and_nan_ranks_last(asynchronous):
    logged = Logged(lambda x: [x @ x, np.nan if x[0] < 0.2 else both(x)[1]])
    found = run(logged, jit=False, front_size=1000, asynchronous=asynchronous)
    np.testing.assert_array_equal(found.fun, plain_front(logged.results))
    np.testing.assert_array_equal(found.fun, list(map(both, found.x)))
    assert len(found.fun) > 50
    assert not np.isnan(found.population.fitness).any()
    assert found.constraints is found.constraint_evaluations is None

    few = run(logged, jit=False, front_size=9, asynchronous=asynchronous)
    assert len(few.fun) == 9
    np.testing.assert_array_equal(few.fun[[0, -1]], found.fun[[0, -1]])


def test_a_full_archive_loses_only_dominated_points_while_the_front_fits(monkeypatch):
    monkeypatch.setattr(archive, "_MOST_NUMBERS", 4 * 450)
    found = run(evaluations=600, front_size=211, record="population", strategy=er.NSGA2(4))
    evaluated = [both(x) for x in found.history["population"].reshape(-1, 2)]
    assert found.evaluations > 450
    np.testing.assert_allclose(found.fun, plain_front(evaluated), rtol=1e-12)

    found = run(evaluations=8000, front_size=11, record="population")
    evaluated = np.array([both(x) for x in found.history["population"].reshape(-1, 2)])
    np.testing.assert_allclose(found.fun.min(axis=0), evaluated.min(axis=0), rtol=1e-12)
    steps = np.linalg.norm(np.diff(found.fun, axis=0), axis=1)
    assert steps.max() < 1.3 * steps.min()


@pytest.mark.parametrize("options", [{}, {"jit": False}, {"jit": False, "asynchronous": True}])
def test_names_signs_and_constraints(options):
    def design(x):
        return {"value": -both(x)[1], "mass": x @ x}, 0.4 - x[0]

    fence = NonlinearConstraint(lambda x: x[1], -np.inf, 0.7, keep_feasible=True)
    options |= {"objectives": ["mass", "value"], "maximize": [False, True]}
    found = run(design, constraints=[(None, 0), fence], **options)
    values = np.array([both(x) for x in found.x])
    np.testing.assert_allclose(found.fun, values * [1, -1])
    np.testing.assert_allclose(found.constraints, np.c_[0.4 - found.x[:, 0], found.x[:, 1]])
    assert np.all(found.constraints <= [0, 0.7])
    np.testing.assert_allclose(values.min(axis=0), [0.16, 0.09], atol=0.1)
    assert np.all(found.population.fitness * [1, -1] > 0)
    frame = found.to_dataframe()
    assert list(frame) == ["x[0]", "x[1]", "mass", "value.value", "constraint[0]", "constraint[1]"]
    np.testing.assert_array_equal(frame, np.c_[found.x, found.fun, found.constraints])
    if "jit" in options:
        table = found.table[found.table["feasible"]]
        assert len(frame.merge(table.drop_duplicates(["x[0]", "x[1]"]))) == len(frame)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_without_a_front_the_status_says_why(asynchronous):
    options = {"jit": False, "asynchronous": asynchronous, "constraints": 1}
    found = run(lambda x: (both(x), 3 - x[0]), **options)
    assert (found.status, found.fun.shape) == ("infeasible", (1, 2))
    np.testing.assert_allclose([*found.fun[0], *found.constraints[0]], [*both(found.x[0]), 1], 0.05)
    found = run(lambda x: (1.0, np.nan, 0.0), **options)
    assert (found.status, found.x.shape, len(found.to_dataframe())) == ("all_nan", (0, 2), 0)


def test_a_plain_function_may_return_decimals_and_one_nan_for_a_failure():
    found = run(lambda x: np.nan if x[0] < 0.5 else [*map(decimal.Decimal, both(x))], jit=False)
    np.testing.assert_array_equal(found.fun, list(map(both, found.x)))
    assert 0.5 <= found.x[:, 0].min() < 0.6


def test_items_and_trials_of_a_search_space_are_padded():
    def choose(x, most):
        return x["count"] + (x["kind"] == "bad"), -min(x["count"], most)

    space = {"count": er.Integer(1, 5), "kind": er.Choice(["bad", "good"]), "free": (0, 1)}
    found = run(choose, bounds=space, args=(er.Each([2, 3]),), trials=2, jit=False)
    expected = [[[1, -1], [2, -2], [np.nan] * 2], [[1, -1], [2, -2], [3, -3]]]
    np.testing.assert_array_equal(found.fun, np.stack([expected] * 2, axis=1))
    np.testing.assert_array_equal(np.isnan(found.x["free"]), np.isnan(found.fun[..., 0]))
    assert set(found.x["count"].ravel()) <= set(range(1, 6))
    frame = found.to_dataframe()
    assert frame.groupby(["item", "trial"])["count"].sum().tolist() == [3, 3, 6, 6]
    assert set(frame["kind"]) == {"good"}


def test_inside_jit_it_finds_what_it_finds_outside(x64):
    centres = np.array([1.0, -0.5])
    outside = run(args=(er.Each(centres),), front_size=20)
    inside = jax.jit(jax.vmap(lambda centre: run(args=(centre,), front_size=20)))(centres)
    np.testing.assert_allclose(inside.fun, outside.fun, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(outside.fun.max(axis=1), [[2, 2], [0.5, 0.5]], rtol=0.5)


@pytest.mark.parametrize("jit", [False, True])
def test_a_vectorized_problem_and_a_population_to_start_from(jit):
    def batch(x):
        return x.__array_namespace__().stack([(x**2).sum(1), ((x - 1) ** 2).sum(1)], axis=1)

    problem, first = er.Problem(batch, vectorized=True, objectives=2), run(jit=jit)
    assert problem(np.ones(2)).shape == (2,)
    found = run(problem, x0=first.population, evaluations=10, jit=jit)
    np.testing.assert_allclose(found.fun, plain_front(first.population.fitness))


def test_a_sweep_records_the_indicators_of_all_evaluations(tmp_path):
    known = np.array([[0, 2], [0.5, 0.5], [2, 0]])
    problem = er.Problem(both, BOX, objectives=["a", "b"], minimum=known)
    record = ["hypervolume", "igd_plus", "population"]
    er.sweep(SMALL, problem, trials=2, generations=6, record=record, store=tmp_path)
    data = er.load(tmp_path).isel(strategy=0, problem=0, trial=1)
    values = np.apply_along_axis(both, -1, data["population"].values)
    for generation in range(6):
        front = plain_front(values[: generation + 1].reshape(-1, 2))
        first, second = front[np.all(front < 2.2, axis=1)].T
        area = np.diff(first, append=2.2) @ (2.2 - second)
        lags = np.linalg.norm(np.maximum(front[:, None] - known, 0), axis=2)
        assert data["hypervolume"][generation] == pytest.approx(area)
        assert data["igd_plus"][generation] == pytest.approx(lags.min(axis=0).mean())
    np.testing.assert_allclose(data["fun"].sel(objective="b").dropna("point"), front[:, 1])
    assert data["x"].dims == ("point", "coordinate")


@pytest.mark.parametrize("jit", [False, True])
def test_a_checkpoint_resumes_exactly_and_knows_every_objective(tmp_path, jit):
    options = {"checkpoint": tmp_path, "jit": jit}
    assert run(callback=lambda r: r.generations > 9, **options).status == "callback"

    def changed(x):
        return x @ x, 5 * both(x)[1]

    changed.__name__ = "both"
    with pytest.raises(ValueError, match="objective's"):
        run(changed, **options)
    with pytest.raises(ValueError, match="front_size"):
        run(front_size=5, **options)
    found, whole = run(**options), run(jit=jit)
    np.testing.assert_array_equal(found.fun, whole.fun)
    np.testing.assert_array_equal(run(**options).x, whole.x)


def test_a_raised_budget_can_overflow_the_archive(tmp_path):
    logged, options = Logged(), {"jit": False, "checkpoint": tmp_path, "strategy": er.NSGA2(100)}
    run(logged, front_size=900, **options)
    found = run(logged, front_size=900, evaluations=2500, **options)
    np.testing.assert_array_equal(found.fun, plain_front(logged.results))


def stored_run(folder, **options):
    """`stored_run(STORED, callback=lambda r: r.generations > 9)` has written the fixture."""
    return run(checkpoint=folder, front_size=20, **options)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_stored_run_goes_on(tmp_path):
    stored = np.load(next(STORED.glob("running/*.npz")))
    found = stored_run(shutil.copytree(STORED, tmp_path / "run"), callback=lambda _: True)
    assert found.generations == stored["state/state.generation"][0] + 1
    assert np.isin(found.fun, stored["state/state.archive.points.values"]).mean() >= 0.5
    stored.close()


def test_ask_and_tell_keeps_the_front_under_strict_promotion():
    strategy, told = er.Constrained(er.NSGA3(10), lambda x: x[0] - 0.5), []
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = strategy.init(jax.random.key(0), bounds=BOX, objectives=2)
        for _ in range(20):
            x, state = strategy.ask(state)
            values = jax.vmap(both)(x)
            with pytest.raises(ValueError, match=r"shape \(10, 2\)"):
                strategy.tell(state, values[0])
            state = strategy.tell(state, values, x[:, 1] < 0.8)
            told += list(np.transpose(values)[np.all(np.asarray(x) < [0.5, 0.8], axis=1)])
        front, padded = strategy.recommend(state), jax.jit(strategy.recommend)(state)
    np.testing.assert_array_equal(front.fitness, plain_front(told))
    np.testing.assert_array_equal(padded.x[: len(front.x)], front.x)
    assert np.isnan(padded.fitness[len(front.x) :]).all()


class Tilted(er.Strategy):
    """A user's strategy, which moves to the best of its samples by a random weighted sum."""

    def traits(self):
        return er.protocol.Traits(multi_objective=True)

    def start(self, context):
        return context.sample(8), jnp.zeros((8, context.objectives.shape[1]))

    def propose(self, own, context):
        return own[0][:1] + 0.2 * context.random.normal(own[0].shape), own

    def update(self, own, context):
        order = jnp.argsort(context.objectives @ context.random.uniform(2))
        return context.points[order], context.objectives[order]

    def members(self, own, context):
        return own


def test_a_users_strategy_and_wrapper_get_the_objectives():
    class Rounded(er.Wrapper):
        def propose(self, own, context):
            points, own = super().propose(own, context)
            return jnp.round(4 * points) / 4, own

    found = run(strategy=Rounded(Tilted()), evaluations=1600)
    assert {(0.25, 0.25), (0.5, 0.5), (0.75, 0.75)} <= set(map(tuple, found.x))
    np.testing.assert_allclose(found.population.fitness, [both(x) for x in found.population.x])


def test_search_finds_a_constrained_front_over_two_sittings(tmp_path):
    """The front is y = 0.3 for x from 0 to 1. One objective is in tiny units."""
    options = {"bounds": BOX, "objectives": 2, "constraints": 1, "evaluations": 100}
    with er.Search(checkpoint=tmp_path, **options) as search:
        assert search.result().fun.shape == (0, 2)
        failed, waiting = search.ask(), search.ask()
        search.tell(failed.id, np.nan)
        with pytest.raises(ValueError, match="2 objectives and then 1 constraints"):
            search.tell(waiting.id, (1.0, 2.0))
    with er.Search(checkpoint=tmp_path, **options) as search:
        while job := next(iter(search.pending), None) or search.ask():
            x, y = job.x
            search.tell(job.id, ((1e-8 * (x**2 + y**2), (x - 1) ** 2 + y**2), 0.3 - y))
    x, y = search.result().x.T
    assert np.diff(np.r_[0, x, 1]).max() < 0.1
    assert y.min() >= 0.3
    assert np.median(y) < 0.31
    assert er.load(tmp_path)["f2"].notna().sum() == 99


def test_the_asynchronous_default_leads_nsga2_on_a_small_budget():
    problem = er.problems.dtlz(2, 3, 5)
    compiled = jax.jit(problem.fn)
    plain = dataclasses.replace(problem, fn=lambda x: np.array(compiled(x)))
    with ThreadPoolExecutor(3) as pool:
        found = er.minimize(plain, jit=False, executor=pool, asynchronous=True, evaluations=150)
    named = er.minimize(plain, jit=False, strategy=SMALL, evaluations=300)
    lags = [er.diagnostics.igd_plus(r.fun, problem.minimum) for r in (found, named)]
    assert lags[0] < lags[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": 3}, "must return 3 objectives, but it returned 2.*objectives=2"),
        ({"function": lambda x: jnp.ones(3)}, "objectives=3, or constraints=1"),
        ({"function": lambda x: {"a": x[0], "b": x[1]}}, r"objectives=\['a', 'b'\]"),
        ({"objectives": None, "strategy": None}, "objectives=2"),
        ({"objectives": None, "strategy": None, "function": lambda x: x}, "objectives=2"),
        ({"objectives": None, "function": lambda x: x @ x}, "NSGA2 is for several.*objectives=2"),
        ({"strategy": er.CMAES()}, r"CMAES minimises one objective.*Hypervolume\(CMAES"),
        ({"strategy": er.Restart(SMALL)}, "Restart minimises one objective"),
        ({"strategy": er.Resample(SMALL, 2)}, "Resample minimises one objective"),
        ({"strategy": er.Constrained(SMALL, sum, method="lagrangian")}, "method='ranking'"),
        ({"objectives": "mass"}, "list of their names"),
        ({"objectives": ["a", "a"]}, "must differ"),
        ({"objectives": 0}, "objectives must be a whole number"),
        ({"maximize": [True]}, "maximize has 1 flags"),
        ({"maximize": [0, 1]}, "maximize must be True or False"),
        ({"front_size": 1}, "front_size must be a whole number of at least 2"),
        ({"target": 0}, "target cannot end"),
        ({"function": er.Problem(lambda x, key: x, stochastic=True)}, "must not be noisy"),
        ({"record": "hypervolume"}, "reference=point"),
        ({"record": "igd_plus"}, "minimum="),
    ],
)
def test_bad_input_is_refused_before_compiling(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
    assert not {"jit(start)", "jit(advance)"} & set(compilations)


def test_a_sweep_refuses_one_objective_beside_several():
    with pytest.raises(ValueError, match="sweep them apart"):
        er.sweep(er.Auto(), [er.problems.zdt(1), er.problems.sphere(2)])


def test_the_answers_for_one_objective_make_a_frame():
    found = er.minimize(lambda x: x @ x, bounds=BOX, strategy=er.DE(6), generations=2, trials=3)
    np.testing.assert_array_equal(found.to_dataframe(), np.c_[range(3), found.x, found.fun])


def test_an_overfull_archive_keeps_the_parts_of_the_front_that_were_found_first(monkeypatch):
    monkeypatch.setattr(archive, "_MOST_NUMBERS", 300)
    kept, extended = (
        archive.Archive.empty(archive.Demand(2, 5), 10, np.zeros(1, np.float32)),
        jax.jit(archive.Archive.extended),
    )
    for x in np.linspace(0, 1, 400, dtype=np.float32).reshape(40, 10, 1):
        kept = extended(kept, x, np.hstack([x, 1 - x]), None, np.ones(10, bool))
    x = np.ravel(kept.front().x)
    assert (x[0], x[-1]) == (0, 1)
    assert np.diff(x).max() < 0.45
