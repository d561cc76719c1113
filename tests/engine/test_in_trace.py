"""`minimize` inside `jit`, `vmap` and `scan` agrees with a call from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax.core import FrozenDict
from jax import lax

import evojax_robust as er
from evojax_robust.engine.spec import seeds
from tests.engine.test_each import BOX, CENTRES, QUICK, distance

pytestmark = pytest.mark.usefixtures("quick_engine", "x64")


def require_same(traced, outside):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(traced))
    names = ["x", "fun", "evaluations", "generations", "population", "feasibility_interval"]
    for name in names:
        pairs = (jax.tree.leaves(getattr(result, name)) for result in (traced, outside))
        for got, wanted in zip(*pairs, strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-12, err_msg=name)
    assert np.array_equal(traced.status, outside.status)


def test_traced_args_start_bounds_target_and_key():
    def fit(centre, x0, low, target, key):
        options = {"bounds": er.Box(low, 5.5), "target": target, "seed": key, "trials": 2}
        return er.minimize(distance, x0, args=(centre,), **options, **QUICK)

    key, marked = jax.random.key(3), (CENTRES, CENTRES + 1, CENTRES - 1, np.array([0.5, -1, 0.7]))
    outside = fit(*map(er.Each, marked), key)
    traced = jax.jit(jax.vmap(fit, (0, 0, 0, 0, None)))(*marked, key)
    require_same(traced, outside)
    assert traced.history == {}
    assert traced.status[1, 0] == "generations"
    require_same(jax.jit(lambda *arrays: fit(*map(er.Each, arrays), key))(*marked), outside)


@pytest.mark.slow
def test_a_closure_over_a_tracer_and_a_warm_start_in_scan():
    def step(x, centre):
        found = er.minimize(lambda y: -distance(y, centre), x, maximize=True, target=-0.5, **QUICK)
        return found.x, (found.x, found.status == "target")

    x, wanted = np.zeros(2), []
    for centre in CENTRES:
        x, row = step(x, centre)
        wanted.append(row)
    points, reached = lax.scan(step, np.zeros(2), CENTRES)[1]
    np.testing.assert_allclose(points, [x for x, _ in wanted], rtol=1e-9)
    assert reached.tolist() == [flag for _, flag in wanted]
    assert reached.any()


@pytest.mark.slow
def test_an_objective_may_hold_a_search_of_its_own():
    def inner(centre):
        return er.minimize(distance, np.zeros(2), args=(centre,), generations=2).fun

    found = er.minimize(inner, CENTRES[0], strategy=er.DE(4), generations=2)
    np.testing.assert_allclose(found.fun, jax.jit(inner)(found.x))


def test_lists_of_traced_numbers_are_arrays():
    def shapes(**options):
        return er.minimize(lambda x: x.sum(), **options, **QUICK).x

    for given in (
        lambda a: shapes(x0=[a, 1.0]),
        lambda a: shapes(bounds=[(0, a), (0, 1)]),
        lambda a: shapes(bounds=er.Box([0, 0], [a, 1])),
    ):
        assert jax.eval_shape(given, 1.0).shape == (2,)


@pytest.mark.slow
def test_records_are_padded_as_on_the_host():
    def fit(centre):
        record = {"centre": None, "fitness": None, "population": [2, 12]}
        return er.minimize(distance, bounds=BOX, args=(centre,), target=0.3, record=record, **QUICK)

    centres = np.array([[1.0, 2.0], [30.0, 0.0]])
    traced, outside = jax.vmap(fit)(centres), fit(er.Each(centres))
    assert 2 <= outside.generations[0] < outside.generations[1] == 12
    assert traced.history.keys() == outside.history.keys()
    for name, rows in outside.history.items():
        np.testing.assert_allclose(traced.history[name], rows, rtol=1e-9, err_msg=name)
        assert traced.history[name].dtype == rows.dtype


@pytest.mark.slow
def test_nan_ends_only_its_own_lane():
    data, x0 = CENTRES.copy(), np.zeros((3, 2))
    data[0, 0] = x0[1, 1] = np.nan

    def fit(x0, centre):
        return er.minimize(distance, x0, bounds=BOX, args=(centre,), **QUICK)

    traced, outside = jax.vmap(fit)(x0, data), fit(er.Each(x0), er.Each(data))
    assert np.asarray(traced.status).tolist() == ["all_nan", "all_nan", "generations"]
    for name in "x", "fun", "evaluations":
        np.testing.assert_allclose(getattr(traced, name), getattr(outside, name), rtol=1e-9)


def chance(x, key, centre):
    noise = jax.random.normal(key, (2,))
    return distance(x, centre) + 0.1 * noise[0], x[0] + 0.3 * noise[1] < centre[0]


def in_space(x, centre):
    return (x["n"] - centre[0]) ** 2 + (x["a"] - centre[1]) ** 2


KINDS = {
    "chance": (
        er.Problem(chance, BOX, stochastic=True),
        er.Resample(er.DE(8), 4, min_feasibility=0.8),
    ),
    "constraints": (
        er.Problem(distance, BOX, inequality=lambda x, centre: centre[0] + 0.5 - x[0]),
        er.Constrained(er.DE(8)),
    ),
    "space": (er.Problem(in_space, {"n": er.Integer(-5, 5), "a": (-5, 5)}), er.DE(8)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_problem(kind):
    problem, strategy = KINDS[kind]

    def fit(centre):
        return er.minimize(problem, args=(centre,), strategy=strategy, generations=6)

    require_same(jax.jit(fit)(CENTRES[0]), fit(CENTRES[0]))


@pytest.mark.slow
def test_the_default_runs_in_the_precision_of_the_program_around_it():
    with jax.enable_x64(False):
        fit = jax.jit(jax.vmap(lambda c: er.minimize(distance, np.zeros(2), args=(c,))))
        found = fit(CENTRES)
        with pytest.raises(ValueError, match="enable_x64"):
            jax.jit(lambda c: er.minimize(distance, c, args=(c,), dtype="float64"))(CENTRES[0])
    assert found.x.dtype == np.float32
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.x, CENTRES, atol=1e-5)


@pytest.mark.parametrize(
    "seed", [0, 7, 2**40 + 5, jax.random.key(9), jax.random.key(1, impl="rbg")]
)
def test_a_traced_seed_gives_the_keys_of_numpys_seed_sequence(seed):
    entropy = seed if isinstance(seed, int) else jax.random.key_data(seed).tolist()
    wanted = [np.random.SeedSequence(entropy, spawn_key=(i,)).generate_state(2) for i in range(3)]
    got = jax.jit(lambda seed: seeds.keys(seeds.entropy(seed), np.arange(3)))(seed)
    np.testing.assert_array_equal(got, wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 1}, "seconds needs the host"),
        ({"checkpoint": "folder"}, "checkpoint needs the host"),
        ({"callback": print}, "callback needs the host"),
        ({"jit": False}, "jit=False needs the host"),
        ({"seed": None}, "seed=None needs the host"),
        ({"record": "centre", "generations": None, "evaluations": 99}, "record needs generations"),
        ({"record": "restarts"}, "No strategy in this run has"),
        ({"evaluations": 3}, "does not cover one generation"),
        ({"x0": er.Each([np.ones(2), np.ones(3)])}, "Each of x0 must be"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(options, message):
    def fit(centre):
        return er.minimize(distance, bounds=BOX, args=(centre,), **QUICK | options)

    with pytest.raises(ValueError, match=message):
        jax.eval_shape(fit, CENTRES[0])


@pytest.mark.slow
def test_a_search_that_depends_on_nothing_traced_runs_on_the_host_unless_it_is_staged():
    def search(**options):
        return er.minimize(distance, bounds=BOX, args=(CENTRES[0],), **QUICK, **options).fun

    assert jax.grad(lambda a: a * search(jit=False))(1.0) == search(jit=False)
    assert jax.eval_shape(search).shape == ()

    def closed_over(data):
        return er.minimize(lambda x: distance(x, data["centre"]), bounds=BOX, **QUICK).fun

    np.testing.assert_allclose(jax.vmap(closed_over)(FrozenDict(centre=CENTRES))[0], search())


@pytest.mark.slow
def test_derivatives_and_sweeps_are_refused():
    def fit(centre):
        return er.minimize(lambda x: distance(x, centre), bounds=BOX, **QUICK).x[0]

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(fit)(CENTRES[0])
    slope = jax.grad(lambda centre: jnp.sum(centre) * fit(lax.stop_gradient(centre)))(CENTRES[0])
    np.testing.assert_allclose(slope, fit(CENTRES[0]))
    with pytest.raises(TypeError, match="call minimize"):
        jax.eval_shape(lambda c: er.sweep(er.DE(), distance, bounds=BOX, args=(c,)), CENTRES[0])
