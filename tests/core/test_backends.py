"""The forms for an accelerator, under `vmap` and for a brief run, against a CPU's and NumPy's."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import evojax_robust as er
from evojax_robust.core.numerics import backends, kernels, ranking, triangular
from evojax_robust.core.numerics.random import Random, chosen_rows
from evojax_robust.strategies.gaussian import streamed
from evojax_robust.strategies.genetic import history
from evojax_robust.strategies.self_adaptive import stack

pytestmark = pytest.mark.slow

FORMS = "cpu", "accelerator"
RANDOM = Random(np.array([7, 0xDEADBEEF], np.uint32), np.uint32(3))


def in_form(form, function, *arguments):
    with backends.only(form):
        return jax.jit(lambda *own: function(*own))(*arguments)


def test_a_form_is_chosen_by_the_device_unless_one_is_named():
    def which():
        return backends.by_backend(cpu=lambda: 111, accelerator=lambda: 222)

    assert [in_form(form, which) for form in (None, *FORMS)] == [111, 111, 222]
    for_cuda = jax.jit(which).trace().lower(lowering_platforms=("cuda",)).as_text()
    assert ("111" in for_cuda, "222" in for_cuda) == (False, True)


def test_random_words_are_the_same():
    def draw(random):
        return random.words(5, (3, 7), (), (0, 4), (2, 3, 5))

    chex.assert_trees_all_equal(*(in_form(form, draw, RANDOM) for form in FORMS))
    (rows,) = RANDOM.words(5, (3, 7))
    np.testing.assert_array_equal(RANDOM.words_twice(5, (3, 7)), np.tile(rows, (2, 1)))
    each = [RANDOM.words(purpose, (21,))[0] for purpose in (9, 5)]
    np.testing.assert_array_equal(RANDOM.words_by_row(jnp.array([9, 5]), 21), each)
    chosen, shapes = np.int32([[2, 0], [1, 2]]), ((3, 7), (4, 2))
    expected = [words[chosen] for words in RANDOM.words(5, *shapes)]
    chex.assert_trees_all_equal(chosen_rows(RANDOM, 5, chosen, *shapes), expected)


@pytest.mark.parametrize("form", FORMS)
def test_ranks_with_ties(form):
    cost = np.float32([3, 1, np.inf, 3, 0, 3, np.inf, 2])
    order, values = np.argsort(cost, kind="stable").astype(np.int32), np.arange(8.0) ** 2
    lag = in_form(form, ranking.lag, cost, order)
    np.testing.assert_array_equal(lag, 2 * stats.rankdata(cost) - 9)
    np.testing.assert_array_equal(in_form(form, ranking.by_row, values, order)[order], values)


@pytest.mark.parametrize("form", FORMS)
def test_sums(form, x64):
    random = np.random.default_rng(0)
    z, (a, b) = random.normal(size=(300, 3)), random.normal(size=(2, 300))
    np.testing.assert_allclose(in_form(form, kernels.outer_sum, z, a), (z.T * a) @ z)
    for dtype in np.float32, np.float64:
        found = in_form(form, kernels.moments, *(dtype(part[:5]) for part in (z, a, b)))
        np.testing.assert_allclose(found, [a[:5] @ z[:5], b[:5] @ z[:5] ** 2], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("slots", [2, 4])
def test_inherited_slots_and_their_sums(form, slots):
    random = np.random.default_rng(0)
    steps = random.uniform(0.01, 0.6, (slots, 5, 3))
    table = np.minimum([*steps, steps[1:].sum(axis=0), steps[:-1].sum(axis=0)], 1)
    row = random.integers(slots + 2, size=(4, 6, 3), dtype=np.int32)
    donor = random.integers(5, size=(6, 1), dtype=np.int32)
    found = in_form(form, stack.inherited, np.float32(np.log(steps)), row, donor)
    np.testing.assert_allclose(np.exp(found), table[row, donor, np.arange(3)], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_distances_and_sums_over_a_history(form, x64):
    random = np.random.default_rng(0)
    a, b, sums = (random.normal(size=shape) for shape in ((4, 9), (70, 9), (70, 3)))
    squares = in_form(form, history.squared_distances, a, b)
    np.testing.assert_allclose(squares, np.sum((a[:, None] - b) ** 2, axis=2))
    weights = np.maximum(18 - np.asarray(squares), 0)
    count, weighted = in_form(form, history.weighted_sums, weights, sums)
    np.testing.assert_allclose(count, (weights > 0) @ sums[:, 0])
    np.testing.assert_allclose(weighted, weights @ sums)


@pytest.mark.parametrize("brief", [False, True])
def test_cholesky_and_solving(brief, x64):
    root, right = np.random.default_rng(0).normal(size=(6, 9)), np.arange(6.0)
    expected = scipy.linalg.cholesky(root @ root.T, lower=True)
    with backends.briefly(brief):
        np.testing.assert_allclose(triangular.cholesky(jnp.asarray(root @ root.T)), expected)
        np.testing.assert_allclose(
            triangular.solve_lower(expected, expected @ right + 0.0), right, atol=1e-12
        )
        assert np.isnan(triangular.cholesky(jnp.diag(jnp.array([1, -1, 1.0])))[-1, -1])


def test_rare_work_is_skipped_unless_some_lane_is_due():
    calls = []

    def doubled(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    run = jax.jit(jax.vmap(jax.vmap(lambda due, x: backends.rarely(due, doubled, x))))
    x = np.float32([[1, 2], [3, 4]])
    np.testing.assert_array_equal(run(x < 0, x), x)
    assert not calls
    np.testing.assert_array_equal(run(x == 3, x), [[1, 2], [6, 4]])
    assert calls


def bowl(x):
    return jnp.sum(jnp.arange(1, x.shape[-1] + 1) * (x - 1) ** 2, axis=-1)


def search(strategy, asking, telling, x0, bounds, generations):
    """Every population and best point, with `ask` and `tell` each in a form of its own."""

    def generation(state, _):
        with backends.only(asking):
            x, state = strategy.ask(state)
        with backends.only(telling):
            state = strategy.tell(state, bowl(x))
        return state, (x, state.best, state.best_fitness)

    state = strategy.init(jax.random.key(0), x0, bounds=bounds)
    return jax.lax.scan(generation, state, length=generations)[1]


POINT, MEMBERS = np.array([0.5, -1, 2]), er.Population(np.array([[0.5, -1, 2], [1, 0, -1.0]]))


@pytest.mark.parametrize(
    ("strategy", "x0", "bounds"),
    [
        (er.RES(3, 9, selection="plus"), POINT, None),
        (er.Accelerate(er.RES(5, 9, recombination="paired")), None, [(-2, 3)] * 3),
        (er.CES(3, 9, adaptation="correlated"), POINT, None),
        (er.SNES(), MEMBERS, [(-2, 3), (-1, 3), (-2, 2)]),
        (er.Restart(er.SNES(step_tolerance=0.9), doublings=1), MEMBERS, None),
        (er.CMAES(), MEMBERS, None),
        (er.SepCMAES(init_step=0.02), MEMBERS, None),  # so far out that their z are clipped
        (er.PGPE(8), POINT, None),
        (er.PGPE(6), np.zeros(streamed._STREAMED_FROM), None),
    ],
    ids=[
        "RES",
        "traced parents",
        "angles",
        "SNES",
        "restarts",
        "CMA",
        "Sep",
        "mirrored",
        "long rows",
    ],
)
def test_a_search_is_the_same_in_either_form_and_if_told_on_another_device(
    strategy, x0, bounds, x64
):
    forms = ("cpu", "cpu"), ("accelerator", "accelerator"), ("accelerator", None)
    expected, *others = (search(strategy, *pair, x0, bounds, 10) for pair in forms)
    for asked, best, fitness in others:
        # The normal variates are float32, and their logarithm is another.
        np.testing.assert_allclose(asked, expected[0], rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(bowl(best), fitness, rtol=1e-6)


def test_a_search_can_be_differentiated():
    def best(shift):
        strategy = er.Restart(doublings=1)
        x, state = strategy.ask(strategy.init(jax.random.key(0), np.float32(POINT)))
        return strategy.tell(state, bowl(x) + 3 * shift).best_fitness

    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.grad(best)))(np.float32([0, 1])), 3)


def test_a_scored_start_has_the_layout_of_a_restart():
    strategy, x0 = er.Restart(er.SNES()), er.Population(MEMBERS.x, [2.0, 1.0])
    state = jax.eval_shape(lambda: strategy.init(jax.random.key(0), x0))
    told = jax.eval_shape(lambda s: strategy.tell(strategy.ask(s)[1], jnp.zeros(7)), state)
    chex.assert_trees_all_equal_shapes(told, state)


def test_restarts_side_by_side_are_those_of_each_lane_alone(x64):
    def run(tolerance):
        strategy = er.Restart(er.CMAES(4, step_tolerance=tolerance), doublings=2)
        state = strategy.init(jax.random.key(0), bounds=[(-2, 3)] * 2)

        def generation(state, _):
            x, state = strategy.ask(state)
            return strategy.tell(state, bowl(x)), (x, state.search.restarts)

        return jax.lax.scan(generation, state, length=60)[1]

    tolerances = np.array([0.5, 0.1, 0])
    together, alone = jax.vmap(run)(tolerances), jax.lax.map(run, tolerances)
    assert together[1][0, -1] > together[1][1, -1] > together[1][2, -1] == 0
    chex.assert_trees_all_close(together, alone, atol=1e-7)
