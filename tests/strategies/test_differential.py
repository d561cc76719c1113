"""Differential evolution against its equations, written out in NumPy, and against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import evojax_robust as er
from evojax_robust.core.numerics.random import Random
from evojax_robust.strategies.differential import variation
from evojax_robust.strategies.differential.adaptation import Memory
from evojax_robust.strategies.differential.archive import Archive, population_box

pytestmark = pytest.mark.usefixtures("x64", "quick_engine")
SIGNIFICANCE = 1e-4
F = 0.3

# Yamamura 2016, Table 2.1, with its number of donors: i is the member, b the best, p a top one.
FORMULAS = {
    "rand/1": (3, lambda i, b, p, r: r[0] + F * (r[1] - r[2])),
    "rand/2": (5, lambda i, b, p, r: r[0] + F * (r[1] - r[2]) + F * (r[3] - r[4])),
    "best/1": (2, lambda i, b, p, r: b + F * (r[0] - r[1])),
    "best/2": (4, lambda i, b, p, r: b + F * (r[0] - r[1]) + F * (r[2] - r[3])),
    "current-to-rand/1": (3, lambda i, b, p, r: i + F * (r[0] - i) + F * (r[1] - r[2])),
    "current-to-best/1": (2, lambda i, b, p, r: i + F * (b - i) + F * (r[0] - r[1])),
    "current-to-pbest/1": (2, lambda i, b, p, r: i + F * (p - i) + F * (r[0] - r[1])),
    "rand-to-pbest/1": (3, lambda i, b, p, r: r[0] + F * (p - r[0]) + F * (r[1] - r[2])),
}


def words(*shape):
    return Random.from_key(jax.random.key(0)).words(0, shape)[0]


def children(strategy, x, cost, edit=lambda search: search, bounds=None, draws=6000):
    """Many independent asks from one population, as [draws, N, n]."""

    def one(key):
        state = strategy.init(key, x[0], bounds=bounds)
        search = edit(state.search._replace(x=jnp.asarray(x), cost=jnp.asarray(cost, float)))
        return strategy.ask(state.replace(search=search, scored=jnp.array(True)))[0]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), draws)))


def assert_same_frequencies(sample, equally_likely):
    values, counts = np.unique(np.round(equally_likely, 8), return_counts=True)
    seen, observed = np.unique(np.round(sample, 8), return_counts=True)
    np.testing.assert_array_equal(seen, values)
    assert stats.chisquare(observed, counts / counts.sum() * len(sample)).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("mutation", FORMULAS)
def test_mutants_are_the_formula_over_distinct_donors(mutation):
    x, cost = np.random.default_rng(0).normal(size=6), [5, 1, 4, 0, 3, 2]
    donors, formula = FORMULAS[mutation]
    mutants = children(er.DE(6, mutation, scale_factor=F, p_best=0.5), x[:, None], cost)
    for i in (0, 3, 5):
        others = itertools.permutations(np.delete(x, i), donors)
        expected = [formula(x[i], x[3], p, r) for r in others for p in x[[3, 1, 5]]]
        assert_same_frequencies(mutants[:, i, 0], expected)


@pytest.mark.parametrize("p_best", [0.01, 0.1, None])
def test_pbest_is_one_of_the_best_and_of_at_least_two(p_best):
    """Member i stands at the i-th unit vector and ranks i-th, so a mutant shows who went in."""
    strategy = er.DE(40, "current-to-pbest/1", scale_factor=1.0, crossover_rate=1.0, p_best=p_best)
    shares = children(strategy, np.eye(40), np.arange(40), draws=1000).mean(axis=(0, 1))
    p = np.linspace(2 / 40, 0.2, 10_001) if p_best is None else np.array([p_best])
    counts = np.maximum(np.round(40 * p), 2)[:, None]
    np.testing.assert_allclose(shares, np.mean((np.arange(40) < counts) / counts, 0), atol=0.008)


@pytest.mark.parametrize(("crossover", "taken"), [("binomial", 2.8), ("exponential", 1.417)])
def test_a_child_takes_the_coordinates_that_its_crossover_rate_says(crossover, taken):
    x = np.random.default_rng(0).normal(size=(6, 7))
    changed = children(er.DE(6, crossover=crossover, crossover_rate=0.3), x, np.zeros(6)) != x
    np.testing.assert_allclose(changed.mean(axis=(0, 1)), taken / 7, atol=0.015)


def test_each_member_breeds_with_the_f_and_cr_of_one_cell_of_the_history():
    strategy = er.SHADE(400, "best/1", memory=2, archive=None)
    x = np.outer(np.arange(400) % 2, np.ones(300))  # a difference is 0 or ±1, and the best is at 0
    state = strategy.init(jax.random.key(0), er.Population(x, np.arange(400.0)))
    search, means = state.search, jnp.array([0.15, 0.85], jnp.float32)
    search = search._replace(
        scale=search.scale._replace(means=means), rate=search.rate._replace(means=means)
    )
    asked, state = jax.device_get(strategy.ask(state.replace(search=search)))
    scale, rate = state.search.scale.drawn, state.search.rate.drawn
    assert np.mean(rate > 0.5) == pytest.approx(0.5, abs=0.1)
    assert np.mean((scale > 0.5) == (rate > 0.5)) > 0.85  # the rest is Cauchy's tail
    steps = np.abs(asked[::2]).max(axis=1)
    np.testing.assert_allclose(steps[steps > 0], scale[::2][steps > 0])
    visible = (x[:, 0] == 1) & (scale < 1)  # where every mutant differs from the member
    np.testing.assert_allclose(np.mean(asked != x, axis=1)[visible], rate[visible], atol=0.12)


@pytest.mark.parametrize(("archive", "share"), [("bounded", 3 / 7), ("adaptive", 0.2)])
def test_the_last_donor_may_come_from_the_archive(archive, share):
    def edit(search):
        points = jnp.array([-1.0, -2, -3, -9, -9, -9])[:, None]
        rate = search.archive_rate and search.archive_rate._replace(means=jnp.full(100, 0.2, "f4"))
        filled = search.archive._replace(points=points, size=jnp.int32(3))
        return search._replace(archive=filled, archive_rate=rate)

    strategy = er.DE(6, "best/1", scale_factor=1.0, archive=archive)
    mutants = children(strategy, np.zeros((6, 1)), np.arange(6), edit).ravel()
    assert_same_frequencies(mutants[mutants > 0], [1, 2, 3])
    assert np.mean(mutants > 0) == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("rate", [0.0, 0.7, 1.0])
def test_crossovers(rate):
    size, dim = 20_000, 5
    start, rates = jnp.arange(size, dtype=jnp.int32) % dim, jnp.full(size, rate, jnp.float32)
    aligned = (np.arange(size)[:, None], (start[:, None] + np.arange(dim)) % dim)
    taken = np.asarray(variation.binomial(words(size, dim), start, rates, dim))[aligned]
    np.testing.assert_allclose(taken.mean(axis=0), [1] + [rate] * 4, atol=0.015)
    taken = np.asarray(variation.exponential(words(size, 1), start, rates, dim))[aligned]
    np.testing.assert_allclose(taken.mean(axis=0), rate ** np.arange(dim), atol=0.015)
    assert np.all(np.diff(taken.astype(int)) <= 0)


def test_a_violated_bound_is_repaired_to_the_midpoint():
    x = np.array([[0.2], [0.4], [0.5], [0.9]])
    repaired = children(er.DE(4, scale_factor=100.0), x, np.zeros(4), bounds=[(0, 1)], draws=200)
    for parent, column in zip(x[:, 0], repaired[..., 0].T, strict=True):
        np.testing.assert_allclose(np.unique(column), [parent / 2, (parent + 1) / 2])


@pytest.mark.parametrize("mean", [0.02, 0.5])
def test_f_and_cr_are_drawn_as_published(mean):
    rng, memory, bits = np.random.default_rng(0), Memory.filled(mean, 1, 50_000), words(50_000)
    scale = mean + 0.1 * rng.standard_cauchy(100_000)
    rate = np.clip(rng.normal(mean, 0.1, 50_000), 0, 1)
    ours = memory.draw_scale(bits, bits).drawn, memory.draw_rate(bits, bits).drawn
    assert stats.ks_2samp(ours[0], np.minimum(scale[scale > 0], 1)).pvalue > SIGNIFICANCE
    assert stats.ks_2samp(ours[1], rate).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("adaptation", ["jade", "shade", "shade_unweighted", "lshade"])
def test_selection_and_adaptation_agree_with_numpy(adaptation):
    strategy = er.JADE(8, adaptation=adaptation, memory=3, archive="adaptive", archive_ratio=9)
    rng, cost = np.random.default_rng(0), np.full(8, 100.0)
    x = rng.normal(size=(8, 2))
    state = strategy.init(jax.random.key(0), er.Population(x, cost))
    means = {name: np.array(getattr(state.search, name).means) for name in ("scale", "rate")}
    means["archive_rate"], k, archived = np.full(3, 0.5), 0, []
    for generation in range(6):
        child, state = strategy.ask(state)
        gain = np.r_[rng.normal(size=7) - 9 * (generation == 2), 0]  # one barren; always a tie
        won, drawn = gain > 0, {name: getattr(state.search, name).drawn for name in means}
        for name, values in drawn.items() if won.any() else ():
            own = name != "archive_rate"
            w = gain * won if own and adaptation in ("shade", "lshade") else won
            arithmetic = name == "rate" and adaptation in ("jade", "shade")
            mean = np.average(values, weights=w if arithmetic else w * np.asarray(values))
            if own and adaptation == "jade":
                means[name] = 0.9 * means[name] + 0.1 * mean
            else:
                means[name][k % 3] = mean
        k, archived = k + won.any(), [*archived, *x[won]]
        state = strategy.tell(state, cost - gain)
        x, cost = np.where(gain[:, None] >= 0, child, x), np.minimum(cost, cost - gain)

        search = state.search
        np.testing.assert_array_equal(search.x, x)
        np.testing.assert_array_equal(search.archive.points[: search.archive.size], archived)
        for name in means:
            np.testing.assert_allclose(getattr(search, name).means, means[name], rtol=1e-5)
    reports = er.protocol.records(strategy, state)
    for name, record in zip(means, ("scale_factor", "crossover_rate", "archive_rate"), strict=True):
        assert reports[f"mean_{record}"] == pytest.approx(means[name].mean(), rel=1e-5)


def test_lshade_pins_cr_at_zero_for_good():
    memory, weights = Memory.filled(0.0, 1, 1000), jnp.ones(1000, jnp.float32)
    memory = memory.learn(weights, True, terminal=True)._replace(drawn=weights / 2)
    memory = memory.learn(weights, True, terminal=True)
    np.testing.assert_array_equal(memory.draw_rate(words(1000), words(1000)).drawn, 0)


def test_eviction_leaves_a_uniform_subset():
    old = Archive(jnp.array([[0.0], [1], [-1]]), jnp.int32(2), jnp.int32(0))
    new, chosen = jnp.array([[2.0], [-1], [3], [4], [5]]), jnp.array([1, 0, 1, 1, 1], bool)
    after = jax.vmap(lambda w: old.add(new, chosen, w, 3))(words(10_000, 5))
    assert np.all((after.size == 3) & (after.evicted == 3))
    subsets = [sum(2.0**i for i in subset) for subset in itertools.combinations(range(6), 3)]
    assert_same_frequencies(np.sum(2 ** np.asarray(after.points[..., 0]), axis=1), subsets)


@pytest.mark.parametrize(("capacity", "size"), [(10, 7), (300, 290), (1000, 256)])
def test_the_box_keeps_those_inside_and_scales_about_its_centre(capacity, size):
    population = jnp.array([[10.0, 0], [12, 4], [99, 99]])
    lower, upper = population_box(population, jnp.array([True, True, False]), jnp.array(1.5))
    np.testing.assert_array_equal([lower, upper], [[9.5, -1], [12.5, 5]])
    points = np.random.default_rng(0).uniform([9, -2], [13, 6], (capacity, 2))
    after = Archive(jnp.asarray(points), jnp.int32(size), jnp.int32(0)).within(lower, upper, True)
    inside = [p for p in points[:size] if abs(p[0] - 11) <= 1.5 and abs(p[1] - 2) <= 3]
    np.testing.assert_array_equal(after.points[: after.size], inside)


def test_the_box_archive_follows_the_population():
    strategy, archived = er.DE(8, archive="box", box_scale=1.5), np.zeros((0, 2))
    x, dropped = np.random.default_rng(0).normal(size=(8, 2)), 0
    state = strategy.init(jax.random.key(0), er.Population(x, np.sum(x**2, axis=1)))
    x = np.asarray(state.search.x)
    for _ in range(15):
        child, state = strategy.ask(state)
        fitness = np.sum(np.asarray(child) ** 2, axis=1)
        won, state = fitness < np.sum(x**2, axis=1), strategy.tell(state, fitness)
        archived, x = np.r_[archived, x[won]], np.where(won[:, None], child, x)
        inside = np.all(np.abs(archived - (x.min(0) + x.max(0)) / 2) <= 0.75 * np.ptp(x, 0), axis=1)
        archived, dropped = archived[inside], dropped + np.sum(~inside)
        points, size, _ = jax.device_get(state.search.archive)
        np.testing.assert_array_equal(points[:size], archived)
    assert dropped > 10


@pytest.mark.parametrize(
    ("strategy", "room"), [(er.JADE(10), 10), (er.LSHADE(10), 26), (er.DE(10, archive="box"), 1000)]
)
def test_the_room_in_an_archive(strategy, room):
    state = jax.eval_shape(strategy.init, jax.random.key(0), np.zeros(2))
    assert state.search.archive.points.shape == (room, 2)


def test_an_overflowing_box_archive_is_reported():
    strategy = er.JADE(20, archive="box", archive_ratio=0.5)
    options = {"generations": 30, "record": ["archive_size", "evictions"]}
    with pytest.warns(RuntimeWarning, match="raise archive_ratio"):
        history = er.minimize(er.problems.sphere(5), strategy=strategy, **options).history
    assert history["archive_size"].max() == 10
    assert history["evictions"][-1] > 0


def test_lshade_shrinks_linearly_and_counts_only_real_evaluations():
    calls, record = [], ["population_size", "archive_size", "survivors", "t2", "diversity_space"]
    record += ["centre"]
    options = {"bounds": [(-5, 5)] * 2, "strategy": er.LSHADE(), "record": record, "jit": False}
    result = er.minimize(lambda x: calls.append(x) or x @ x, evaluations=700, **options)
    history = result.history
    spent, size = history["evaluations"], history["population_size"]
    assert 700 - 4 < len(calls) == result.evaluations <= 700
    np.testing.assert_array_equal(size, np.round(36 + (4 - 36) * spent / 700))
    np.testing.assert_array_equal(np.diff(spent), size[:-1])
    assert np.all(history["archive_size"] <= np.round(2.6 * size))
    assert history["archive_size"][-1] == 10
    np.testing.assert_array_equal(history["best"], history["best_so_far"])

    # Diagnostics see the living alone.
    living = history["survivors"][10, : int(size[10])]
    distances = np.linalg.norm(living - living.mean(axis=0), axis=1)
    np.testing.assert_allclose(history["centre"][10], living.mean(axis=0))
    assert history["diversity_space"][10] == pytest.approx(distances.std())
    assert np.nansum(history["t2"][11]) == pytest.approx(2 * (size[10] - 1))

    by_generations = er.minimize(lambda x: x @ x, generations=50, **options).history
    assert by_generations["population_size"][[25, -1]] == pytest.approx([12, 4], abs=1)


@pytest.mark.parametrize(
    ("strategy", "parts"),
    [
        (er.DE(), (100, "rand/1", 0.5, 0.9, 0.05, None, None, None)),
        (er.JADE(), (100, "current-to-pbest/1", 0.5, 0.5, 0.05, "jade", "bounded", None)),
        (er.SHADE(), (100, "current-to-pbest/1", 0.5, 0.5, None, "shade", "bounded", None)),
        (er.LSHADE(), (None, "current-to-pbest/1", 0.5, 0.5, 0.11, "lshade", "bounded", 4)),
    ],
)
def test_the_named_members_are_made_of_the_documented_parts(strategy, parts):
    names = "population mutation scale_factor crossover_rate p_best adaptation archive"
    assert tuple(getattr(strategy, name) for name in [*names.split(), "final_population"]) == parts


def test_rand_1_bin_converges_like_scipys(usual_engine):
    options = {"mutation": 0.5, "recombination": 0.9, "updating": "deferred", "vectorized": True}
    options |= {"popsize": 8, "maxiter": 99, "tol": 0, "polish": False, "init": "random"}
    bounds = [(-100, 100)] * 5
    theirs = [
        optimize.differential_evolution(
            lambda x: np.sum(x**2, axis=0), bounds, strategy="rand1bin", seed=seed, **options
        ).fun
        for seed in range(20)
    ]
    ours = er.minimize(er.problems.sphere(5), strategy=er.DE(40), generations=100, trials=100).fun
    assert abs(np.median(np.log10(ours)) - np.median(np.log10(theirs))) < 0.4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": 3}, r"population \(for mutation 'rand/1'\).*at least 4"),
        ({"population": 5, "mutation": "rand/2"}, "at least 6"),
        ({"mutation": "rand1"}, "Did you mean 'rand/1'"),
        ({"archive": True}, "Unknown archive True.*'bounded'"),
        ({"scale_factor": 0}, "scale_factor must be"),
        ({"scale_factor": (0.5, 1)}, "scale_factor must be one number"),
        ({"final_population": 101}, "must not exceed population"),
        ({"population": None, "final_population": 40}, r"must not exceed population \(36\)"),
    ],
)
def test_errors(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        er.DE(**settings).init(jax.random.key(0), np.zeros(2))
