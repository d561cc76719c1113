"""NSGA-II and NSGA-III against plain transcriptions of the papers, and against moocore."""

import collections
import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.core.numerics import simplex
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.strategies.pareto import nsga2, nsga3, sorting, variation

pytestmark = pytest.mark.usefixtures("quick_engine", "x64")


def plain_fronts(cost, violation):
    """Deb et al. 2002, section III.A, with the constrained domination of their section VI."""

    def dominates(p, q):
        if violation[p] or violation[q]:
            return violation[p] < violation[q]
        return all(cost[p] <= cost[q]) and any(cost[p] < cost[q])

    left = list(range(len(cost)))
    while left:
        front = [q for q in left if not any(dominates(p, q) for p in left)]
        left = [q for q in left if q not in front]
        yield front


def plain_nsga2(cost, violation, count):
    chosen = []
    for front in plain_fronts(cost, violation):
        distance = dict.fromkeys(front, 0.0)
        for column in () if violation[front[0]] else cost.T:
            order = sorted(front, key=column.__getitem__)
            extent = column[order[-1]] - column[order[0]] or 1
            distance[order[0]] = distance[order[-1]] = np.inf
            for before, own, after in zip(order, order[1:], order[2:], strict=False):
                distance[own] += (column[after] - column[before]) / extent
        chosen += sorted(front, key=lambda row: -distance[row])
    return chosen[:count]


def plain_nsga3(cost, violation, directions, luck, count):
    """Deb and Jain 2014, algorithms 1, 3 and 4. Each random choice takes the least `luck`."""
    lines = directions / np.linalg.norm(directions, axis=1)[:, None]
    distances = np.linalg.norm(cost[:, None] - (cost @ lines.T)[..., None] * lines, axis=2)
    niche, distance, chosen = distances.argmin(axis=1), distances.min(axis=1), []
    for front in plain_fronts(cost, violation):
        if len(chosen) + len(front) <= count or violation[front[0]]:
            chosen += front
            continue
        counts = collections.Counter(niche[chosen])
        while len(chosen) < count:
            emptiest = min(set(niche[front]), key=lambda j: (counts[j], luck[len(cost) + j]))
            members = [row for row in front if niche[row] == emptiest]
            chosen.append(min(members, key=(luck if counts[emptiest] else distance).__getitem__))
            front.remove(chosen[-1])
            counts[emptiest] += 1
    return chosen[:count]


def pools(size, objectives, ties=True):
    """Costs with few fronts and with many, with and without ties and infeasible rows."""
    random = np.random.default_rng(objectives)
    for case in range(24):
        cost = random.dirichlet(np.ones(objectives), size)
        cost += random.random(cost.shape) * [0.02, 0.3, 3][case % 3]
        cost = np.floor(8 * cost) if ties and case % 2 else cost
        yield cost, random.random(size) * (random.random(size) < [0, 0, 0.3, 0.8][case // 6])


@pytest.mark.parametrize(("size", "objectives"), [(70, 2), (600, 2), (70, 4)])
def test_the_fronts_are_moocores_until_enough_are_ranked(size, objectives):
    ranked = jax.jit(sorting.fronts)
    for cost, violation in pools(size, objectives):
        where = violation == 0
        whole = np.full(size, size)
        whole[where] = moocore.pareto_rank(cost[where])
        np.testing.assert_array_equal(ranked(cost, where, size), whole)
        last = np.sort(whole)[size // 3 - 1]
        expected = np.where(whole > last, size, whole)
        np.testing.assert_array_equal(ranked(cost, where, size // 3), expected)


@pytest.mark.parametrize("objectives", [2, 3])
def test_nsga2_selects_as_the_paper_does(objectives):
    survivors = jax.jit(functools.partial(nsga2.survivors, count=35))
    for cost, violation in pools(70, objectives):
        assert survivors(cost, violation).tolist() == plain_nsga2(cost, violation, 35)


def test_nsga3_selects_as_the_paper_does():
    directions, random = simplex.directions(3, 35), np.random.default_rng(0)

    @jax.jit
    def survivors(cost, violation, luck):
        front = sorting.fronts(cost, violation == 0, 35)
        return nsga3.survivors(front, violation, *nsga3.associated(cost, directions), luck)[:35]

    for cost, violation in pools(70, 3, ties=False):
        luck = random.random(70 + len(directions))
        expected = plain_nsga3(cost, violation, directions, luck, 35)
        assert sorted(survivors(cost, violation, luck).tolist()) == sorted(expected)


def test_many_rows_are_grouped_stably():
    random = np.random.default_rng(0)
    order, group = random.permutation(40_000), random.integers(40_001, size=40_000)
    found = sorting.grouped(jnp.int32(order), jnp.int32(group))
    np.testing.assert_array_equal(found, order[np.argsort(group[order], kind="stable")])


@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1, 1e-9)])
def test_nsga3_finds_the_intercepts_in_any_units(units):
    """The extremes lie on the plane x + y + z = 1, off its axes. One point is far worse."""
    cost = np.array([[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8], [0.4, 0.3, 0.3], [5, 5, 5]])
    frame = nsga3.Frame(np.full(3, np.inf), np.full(3, -np.inf), np.full((3, 3), np.inf))
    normalisation, everywhere = jax.jit(nsga3.normalisation), np.ones(5, bool)
    frame, ranges = normalisation(frame, (cost + 2) * units, everywhere, np.arange(5) < 4)
    np.testing.assert_allclose(ranges, units, rtol=1e-9)
    np.testing.assert_allclose(frame.ideal, np.multiply(2, units))
    later = np.tile((cost[3] + 2) * units, (5, 1))  # the extremes are remembered
    np.testing.assert_allclose(normalisation(frame, later, everywhere, everywhere)[1], units)


def words(*shape):
    return np.random.default_rng(0).integers(2**32, size=shape, dtype=np.uint32)


def test_crossover_has_the_papers_distribution_cut_off_at_the_bounds():
    space, ones = prepare(None, [(0.9, 50.0)])[0], np.ones((20_000, 1))
    children = variation.crossed(
        space, ones, 3 * ones, words(20_000, 1), ones[:, 0] > 0, np.float32(2)
    )
    low, high = np.sort(np.reshape(children, (2, -1)), axis=0)
    is_crossed = high != 3
    assert abs(is_crossed.mean() - 0.5) < 0.02
    assert abs(np.mean(children[:20_000, 0][is_crossed] < 2) - 0.5) < 0.02

    def spread(beta):  # Deb and Agrawal 1995
        return np.where(beta < 1, beta**3 / 2, 1 - beta**-3 / 2)

    for beta, most in (2 - low, 1.1), (high - 2, 48.0):
        assert scipy.stats.kstest(spread(beta[is_crossed]) / spread(most), "uniform").pvalue > 0.01


def test_mutation_has_the_papers_distribution_cut_off_at_the_bounds():
    space, points = prepare(None, [(0.0, 10.0)])[0], np.full((40_000, 1), 2.0)
    moved = variation.mutated(space, points, words(40_000, 1), np.float32(0.25), np.float32(3))
    steps = np.asarray(moved - points).ravel() / 10
    for own, room in (-steps[steps < 0], 0.2), (steps[steps > 0], 0.8):
        assert abs(len(own) / len(steps) - 0.125) < 0.01
        shares = (1 - (1 - own) ** 4) / (1 - (1 - room) ** 4)
        assert scipy.stats.kstest(shares, "uniform").pvalue > 0.01


def test_a_mutation_changes_an_integer():
    space, points = prepare(None, [er.Integer(0, 2)])[0], np.ones((1000, 1))
    moved = variation.mutated(space, points, words(1000, 1), np.float32(1), np.float32(20))
    assert set(space.layout.numbers(np.asarray(moved)).ravel()) == {0, 2}


def test_each_member_enters_two_tournaments_and_no_child_is_a_copy():
    strategy = er.NSGA2(40, p_crossover=0)
    state = strategy.init(jax.random.key(0), bounds=[(0, 1)] * 6, objectives=2)
    parents, state = strategy.ask(state)
    children, _ = strategy.ask(strategy.tell(state, np.arange(80).reshape(40, 2)))
    shared = np.sum(np.asarray(children)[:, None] == np.asarray(parents), axis=2)
    assert set(shared.max(axis=1)) == {5}
    wins = np.bincount(shared.argmax(axis=1), minlength=40)
    assert (wins[0], wins.max(), wins[-1]) == (2, 2, 0)


@pytest.mark.slow
def test_nsga3_puts_a_member_on_each_direction_in_any_units():
    problem, units = er.problems.dtlz(2, 3, 7), np.array([1e6, 1, 1e-6])
    found = er.minimize(
        lambda x: units * jnp.asarray(problem.fn(x)),
        bounds=problem.bounds,
        objectives=3,
        strategy=er.NSGA3(28),
        generations=600,
    )
    lines = simplex.lattice(3, 6)
    lines /= np.linalg.norm(lines, axis=1)[:, None]  # the front is the unit sphere
    gaps = np.linalg.norm(lines[:, None] - found.population.fitness / units, axis=2).min(axis=1)
    assert gaps.max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", [er.NSGA3, er.Hypervolume])
def test_they_pass_the_checks_of_a_strategy(kind):
    er.testing.check_strategy(kind(12) if kind is er.NSGA3 else kind())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 1}, "population"),
        ({"p_mutation": 2}, "p_mutation"),
        ({"crossover_index": -1}, "crossover_index"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        er.NSGA2(**options)
