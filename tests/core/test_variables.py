"""Search spaces: what objectives get, what comes back, and what is refused."""

import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.core.spaces.preparing import prepare

pytestmark = pytest.mark.usefixtures("quick_engine")

LAYERS = [None, (8,), (8, 8)]
SPACE = {
    "rate": er.Real(1e-6, 1, log=True),
    "depth": er.Integer(1, 12),
    "model": {"kernel": er.Choice(["rbf", "poly", "linear"]), "layers": er.Choice(LAYERS)},
    "batch": er.Choice([16, 64, 32]),
    "bias": er.Choice([True, False]),
    "weights": er.Real(-1, 1, shape=(2,)),
    "dropout": (0, 0.5),
}
X0 = {
    "rate": 1e-3,
    "depth": 12,
    "model": {"kernel": "linear", "layers": None},
    "batch": 32,
    "bias": True,
    "weights": [0.5, -1],
    "dropout": 0,
}


def distance(x, kernel, layers, xp):
    reals = (xp.log10(x["rate"]) + 4) ** 2 + xp.sum((x["weights"] - 0.3) ** 2) + x["dropout"]
    wrong = 1.0 * (x["batch"] != 64) + x["bias"] + (x["model"]["kernel"] != kernel)
    return reals + abs(x["depth"] - 5) + wrong + (x["model"]["layers"] != layers)


def plain(x):
    return distance(x, "poly", (8, 8), np)


def traced(x):
    return distance(x, 1, 2, jnp)


def assert_solved(x):
    assert x["model"] == {"kernel": "poly", "layers": (8, 8)}
    assert (x["depth"], x["batch"], x["bias"]) == (5, 64, False)
    assert [type(x[name]) for name in ("depth", "batch", "bias", "rate")] == [int, int, bool, float]
    np.testing.assert_allclose([1e4 * x["rate"], *x["weights"]], [1, 0.3, 0.3], atol=0.02)


@pytest.mark.slow
def test_a_plain_objective_gets_the_users_own_values_and_first_x0():
    def objective(x):
        seen.append(x)
        return plain(x)

    seen, options = [], {"bounds": SPACE, "strategy": er.CMAES(20), "jit": False}
    result = er.minimize(objective, X0, generations=300, **options)
    assert_solved(result.x)
    assert result.fun == plain(result.x)
    assert seen[0]["rate"] == pytest.approx(1e-3, rel=1e-14)
    assert {
        k: seen[0][k] for k in ("depth", "model", "batch", "bias", "dropout")
    }.items() <= X0.items()
    assert {(type(x["rate"]), type(x["dropout"]), type(x["depth"])) for x in seen} == {
        (float, float, int)
    }
    assert all(1e-6 <= x["rate"] <= 1 and 1 <= x["depth"] <= 12 for x in seen)

    assert set(result.population.x["model"]["kernel"]) <= {"rbf", "poly", "linear"}
    seen.clear()
    er.minimize(objective, er.Population(result.population.x), generations=1, **options)
    np.testing.assert_allclose([*map(plain, seen)], result.population.fitness, atol=1e-12)


@pytest.mark.slow
def test_under_jit_options_are_numbers_or_indices_and_results_are_options():
    options = {"strategy": er.CMAES(20), "generations": 300, "record": "population", "trials": 2}
    result = er.minimize(traced, bounds=SPACE, **options)
    assert list(result.x["model"]["kernel"]) == ["poly", "poly"]
    assert list(result.x["model"]["layers"]) == [(8, 8), (8, 8)]
    np.testing.assert_array_equal(result.x["depth"], np.array([5, 5]), strict=True)
    last = result.history["population"][:, -1]  # by the sorted names
    np.testing.assert_allclose(
        np.nanmedian(last, (0, 1)), [64, 0, 5, 0, 1, 2, 1e-4, 0.3, 0.3], atol=0.02
    )


@pytest.mark.slow
def test_ask_and_tell_under_jit_and_vmap_in_float32():
    strategy = er.CMAES(20)

    def search(key):
        def generation(state, _):
            population, state = strategy.ask(state)
            return strategy.tell(state, jax.vmap(traced)(population)), None

        return jax.lax.scan(generation, strategy.init(key, X0, bounds=SPACE), length=300)[0]

    states = jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(0), 2))
    assert_solved(strategy.recommend(jax.tree.map(lambda a: a[1], states)))
    assert jax.vmap(strategy.recommend)(states)["model"]["kernel"].tolist() == [1, 1]


def drawn(variable, count=20_000):
    """Values at uniform coordinates."""
    with jax.enable_x64(True):
        space = jax.device_get(prepare(None, variable, jit=False)[0])
    size = count, len(space.lower)
    return space.layout.unflatten(np.random.default_rng(0).uniform(space.lower, space.upper, size))


@pytest.mark.parametrize(
    ("variable", "shares"),
    [
        (er.Integer(-1.5, 2.2), dict.fromkeys(range(-1, 3), 1)),
        (er.Integer(1, 4, log=True), {k: np.log((k + 0.5) / (k - 0.5)) for k in range(1, 5)}),
        (er.Choice(list("abcde")), dict.fromkeys("abcde", 1)),
        (er.Choice([0.5, -3]), {0.5: 1, -3: 1}),
    ],
)
def test_each_value_has_its_share_of_the_box(variable, shares):
    counts = collections.Counter(drawn(variable).tolist())
    assert counts.keys() == shares.keys()
    expected = np.array([*shares.values()]) / sum(shares.values()) * counts.total()
    assert scipy.stats.chisquare([counts[value] for value in shares], expected).pvalue > 1e-3


def test_a_log_scale_is_uniform_in_the_logarithm_and_never_passes_its_ends():
    values = drawn(er.Real(1e-5, 1e3, log=True))
    assert scipy.stats.kstest(values, scipy.stats.loguniform(1e-5, 1e3).cdf).pvalue > 1e-3
    ends = np.geomspace(1e-9, 1e9, 100)
    for dtype in np.float32, np.float64:
        with jax.enable_x64(True):
            space = prepare(None, er.Real(ends, 7 * ends, log=True), dtype)[0]
            low, high = np.asarray(space.layout.unflatten(jnp.stack([space.lower, space.upper])))
        assert np.all((ends <= low) & (low < 1.0001 * ends) & (high <= 7 * ends))


def first_ask(x0, bounds):
    strategy = er.DE(6)
    return jax.tree.map(
        np.asarray, strategy.ask(strategy.init(jax.random.key(0), x0, bounds=bounds))[0]
    )


def test_an_entry_may_stand_for_a_subtree_or_leave_it_open():
    x0 = {"net": {"w": np.ones((2, 3), np.float32), "b": 0.5}, "free": np.full(2, 9, np.float32)}
    x0 |= {"n": np.array([3, 4]), "step": 7, "pairs": [0, 5]}
    bounds = {"net": (-1, 1), "free": None, "n": er.Integer(0, None), "step": None}
    asked = first_ask(x0, bounds | {"pairs": [(0, 1), (5, 6)]})
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(b[0] if b.ndim else b, a),
        x0 | {"pairs": np.array([0, 5])},
        asked,
    )
    assert asked["net"]["w"].max() == 1
    assert asked["free"].min() < 9 < asked["free"].max()
    assert (asked["n"].dtype, asked["step"]) == (np.int32, 7)
    assert np.all(asked["pairs"] >= [0, 5])


@pytest.mark.slow
def test_a_model_beside_an_integer_keeps_its_settings_also_from_a_population():
    model = [eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.25), jnp.arange(2)]
    options = {"bounds": {"model": (-1, 1), "n": er.Integer(0, 5)}, "strategy": er.DE(6)}
    x0 = {"model": model, "n": 3}
    for _ in range(2):
        result = er.minimize(
            lambda x: x["model"][0](jnp.ones(1))[0] + x["n"], x0, generations=3, **options
        )
        (mlp, dropout, counts), x0 = result.x["model"], result.population
        assert (mlp.activation, dropout.p, list(counts)) == (model[0].activation, 0.25, [0, 1])
        assert mlp(jnp.ones(1))[0] + result.x["n"] == pytest.approx(result.fun, abs=1e-6)


def test_a_list_of_variables_with_fixed_ones_and_an_array_of_choices():
    bounds = [er.Integer(3, 3), er.Choice(["only"]), er.Choice([2, 4, 8], shape=(2, 2)), (0, 1)]
    asked = first_ask([3, "only", [[2, 4], [8, 2]], 0.5], bounds)
    assert (set(asked[0]), set(asked[1]), asked[2][0].tolist()) == ({3}, {0}, [[2, 4], [8, 2]])


def test_options_that_are_equal_but_of_another_type_are_not_taken_from_a_cache():
    for options in [1, 2], [1.0, 2.0]:
        strategy = er.DE(6)
        state = strategy.init(jax.random.key(0), bounds=er.Choice(options))
        assert type(strategy.recommend(state)) is type(options[0])


def test_a_dict_of_pairs_searches_as_the_same_box_does():
    def objective(x):
        return (x["a"] - 0.3) ** 2 + x["b"] ** 2

    forms = {"a": (0, 1), "b": [-2, 2]}, er.Box({"a": 0, "b": -2}, {"a": 1, "b": 2})
    options = {"strategy": er.DE(6), "generations": 5, "jit": False}
    first, second = (er.minimize(objective, bounds=form, **options) for form in forms)
    assert first.x == second.x


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: er.Choice([]), "options is empty"),
        (lambda: er.Choice(["a", "b", "a"]), "'a' twice"),
        (lambda: er.Choice([np.ones(2), np.ones(2)]), "twice"),
        (lambda: er.Choice("abc"), "options must be a list"),
        (lambda: er.Real(0, 1, log=True), "touches zero.*make low positive"),
        (lambda: er.Integer(-1, 5, log=True), "touches zero"),
        (lambda: er.Integer(0.2, 0.8), "holds no integer"),
        (lambda: er.Real(2, 1), "low above high"),
        (lambda: er.Real(np.nan, 1), "The low of Real must be a number"),
        (lambda: er.Real([0, 0], 1, shape=3), "do not fit"),
        (lambda: er.Integer(0, 1, shape=(0,)), "shape must be a whole number"),
    ],
)
def test_bad_variables(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (X0 | {"depth": 13}, SPACE, r"x0\['depth'\] is 13, which is outside Integer\(1, 12\)"),
        (X0 | {"depth": 2.5}, SPACE, r"x0\['depth'\] is 2.5"),
        (X0 | {"rate": 0.0}, SPACE, r"x0\['rate'\] is 0.0, which is outside"),
        (X0 | {"rate": "low"}, SPACE, r"x0\['rate'\] must be a number"),
        (X0 | {"rate": None}, SPACE, r"x0\['rate'\] is None"),
        (X0 | {"batch": 1}, SPACE, r"x0\['batch'\] is 1, which is not among \[16, 64, 32\]"),
        (X0 | {"weights": [0, 0, 0]}, SPACE, r"x0\['weights'\] has shape \(3,\)"),
        ({"rate": 0.1}, SPACE, "x0 must have the structure of bounds"),
        (None, {"kernel": ["rbf", "poly"]}, r"bounds\['kernel'\] must be.*er.Choice"),
        (None, {"n": (1, 2, 3)}, r"bounds\['n'\] must be a \(low, high\) pair"),
        (None, {"n": range(5)}, r"bounds\['n'\] must be a \(low, high\) pair"),
        (None, {"n": (2, 1)}, r"bounds\['n'\]: .*low above high"),
        (None, {"n": er.Integer(0, None)}, r"bounds\['n'\] has an open side: pass x0"),
        (None, {}, "bounds is empty"),
        (None, er.Box(er.Integer(0, 1), 1), "A Box holds numbers"),
        (np.float32(1), er.Integer(0, 10**8), "search in float64"),
    ],
)
def test_bad_spaces_are_refused_before_any_evaluation(x0, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        er.minimize(pytest.fail, x0, bounds=bounds, jit=False)


def test_a_traced_function_that_compares_an_index_with_an_option_is_refused():
    def mistaken(x):
        return x["depth"] + jnp.where(x["model"]["kernel"] == "poly", 0, 1)

    for problem in er.Problem(mistaken, SPACE), er.Problem(traced, SPACE, inequality=mistaken):
        with pytest.raises(ValueError, match="index of the choice 'model.kernel'.*jit=False"):
            er.minimize(problem)
    unused = er.minimize(lambda x: x["depth"], bounds=SPACE, strategy=er.DE(6), generations=1)
    assert unused.fun == unused.x["depth"]


def test_a_search_space_cannot_be_moved():
    with pytest.raises(ValueError, match="give its bounds as a Box"):
        er.problems.shifted(er.Problem(plain, SPACE))
