"""The genetic algorithms, and `Perturb`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.strategies.genetic.crossovers import CROSSOVERS
from evojax_robust.strategies.genetic.history import Metric, ObservationHistory

pytestmark = pytest.mark.usefixtures("quick_engine")

KEY = jax.random.key(0)


@pytest.mark.parametrize("crossover", CROSSOVERS)
def test_children_inherit_the_mean_and_covariance(crossover):
    generator = np.random.default_rng(0)
    parents = generator.normal(size=(4, 3))
    offsets, covariance = parents - parents.mean(axis=0), np.cov(parents.T)
    words = generator.integers(2**32, size=(200_000, 4), dtype=np.uint32)
    children = np.asarray(CROSSOVERS[crossover](words), float) @ offsets
    white = np.linalg.solve(np.linalg.cholesky(covariance), children.T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.01)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.015)
    if crossover == "hex":  # uniform in the ball of radius √(n + 2)
        volume = (np.sum(white**2, axis=0) / 5) ** 1.5
        assert scipy.stats.kstest(volume, "uniform").pvalue > 1e-3


def test_the_best_children_replace_their_parents():
    strategy = er.RealGA(12, 9)
    state = strategy.init(KEY, bounds=[(-5, 5)] * 2)
    state = strategy.tell(strategy.ask(state)[1], np.zeros(9))
    before = np.asarray(state.search.x)
    children, state = strategy.ask(state)
    after = np.asarray(strategy.tell(state, -np.arange(9.0)).search.x)
    changed = np.any(after != before, axis=1)
    assert sorted(map(tuple, after[changed])) == sorted(map(tuple, np.asarray(children[-3:])))


def test_parents_are_drawn_evenly_and_children_are_mirrored_into_the_box():
    strategy, x = er.RealGA(6, 40), np.float32([0.0, 0.01, 0.02, 0.3, 0.6, 1.0])[:, None]

    def brood(key, lower):
        start = er.Population(x, np.arange(6.0))
        children, state = strategy.ask(strategy.init(key, start, bounds=er.Box(lower, 99)))
        return children, state.search.parents

    breed, keys = jax.jit(jax.vmap(brood, (0, None))), jax.random.split(KEY, 600)
    (free, parents), (mirrored, _) = jax.device_get((breed(keys, -99.0), breed(keys, 0.0)))
    assert np.mean(free < 0) > 0.05
    np.testing.assert_allclose(mirrored, np.abs(free), atol=2e-5)
    assert np.all(parents[:, 0] != parents[:, 1])
    assert scipy.stats.chisquare(np.bincount(parents.ravel(), minlength=6)).pvalue > 1e-3


def test_the_chosen_crossover_makes_the_children():
    strategy = er.RealGA(4, 2000, crossover="hex")
    state = strategy.init(KEY, er.Population(np.float32([[0], [1], [3], [7]]), np.zeros(4)))
    children, state = jax.device_get(strategy.ask(state))
    parents = state.search.x[state.search.parents]
    reach = np.sqrt(3) * parents.std(ddof=1)  # of a uniform law with the parents' variance
    assert np.abs(children - parents.mean()).max() == pytest.approx(reach, rel=0.01)


def test_sizes_must_suit_the_dimension():
    with pytest.raises(ValueError, match="offspring must exceed the 11 parents"):
        er.RealGA(offspring=8).init(KEY, np.zeros(10))
    with pytest.raises(ValueError, match="GB of memory"):
        er.HDCGA().init(KEY, np.zeros(100_000))


@pytest.mark.slow
def test_hdcga_observes_and_estimates_as_printed(x64):
    """Sections 4.3 and 4.4, from a plain list of every observation."""
    strategy, generator = er.HDCGA(30, 12, history=4000), np.random.default_rng(0)
    state, seen, checked, added = strategy.init(KEY, bounds=[(-5, 5)] * 2), np.zeros((0, 4)), 0, 0
    while len(seen) < 3000:
        x, state = strategy.ask(state)
        before, real = jax.device_get(state.search), np.asarray(state.repeats) > 0
        x = np.asarray(x)
        value, feasible = generator.normal(size=12), generator.random(12) < 0.7
        seen = np.r_[seen, np.c_[x, value, feasible][real]]
        state = strategy.tell(state, np.where(feasible, value, np.inf), feasible)
        if state.generation == 1 or not state.search.settled:
            np.testing.assert_array_equal(state.search.pool.x, before.pool.x)
            continue
        children, parents = before.brood.x, before.pool.parents
        inverse = np.linalg.inv(np.cov(before.pool.x[parents].T))
        gaps = children[:, None] - seen[None, :, :2]
        weights = np.maximum(1 - np.sqrt(np.einsum("ijk,kl,ijl->ij", gaps, inverse, gaps)), 0)
        if np.abs(np.r_[children, x[real]]).max() < 3.5:  # where no point was reflected
            assert np.all(np.count_nonzero(weights, axis=1) >= before.brood.median / 2)
        added += not set(map(tuple, x[real])) <= set(map(tuple, children))
        share = weights @ seen[:, 3] / weights.sum(axis=1)
        with np.errstate(invalid="ignore"):
            mean = weights @ (seen[:, 2] * seen[:, 3]) / (weights @ seen[:, 3])
        rank_by = np.where(share >= 0.7, mean, -share)
        best = np.lexsort((rank_by, share < 0.7))[:4]
        if len(np.unique(rank_by[best].round(4))) == 4 and share[best].min() > 0:  # no ties
            np.testing.assert_array_equal(state.search.pool.x[parents], children[best[:3]])
            checked += 1
    assert min(checked, added) > 20


def test_a_full_history_keeps_its_totals_and_forgets_only_what_is_far(x64):
    generator, metric = np.random.default_rng(0), Metric.of(np.zeros((1, 2)), jnp.eye(2))
    history, add = ObservationHistory.empty(64, jnp.zeros(2)), jax.jit(ObservationHistory.added)
    history = add(history, np.full((16, 2), 99.0), np.ones((16, 3)), metric, 4.0)
    points = generator.uniform(-1, 1, (100, 16, 2))
    for x in points:
        history = add(history, x, np.c_[np.ones((16, 2)), x[:, 0] ** 2], metric, 4.0)
    points, counts = points.reshape(-1, 2), history.sums[:, 0]
    np.testing.assert_allclose(history.sums.sum(axis=0), [1600, 1600, np.sum(points[:, 0] ** 2)])
    np.testing.assert_allclose(counts @ history.x, points.sum(axis=0))
    assert np.median(np.abs(history.sums[:, 2] / counts - history.x[:, 0] ** 2)) < 0.02


def offspring(strategy, x, fitness):
    """The children of scored points, in a box whose code counts in whole numbers."""
    bounds = er.Box(0, 2**strategy.bits - 1)
    state = strategy.init(KEY, er.Population(np.float32(x), fitness), bounds=bounds)
    return np.rint(strategy.ask(state)[0]).astype(int)


def gray_strings(levels, bits):
    return ["".join(f"{v ^ v >> 1:0{bits}b}" for v in row) for row in levels]


@pytest.mark.parametrize(
    ("scaling", "slices"), [("window", [0, 1, 2, 7]), ("rank", [1, 1001, 2001, 3001])]
)
def test_the_roulette(scaling, slices):
    strategy = er.SimpleGA(4000, 2, p_crossover=0, p_mutation=0, scaling=scaling)
    children = offspring(strategy, np.arange(4000)[:, None] % 4, np.tile([0, -1, -2, -7], 1000))
    np.testing.assert_allclose(
        np.bincount(children[:, 0]) / 4000, slices / np.sum(slices), atol=0.025
    )


def test_crossover_and_mutation_work_on_gray_strings():
    parents = np.tile([[0, 0], [10, 10]], (1000, 1))  # 00000000 and 11111111
    crossed = offspring(er.SimpleGA(2000, 4, p_crossover=1, p_mutation=0), parents, np.zeros(2000))
    cuts = {a * k + b * (8 - k) for k in range(9) for a, b in ("01", "10")}
    assert set(gray_strings(crossed, 4)) == cuts
    sometimes = offspring(er.SimpleGA(2000, 4, p_mutation=0), parents, np.zeros(2000))
    mixed = [len(set(string)) == 2 for string in gray_strings(sometimes, 4)]
    assert np.mean(mixed) == pytest.approx(0.6 / 2, abs=0.05)  # half of the pairs are alike
    mutated = offspring(er.SimpleGA(2000, 4, p_mutation=0.1), 0 * parents, np.zeros(2000))
    flips = np.array([list(map(int, string)) for string in gray_strings(mutated, 4)])
    np.testing.assert_allclose(flips.mean(axis=0), 0.1, atol=0.025)


def test_the_edge_of_an_invented_code_is_a_warning():
    with pytest.warns(RuntimeWarning, match="finite bounds"):
        er.minimize(lambda x: (x[0] - 100) ** 2, [0.0], strategy=er.SimpleGA(), generations=50)


@pytest.mark.parametrize(
    ("sigma", "peak"), [(0.0, (0.1, 0.1)), (0.052, (0.5, 0.5)), ([0, 0.052], (0.1, 0.5))]
)
@pytest.mark.slow
def test_perturbation_decides_the_peak(sigma, peak):
    strategy = er.Perturb(er.SimpleGA(scaling="window"), np.broadcast_to(sigma, 2))
    problem = er.problems.twenty_five_peaks()
    result = er.minimize(problem, strategy=strategy, generations=100, trials=30)
    assert np.sum(np.abs(result.x - peak).max(axis=1) < 0.1) >= 20
    np.testing.assert_allclose(result.fun, jax.vmap(problem)(result.x), atol=1e-5)


def test_perturb_leaves_the_genotype_and_draws_again_for_each_repeat():
    strategy = er.Perturb(er.Resample(er.DE(500), 3), {"a": 0.0, "b": 0.01})
    x0 = {"a": np.float32(0), "b": np.float32(0)}
    state, errors = strategy.init(KEY, x0), []
    genotype = np.asarray(state.asked)
    for value in 1.0, 2.0, 6.0:
        x, state = strategy.ask(state)
        np.testing.assert_array_equal(x["a"], genotype[:, 0])
        errors.append(x["b"] - genotype[:, 1])
        state = strategy.tell(state, np.full(500, value))
    np.testing.assert_allclose(np.cov(errors), 1e-4 * np.eye(3), atol=2e-5)
    members, cost = er.protocol.members(strategy, state)[:2]
    np.testing.assert_array_equal(members, genotype)
    np.testing.assert_allclose(cost, 3)


def test_perturb_averages_the_feasible_observations_and_hands_on_their_share():
    strategy = er.Perturb(er.Resample(er.CES(1, 3), 3, min_feasibility=0.6), 0.0)
    state = strategy.init(KEY, bounds=[(0, 1)])
    for values, feasible in ([0, 4, 3], [1, 1, 1]), ([0, -9, 3], [0, 0, 1]), ([0, 1, 3], [0, 1, 1]):
        x, state = strategy.ask(state)
        state = strategy.tell(state, values, feasible)
    member, cost = er.protocol.members(strategy, state)[:2]
    assert (member, cost) == (x[1], 2.5)


def test_perturbed_points_are_clipped_to_the_bounds():
    strategy = er.Perturb(er.CES(1, 400, init_step=1e-6), 1.0)
    x, _ = strategy.ask(strategy.init(KEY, [0.0], bounds=[(0, 9)]))
    assert np.mean(x == 0) == pytest.approx(0.5, abs=0.1)
