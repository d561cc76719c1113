"""The self-adaptive family against NumPy transcriptions of Matsumura 2002, and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojax_robust as er
from evojax_robust.strategies.self_adaptive import rotation
from evojax_robust.strategies.self_adaptive.tournament import tournament

pytestmark = pytest.mark.usefixtures("x64", "quick_engine")
DIM, SIZE = 3, 20_000
SIGNIFICANCE = 1e-4  # about a hundred comparisons are made


def mutate_stacks(rng, stacks, s):
    """Eq. 3.4 to 3.6, move by move, on step sizes [offspring, n, 1 + m]."""
    size, n, slots = stacks.shape
    tau, tau_shared = 1 / np.sqrt(2 * np.sqrt(n)), 1 / np.sqrt(2 * n)
    result = np.empty_like(stacks)
    for i in range(size):
        shared = rng.normal()
        for j in range(n):
            eta, touches = list(stacks[i, j]), np.zeros(slots)
            if rng.random() < s.p_duplicate:
                eta, touches = [eta[0], *eta[:-1]], touches + 1
            if rng.random() < s.p_delete:
                refill = min(s.max_step, sum(eta[1:]))
                if s.refill == "log_uniform":
                    refill = np.exp(rng.uniform(np.log(refill), np.log(s.max_step)))
                eta, touches = [*eta[1:], refill], touches + 1
            if rng.random() < s.p_invert:
                k = rng.integers(1, slots)
                eta[0], eta[k] = eta[k], eta[0]
                touches[[0, k]] += 1
            own = np.sqrt(touches) * tau * rng.normal(size=slots)
            result[i, j] = eta * np.exp(touches * tau_shared * shared + own)
    return np.clip(result, s.min_step, s.max_step)


@functools.partial(jax.jit, static_argnums=3)
def breed(strategy, x, steps, best_first=False):
    """One generation from given parents [μ, n] and stacks [μ, w, 1 + m]."""
    state = strategy.init(jax.random.key(0), er.Population(x, jnp.zeros(len(x))))
    stack = jnp.log(jnp.moveaxis(steps, -1, 0) / strategy.max_step).astype(jnp.float32)
    parents = state.search.parents._replace(x=x, stack=stack)
    population, state = strategy.ask(state.replace(search=state.search._replace(parents=parents)))
    fitness = population[:, 0] if best_first else jnp.zeros(len(population))
    parents = strategy.tell(state, fitness).search.parents
    steps = strategy.max_step * jnp.exp(jnp.moveaxis(parents.stack, 0, -1).astype(float))
    return population, parents.x, steps


def assert_same_law(a, b):
    # Rounded, so that an atom (no move, or a clip) is at one place in float32 and float64.
    assert stats.ks_2samp(np.round(a, 3), np.round(b, 3)).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"refill": "sum"},
        {"p_duplicate": 1.0, "p_delete": 1.0, "p_invert": 1.0},
        {"p_duplicate": 0.5, "p_delete": 0.7, "p_invert": 0.6, "inactive": 1},
    ],
)
def test_stack_update_agrees_with_numpy(settings):
    strategy = er.RES(SIZE, SIZE, min_step=1e-7, max_step=3.0, **settings)
    slots = 1 + strategy.inactive
    parent = np.array(
        [[1e-2, 1e-4, 1e-7, 1e-3, 1e-5, 1e-1], [2, 1e-3, 2, 1e-5, 2.5, 1e-6], [1e-4] * 6]
    )
    stacks = np.broadcast_to(parent[:, :slots], (SIZE, DIM, slots))
    _, x, steps = breed(strategy, np.zeros((SIZE, DIM)), stacks)
    ours, theirs = np.log(steps), np.log(mutate_stacks(np.random.default_rng(0), stacks, strategy))
    for j in range(2):
        for k in range(slots):
            assert_same_law(ours[:, j, k], theirs[:, j, k])
    # Jointly: the slots of a coordinate share their moves, and all coordinates share one draw.
    for statistic in (
        lambda s: s[:, 0, 0] - s[:, 0, 1],
        lambda s: s[:, 0, 0] - s[:, 0, -1],
        lambda s: s[:, 2].sum(axis=1),
        lambda s: s.sum(axis=(1, 2)),
    ):
        assert_same_law(statistic(ours), statistic(theirs))
    assert stats.kstest(np.ravel(x / steps[..., 0]), stats.cauchy.cdf).pvalue > SIGNIFICANCE


@pytest.mark.slow
def test_survivors_keep_the_moves_that_made_them():
    """With only inversion, the slot that a survivor's active step came from holds the old one."""
    strategy = er.RES(50, 400, p_duplicate=0.0, p_delete=0.0, p_invert=1.0, max_step=1.0)
    exponents = -20.0 * np.arange(6)
    stacks = np.broadcast_to(10**exponents, (50, DIM, 6))
    population, x, steps = breed(strategy, np.zeros((50, DIM)), stacks, True)
    np.testing.assert_array_equal(x, population[np.argsort(population[:, 0])[:50]])
    found = 20 * np.round(np.log10(steps) / 20)
    np.testing.assert_array_equal(-np.sort(-found), np.broadcast_to(exponents, found.shape))
    np.testing.assert_array_equal(20 * np.round(np.log10(np.abs(x)) / 20), found[..., 0])


@pytest.mark.parametrize(
    ("strategy", "law"),
    [
        (er.CES(SIZE, SIZE, max_step=1.0), stats.norm),
        (er.FES(SIZE, SIZE, max_step=1.0), stats.cauchy),
        (er.RES(SIZE, SIZE, p_duplicate=1, p_delete=0, p_invert=0, max_step=1.0), stats.cauchy),
    ],
)
def test_plain_self_adaptation_is_log_normal(strategy, law):
    stacks = np.full((SIZE, DIM, 1 + getattr(strategy, "inactive", 0)), 1e-5)
    _, x, steps = breed(strategy, np.zeros((SIZE, DIM)), stacks)
    change = np.log(steps[..., 0] / 1e-5)
    expected = 1 / (2 * DIM) + np.eye(DIM) / (2 * np.sqrt(DIM))  # τ′² + τ² δ
    np.testing.assert_allclose(np.cov(change.T), expected, atol=0.02)
    assert stats.kstest(change[:, 0] / np.sqrt(expected[0, 0]), "norm").pvalue > SIGNIFICANCE
    assert stats.kstest(np.ravel(x / steps[..., 0]), law.cdf).pvalue > SIGNIFICANCE


def test_isotropic_adaptation_has_one_step():
    strategy = er.CES(SIZE, SIZE, adaptation="isotropic", max_step=1.0)
    _, x, steps = breed(strategy, np.zeros((SIZE, DIM)), np.full((SIZE, 1, 1), 1e-5))
    assert stats.kstest(np.log(steps.ravel() / 1e-5) * np.sqrt(DIM), "norm").pvalue > SIGNIFICANCE
    assert stats.kstest(np.ravel(x / steps[..., 0]), "norm").pvalue > SIGNIFICANCE


@pytest.mark.parametrize("recombination", [None, "intermediate", "discrete", "paired"])
@pytest.mark.slow
def test_recombination(recombination):
    """Parent i stands at i with every step 1e-5 / 10^i, and no operator changes a stack."""
    still = {"p_duplicate": 0, "p_delete": 0, "p_invert": 0, "max_step": 1.0}
    strategy = er.RES(8, 800, "gaussian", recombination, **still)
    index = np.arange(8.0)[:, None] * np.ones(40)
    stacks = 1e-5 / 10 ** index[..., None] * np.ones(6)
    population, x, steps = map(np.asarray, breed(strategy, index, stacks))
    if recombination == "intermediate":
        np.testing.assert_allclose(population, 3.5, atol=1e-4)
        np.testing.assert_allclose(steps, stacks.mean(), rtol=1e-5)
        return
    donors, step_donors = np.round(population), np.round(np.log10(1e-5 / steps))
    assert stats.chisquare(np.bincount(donors[:, 0].astype(int))).pvalue > SIGNIFICANCE
    assert np.all(step_donors == step_donors[..., :1])  # a stack moves whole
    same_parent = np.mean(donors[:, 1:] == donors[:, :-1])
    assert same_parent == pytest.approx(1 if recombination is None else 1 / 8, abs=0.01)
    paired = np.mean(np.round(x) == step_donors[..., 0])
    assert paired == (pytest.approx(1 / 8, abs=0.07) if recombination == "discrete" else 1)


@pytest.mark.parametrize(
    ("selection", "expected"), [("comma", [2, 4]), ("plus", [1, 2]), ("tournament", None)]
)
def test_selection(selection, expected):
    strategy = er.CES(2, 3, selection=selection)

    @jax.jit
    def survivors():
        state = strategy.init(jax.random.key(0), er.Population(np.eye(2), np.array([3.0, 1.0])))
        return er.protocol.members(
            strategy, strategy.tell(strategy.ask(state)[1], np.array([4, 2, np.nan]))
        )[:2]

    x, cost = survivors()
    if selection != "comma":
        np.testing.assert_array_equal(x[0], [0, 1])
    if expected:
        np.testing.assert_array_equal(cost, expected)


def test_in_ep_each_parent_has_one_child_which_wins_a_tie():
    strategy, x = er.CEP(6, selection="plus", init_step=1e-3), np.arange(6.0)[:, None]
    children, state = strategy.ask(strategy.init(jax.random.key(0), er.Population(x, np.zeros(6))))
    np.testing.assert_array_equal(np.round(children), x)
    assert np.all(children != x)
    np.testing.assert_array_equal(
        er.protocol.members(strategy, strategy.tell(state, np.zeros(6)))[0], children
    )


def test_tournament_agrees_with_numpy():
    rng, size, q, rounds = np.random.default_rng(0), 12, 3, 20_000
    cost = rng.permutation([*range(size - 4), 3, 3, np.inf, np.inf])
    words = rng.integers(2**32, size=(rounds, q, size), dtype=np.uint32)
    ours = jax.vmap(lambda w: tournament(jnp.asarray(cost), w, size // 2))(words)
    wins = (cost <= cost[rng.integers(size, size=(rounds, q, size))]).sum(1) * np.isfinite(cost)
    theirs = np.lexsort((np.broadcast_to(cost, wins.shape), -wins))[:, : size // 2]
    survival = [np.bincount(np.ravel(c), minlength=size) / rounds for c in (ours, theirs)]
    np.testing.assert_allclose(*survival, atol=0.02)
    assert survival[0][np.argmin(cost)] == 1
    assert np.all(survival[0][np.isinf(cost)] == 0)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_rotation_is_the_product_of_plane_rotations(dim):
    rng = np.random.default_rng(dim)
    vector, angles = rng.normal(size=dim), rng.uniform(-3, 3, dim * (dim - 1) // 2)
    expected = vector.copy()
    for i, j, a in zip(*np.triu_indices(dim, 1), angles, strict=True):
        expected[[i, j]] = [[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] @ expected[[i, j]]
    turned = rotation.rotate(vector[None], angles[None].astype(np.float32))
    np.testing.assert_allclose(turned[0], expected, atol=2e-6)


def test_angles_are_inherited_and_move_by_five_degrees():
    strategy = er.CES(2000, 2000, adaptation="correlated")
    state = strategy.init(jax.random.key(0), np.zeros(DIM))
    for mutations in range(4):
        state = strategy.tell(strategy.ask(state)[1], np.zeros(2000))
        degrees = np.degrees(np.asarray(state.search.parents.angles))
        assert degrees.std() == pytest.approx(5 * np.sqrt(mutations), rel=0.04)


@pytest.mark.slow
def test_correlated_mutation_follows_a_diagonal_valley():
    def valley(x):
        return (x[0] + x[1]) ** 2 + 1e4 * (x[0] - x[1]) ** 2

    options = {"x0": [4.0, 4.0], "generations": 100, "trials": 10}
    plain, turned = (
        np.median(er.minimize(valley, strategy=er.CES(adaptation=a), **options).fun)
        for a in ("coordinate", "correlated")
    )
    assert turned < 1e-6 * plain


def test_one_fifth_rule():
    options = {"generations": 3000, "record": ["step_size"]}
    history = er.minimize(er.problems.sphere(10), strategy=er.OnePlusOne(), **options).history
    success = np.diff(history["best"])[500:] < 0
    change = np.diff(np.log(history["step_size"]))[500:]
    np.testing.assert_allclose(change, (success - 1 / 5) / np.sqrt(10 + 1), atol=1e-4)
    assert 0.1 < success.mean() < 0.2  # just under a fifth, since the step must keep shrinking


def test_steps_start_at_max_step_and_stay_within_their_limits():
    strategy = er.RES(min_step=1e-3, max_step=[0.5, 2.0])
    options = {"strategy": strategy, "generations": 60, "record": ["step_sizes"]}
    steps = er.minimize(er.problems.sphere(2), **options).history["step_sizes"]
    np.testing.assert_allclose(steps[0], [[0.5, 2.0]] * 30)
    np.testing.assert_allclose(steps.min(axis=(0, 1)), 1e-3, rtol=1e-5)
    np.testing.assert_allclose(steps.max(axis=(0, 1)), [0.5, 2.0])


def test_default_steps_come_from_the_box_or_else_from_x0():
    """A tenth of the width; where open, a tenth of max(|x0|, 1) that may grow a thousandfold."""
    strategy, bounds = er.OnePlusOne(), [(-20, 20), (None, None), (None, None)]
    state = strategy.init(jax.random.key(0), [0.0, 0.5, -30], bounds=bounds)
    np.testing.assert_allclose(
        er.protocol.records(strategy, state)["step_sizes"], [[4, 0.1, 3]], rtol=1e-6
    )
    state = strategy.init(jax.random.key(0), [0.0, 0.5, -30], bounds=[(None, None)] * 3)
    for _ in range(30):  # on a plateau the steps grow
        state = strategy.tell(strategy.ask(state)[1], [0.0])
    np.testing.assert_allclose(
        er.protocol.records(strategy, state)["step_sizes"], [[100, 100, 3000]], 1e-6
    )


def test_nothing_underflows(usual_engine):
    strategy = er.CES(recombination="paired", max_step=3.0)
    result = er.minimize(er.problems.sphere(30), strategy=strategy, generations=2500, trials=2)
    assert np.all((result.fun > 0) & (result.fun < 1e-150))


@pytest.mark.slow
def test_the_stack_makes_a_tiny_floor_harmless(usual_engine):
    steps = {"min_step": 1e-10, "max_step": 3.0}
    strategies = [er.FES(**steps), er.RES(**steps)]
    data = er.sweep(strategies, er.problems.step(30), trials=10, generations=500, target=0)
    solved = (data["status"] == "target").sum("trial").squeeze()
    assert solved.sel(strategy="RES") == 10
    assert solved.sel(strategy="FES") <= 2


@pytest.mark.parametrize(
    ("family", "sizes", "selection"),
    [
        ((er.CES(), er.FES(), er.RES()), (30, 200), "comma"),
        ((er.CEP(), er.FEP(), er.REP()), (100, None), "tournament"),
    ],
)
def test_the_named_members_are_made_of_the_documented_parts(family, sizes, selection):
    assert [s.mutation for s in family] == ["gaussian", "cauchy", "cauchy"]
    assert [s._operators() is not None for s in family] == [False, False, True]
    for s in family:
        assert (s.parents, s.offspring, s.selection, s.opponents) == (*sizes, selection, 10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parents": 201}, r"parents \(201\) must not exceed offspring \(200\)"),
        ({"parents": 0}, "parents must be a whole number of at least 1"),
        ({"offspring": 200.5}, "offspring must be a whole number"),
        ({"inactive": 256}, "inactive must be at most 255"),
        ({"mutation": "gauss"}, "Did you mean 'gaussian'"),
        ({"recombination": "D"}, "Unknown recombination 'D'.*'paired'"),
        ({"min_step": -1}, "min_step must be"),
        ({"max_step": [1.0, None]}, "max_step must be"),
        ({"min_step": None}, "min_step must be"),
        ({"max_step": np.inf}, "max_step must be a finite number"),
        ({"min_step": 2, "max_step": 1}, r"min_step \(2\) is above max_step"),
        ({"init_step": 2, "max_step": 1}, r"init_step \(2\) is above max_step"),
        ({"p_invert": [0.1, 0.2]}, "use sweep's grid"),
        ({"max_step": [1, 2, 3]}, "max_step does not fit"),
        ({"min_step": [0, 2], "max_step": 1}, "is above max_step"),
    ],
)
def test_errors(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        er.RES(**settings).init(jax.random.key(0), np.zeros(2))


def test_correlated_mutation_refuses_a_huge_dimension():
    with pytest.raises(ValueError, match="use adaptation='coordinate'"):
        er.CES(adaptation="correlated").init(jax.random.key(0), np.zeros(5000))


@pytest.mark.parametrize(("mutation", "law"), [("gaussian", stats.norm), ("cauchy", stats.cauchy)])
def test_the_mutation_of_one_plus_one(mutation, law):
    strategy = er.OnePlusOne(mutation, init_step=1.0)
    state = strategy.init(jax.random.key(0), er.Population(np.zeros((1, 2000)), [0.0]))
    assert stats.kstest(strategy.ask(state)[0][0], law.cdf).pvalue > SIGNIFICANCE
