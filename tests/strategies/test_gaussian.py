"""The Gaussian strategies against NumPy transcriptions of their equations, and at their limits."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import evojax_robust as er
from evojax_robust.core.strategy import status

pytestmark = pytest.mark.usefixtures("quick_engine")

N, START = 5, np.array([1.0, -2, 3, 0.5, 2])
EXPECTED_LENGTH = np.sqrt(N) * (1 - 1 / (4 * N) + 1 / (21 * N**2))


def valley(x):
    return np.sum(np.arange(1, N + 1) ** 2 * np.cumsum(x, axis=-1) ** 2, axis=-1)


def generations(strategy, count=40):
    """Each generation's points from the best, and the mean and covariance that follow."""
    state = strategy.init(jax.random.key(0), START)
    for _ in range(count):
        x, state = strategy.ask(state)
        x = np.asarray(x)
        state = strategy.tell(state, valley(x))
        mean, scale, shape, *_ = jax.device_get(state.search.learner.normal)
        factor = scale[:, None] * (np.eye(N) if shape is None else shape)
        yield x[np.argsort(valley(x))], mean, factor @ factor.T


class LearningRate:
    """Nomura, Akimoto and Ono 2023."""

    def __init__(self, beta):
        self.beta, self.eta, self.e, self.v = beta, 1, 0, 0

    def update(self, d):
        self.e = (1 - self.beta) * self.e + self.beta * d
        self.v = (1 - self.beta) * self.v + self.beta * np.sum(d**2)
        square = np.sum(self.e**2)
        snr = (square - self.v * self.beta / (2 - self.beta)) / (self.v - square)
        change = min(0.1 * self.eta, self.beta) * np.clip(snr / (1.4 * self.eta) - 1, -1, 1)
        self.eta = min(1, self.eta * np.exp(change))
        return self.eta


@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.parametrize("separable", [False, True])
def test_cma_follows_the_tutorial(x64, separable, adapted):
    """Hansen 2016, Figure 6, on the covariance itself; C^-1/2 is the Cholesky factor's inverse."""
    size = 8
    raw = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    good, bad = raw[raw > 0], raw[raw < 0]
    mass, bad_mass = good.sum() ** 2 / (good @ good), bad.sum() ** 2 / (bad @ bad)
    faster = (N + 2) / 3 if separable else 1
    c_1 = faster * 2 / ((N + 1.3) ** 2 + mass)
    c_mu = faster * 2 * (0.25 + mass + 1 / mass - 2) / ((N + 2) ** 2 + mass)
    scale = min(1 + c_1 / c_mu, 1 + 2 * bad_mass / (mass + 2), (1 - c_1 - c_mu) / (N * c_mu))
    w = np.r_[good / good.sum(), scale * bad / -bad.sum()]
    c_s, c_c = (mass + 2) / (N + mass + 3), (4 + mass / N) / (N + 4 + 2 * mass / N)

    m, sigma, cov, p_s, p_c, pauses = START, 0.01, np.eye(N), 0, 0, 0
    strategy = (er.SepCMAES if separable else er.CMAES)(
        init_step=sigma, adapt_learning_rates=adapted
    )
    of_mean, of_covariance = LearningRate(0.1), LearningRate(0.03)
    for g, (x, mean, covariance) in enumerate(generations(strategy), 1):
        old_m, old, old_eta = m, sigma**2 * cov, of_mean.eta
        y = (x - m) / sigma
        z = np.linalg.solve(np.linalg.cholesky(cov), y.T).T
        m = m + sigma * w[:4] @ y[:4]
        p_s = (1 - c_s) * p_s + np.sqrt(c_s * (2 - c_s) * mass) * w[:4] @ z[:4]
        length = np.linalg.norm(p_s) / EXPECTED_LENGTH
        h = length / np.sqrt(1 - (1 - c_s) ** (2 * g)) < 1.4 + 2 / (N + 1)
        pauses += not h
        p_c = (1 - c_c) * p_c + h * np.sqrt(c_c * (2 - c_c) * mass) * w[:4] @ y[:4]
        adjusted = np.where(w > 0, w, w * N / np.maximum(np.sum(z * z, axis=1), 1e-12))
        cov = (1 + c_1 * (1 - h) * c_c * (2 - c_c) - c_1 - c_mu * w.sum()) * cov
        cov += c_1 * np.outer(p_c, p_c) + c_mu * (y.T * adjusted) @ y
        cov = np.diag(np.diag(cov)) if separable else cov
        sigma *= np.exp(c_s / (1 + c_s) * (length - 1))
        if adapted:
            whiten, change = np.linalg.inv(np.linalg.cholesky(old)), sigma**2 * cov - old
            m = old_m + of_mean.update(whiten @ (m - old_m)) * (m - old_m)
            new = old + of_covariance.update(whiten @ change @ whiten.T / np.sqrt(2)) * change
            sigma = np.linalg.det(new) ** (1 / (2 * N))
            cov, sigma = new / sigma**2, sigma * old_eta / of_mean.eta
        np.testing.assert_allclose(mean, m, rtol=1e-8)
        np.testing.assert_allclose(covariance, sigma**2 * cov, rtol=1e-7)
    assert 0 < pauses < g
    assert not adapted or max(of_mean.eta, of_covariance.eta) < 0.9


@pytest.mark.slow
def test_adapted_learning_rates_solve_rastrigin_at_the_default_population():
    """From the start of Nomura, Akimoto and Ono 2023, but with a coordinate that is fixed.

    Their own implementation needs about half a million evaluations.
    """
    bounds, options = [(None, None)] * 10 + [(0, 0)], {"evaluations": 10**6, "target": 1e-8}
    problem = er.Problem(er.problems.rastrigin(11).fn, bounds, x0=np.r_[np.full(10, 3.0), 0])
    strategy, grid = er.CMAES(init_step=2.0), {"adapt_learning_rates": [False, True]}
    data = er.sweep(strategy, problem, grid=grid, trials=8, **options)
    plain, adapted = (data["status"] == "target").sum("trial").values.ravel()
    assert plain <= 1
    assert adapted >= 7


def test_in_30_dimensions_the_factor_is_updated_in_every_third_generation():
    strategy = er.CMAES()

    def generation(state, _):
        x, state = strategy.ask(state)
        state = strategy.tell(state, x.sum(axis=1))
        return state, state.search.learner.normal.shape

    def search():
        state = strategy.init(jax.random.key(0), np.zeros(30, np.float32))
        return jax.lax.scan(generation, state, length=10)[1]

    changed = np.diff(jax.jit(search)(), axis=0).any(axis=(1, 2))
    assert (2 + np.flatnonzero(changed)).tolist() == [3, 6, 9]


def utilities(size):
    raw = np.maximum(0, np.log(size / 2 + 1) - np.log(np.arange(1, size + 1)))
    return raw, raw / raw.sum() - 1 / size


def test_dxnes_follows_algorithm_2_1(x64):
    size, (raw, w_rank) = 12, utilities(12)
    alpha, mass = 0.9 + 0.15 * np.log(N), 1 / np.sum((w_rank + 1 / size) ** 2)
    c = (mass + 2) / ((N + mass + 5) * np.sqrt(N))
    m, sigma, b, path, phases = START, 0.05, np.eye(N), 0, set()
    for x, mean, covariance in generations(er.DXNES(size, init_step=sigma), 60):
        z = np.linalg.solve(sigma * b, (x - m).T).T
        path = (1 - c) * path + np.sqrt(c * (2 - c) * mass) * w_rank @ z
        length = np.linalg.norm(path) / EXPECTED_LENGTH
        phases.add(length >= 1)
        w, eta_b = w_rank, size / (size + 2 * N**2 + 100)
        eta_sigma = (1 + size / (size + 2 * N)) / (2 if length >= 0.1 else 1)
        if length >= 1:
            w = raw * np.exp(alpha * np.linalg.norm(z, axis=1))
            w, eta_sigma, eta_b = w / w.sum() - 1 / size, 1, eta_b * (size + 2 * N) / size
        g_m = (z.T * w) @ z - w.sum() * np.eye(N)
        g_sigma = np.trace(g_m) / N
        m = m + sigma * b @ (w @ z)
        sigma *= np.exp(eta_sigma / 2 * g_sigma)
        b = b @ scipy.linalg.expm(eta_b / 2 * (g_m - g_sigma * np.eye(N)))
        np.testing.assert_allclose(mean, m, atol=1e-4 * sigma)
        np.testing.assert_allclose(covariance, sigma**2 * b @ b.T, atol=1e-4 * sigma**2)
    assert phases == {True, False}


@pytest.mark.parametrize("strategy", [er.CMAES(), er.DXNES()], ids=["CMAES", "DXNES"])
def test_the_condition_number_is_the_lower_bound_from_the_cholesky_factor(strategy, x64):
    state = strategy.init(jax.random.key(0), START)
    for _ in range(150):
        x, state = strategy.ask(state)
        state = strategy.tell(state, valley(np.asarray(x)))
    normal = state.search.learner.normal
    correlations = np.asarray(normal.shape @ normal.shape.T)
    least = np.diag(np.linalg.cholesky(correlations)).min()
    assert 2 < normal.condition == pytest.approx(least**-2)
    assert normal.condition <= np.linalg.cond(correlations)


def test_snes_follows_its_equations(x64):
    m, sigma, w = START, np.full(N, 0.5), utilities(8)[1]
    for x, mean, covariance in generations(er.SNES(init_step=0.5)):
        z = (x - m) / sigma
        m = m + sigma * (w @ z)
        sigma = sigma * np.exp((3 + np.log(N)) / (10 * np.sqrt(N)) * (w @ (z * z - 1)))
        np.testing.assert_allclose(mean, m, rtol=1e-9)
        np.testing.assert_allclose(covariance, np.diag(sigma**2), rtol=1e-9)


@pytest.mark.parametrize("strategy", [er.CMAES(), er.DXNES()], ids=["CMAES", "DXNES"])
@pytest.mark.slow
def test_a_rotated_ellipsoid_is_solved_in_float32(strategy):
    problem = er.problems.rotated(er.problems.ellipsoid(10))
    result = er.minimize(
        problem, strategy=strategy, target=1e-8, trials=5, dtype="float32", evaluations=30_000
    )
    assert set(result.status) == {"target"}


def landscapes(x):
    """Chosen by the last coordinate, which is fixed, so that one compilation serves all."""
    bowl, y = jnp.sum(x[:-1] ** 2), x[:-1]
    scrambled = jax.lax.bitcast_convert_type(jnp.sum(y), jnp.int32) * 1664525 >> 8
    cases = bowl, 1e-30 * bowl, -y[0], (y[0] + y[1]) ** 2, scrambled.astype(x.dtype), 0 * bowl
    return jnp.stack(cases)[x[-1].astype(int)]


def run(case, strategy, **options):
    x0, bounds = np.float32([1, 2, 3, case]), [(None, None)] * 3 + [(case, case)]
    return er.minimize(landscapes, x0, bounds=bounds, strategy=strategy, trials=4, **options)


@pytest.mark.slow
def test_stop_criteria():
    strategy = er.CMAES()
    assert set(run(0, strategy).status) == set(run(5, strategy).status) == {"converged"}
    assert run(0, strategy).fun.max() < 1e-11
    assert np.abs(run(1, strategy).x[:, :3]).max() < 1e-3  # a small scale is not convergence
    assert set(run(2, strategy).status) <= {"diverged", "ill_conditioned"}
    assert "stagnated" in set(run(4, strategy, generations=5000).status)
    assert run(0, er.CMAES(function_tolerance=0, step_tolerance=0)).fun.max() < 1e-30


@pytest.mark.parametrize("strategy", [er.CMAES(), er.DXNES()], ids=["CMAES", "DXNES"])
@pytest.mark.slow
def test_a_degenerate_covariance_is_reported_and_never_spreads_nan(strategy):
    @jax.jit
    def search(case):
        def generation(state, _):
            x, state = strategy.ask(state)
            state = strategy.tell(state, jax.vmap(lambda y: landscapes(jnp.append(y, case)))(x))
            return state, (jnp.isfinite(x).all(), state.stopped)

        state = strategy.init(jax.random.key(0), np.float32([1, 2, 3]))
        return jax.lax.scan(generation, state, length=5000)

    for case in range(6):
        state, (finite, stopped) = search(np.float32(case))
        assert finite.all()
        assert stopped.any()
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


def test_a_ridge_too_narrow_for_the_dtype_is_ill_conditioned():
    strategy = er.CMAES(function_tolerance=0, step_tolerance=0)
    assert "ill_conditioned" in set(run(3, strategy).status)


@pytest.mark.parametrize("strategy", [er.CMAES(), er.DXNES(), er.Restart(), er.DXNESUE()])
def test_a_full_covariance_that_cannot_fit_is_refused(strategy, compilations):
    with pytest.raises(ValueError, match="GB of memory.*SepCMAES"):
        er.minimize(jnp.sum, np.zeros(1_000_000, np.float32), strategy=strategy)
    assert not [name for name in compilations if "start" in name or "advance" in name]


@pytest.mark.parametrize("strategy", [er.SepCMAES(), er.SNES()], ids=["SepCMAES", "SNES"])
def test_separable_states_are_linear(strategy):
    state = jax.eval_shape(strategy.init, jax.random.key(0), np.zeros(100_000, np.float32))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 3 * state.asked.size


def test_a_start_is_evaluated_and_a_population_sets_the_spread():
    strategy, members = er.CMAES(), np.float32([[0, 10], [2, 10.2], [4, 9.8]])
    x, state = strategy.ask(strategy.init(jax.random.key(0), er.Population(members)))
    np.testing.assert_array_equal(x[:3], members)
    np.testing.assert_allclose(state.search.learner.normal.mean, [2, 10], rtol=1e-6)
    np.testing.assert_allclose(state.search.learner.normal.scale, members.std(axis=0), rtol=1e-5)


def first_normal(strategy, x0, bounds=None):
    """The first distributions of many searches."""

    def one(key):
        return strategy.init(key, x0, bounds=bounds).search.learner.normal

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 1000)))


def test_the_first_deviation_is_a_quarter_of_the_box_or_a_tenth_of_x0_and_at_least_a_tenth():
    bounds = [(0, 8), (None, None), (None, None)]
    normal = first_normal(er.SepCMAES(), np.float32([3, 0.5, -30]), bounds)
    np.testing.assert_allclose(normal.scale[0], [2, 0.1, 3], rtol=1e-6)


def test_without_x0_the_mean_starts_anywhere_in_the_box():
    means = first_normal(er.SepCMAES(), None, [(2, 10)]).mean
    assert scipy.stats.kstest(means[:, 0], scipy.stats.uniform(2, 8).cdf).pvalue > 1e-4


def test_a_scored_start_gives_its_best_and_a_deviation_stays_within_its_limits():
    """At least 100 rounding errors of the mean, and at most a third of the box."""
    start = er.Population(np.float32([[5, 1], [1000, 2], [9, 3]]), [2.0, 1, 3])
    normal = first_normal(er.SepCMAES(init_step=[1e-9, 50]), start, [(None, None), (0, 6)])
    np.testing.assert_array_equal(normal.mean[0], [1000, 2])
    np.testing.assert_allclose(normal.scale[0], [100 * 2**-23 * 1000, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("first", "now", "mean", "expected"),
    [
        (2, [0.9e-11, 0.9e-11], 0, "converged"),
        (2, [0.9e-11, 1.1e-11], 0, "running"),
        (1e-3, [0.9e-14, 0.9e-14], 0, "converged"),  # the tolerance shrinks with the first
        (1e-3, [1.1e-14, 1.1e-14], 0, "running"),
        (2, [1e-5, 1e-5], 1000, "converged"),  # too small to change the mean in float32
        (2, [1, 1.9e20], 0, "running"),
        (2, [1, 2.1e20], 0, "diverged"),
    ],
)
def test_the_deviations_at_which_a_search_stops(first, now, mean, expected):
    strategy = er.SepCMAES(init_step=float(first))
    state = strategy.init(jax.random.key(0), np.full(2, mean, np.float32))
    learner = state.search.learner
    learner = learner._replace(normal=learner.normal._replace(scale=np.float32(now)))
    code = er.protocol.verdict(
        strategy, state.replace(search=state.search._replace(learner=learner))
    ).status
    assert status.NAMES[code] == expected


@pytest.mark.slow
@pytest.mark.usefixtures("usual_engine")
def test_restarts_double_the_population_and_solve_rastrigin():
    problem = er.problems.shifted(er.problems.rastrigin(5))
    options = {"evaluations": 150_000, "target": 1e-8, "trials": 8}
    record = ["restarts", "population_size"]
    result = er.minimize(problem, strategy=er.Restart(doublings=4), record=record, **options)
    assert set(result.status) == {"target"}
    restarts, size = (result.history[name] for name in record)
    np.testing.assert_array_equal(size, 8 * 2 ** np.minimum(restarts, 4))
    assert np.nanmax(restarts) >= 3
    np.testing.assert_array_equal(result.evaluations, 8 * result.generations)


@pytest.mark.slow
def test_a_gathered_generation_is_one_of_the_larger_population(x64):
    grown, whole = er.CMAES(4), er.CMAES(8)
    bounds = [(-2, 3)] * N  # near enough for the boundary penalty to count
    first = grown.init(jax.random.key(0), START, bounds=bounds)
    context = er.protocol.Context(first.space, first.random, first.best[None], level=1, doublings=5)
    state, parts = er.protocol.start(grown, context), []
    for _ in range(2):
        x, state = grown.ask(state)
        parts.append((state.search.z, valley(np.asarray(x))))
        state = grown.tell(state, parts[-1][1])
    z, fitness = map(np.concatenate, zip(*parts, strict=True))
    other = whole.ask(whole.init(jax.random.key(0), START, bounds=bounds))[1]
    other = whole.tell(other.replace(search=other.search._replace(z=z)), fitness)
    chex.assert_trees_all_close(*(s.search.learner.normal for s in (state, other)), rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: er.DXNES(7), "population must be even"),
        (lambda: er.CMAES(1), "population must be a whole number of at least 2"),
        (lambda: er.SNES(init_step=0), "init_step must be"),
        (lambda: er.CMAES(step_tolerance=-1), "step_tolerance must be"),
        (lambda: er.UHCMAES(max_repeats=0), "max_repeats must be 1 or more"),
        (lambda: er.DXNESUE(model_error=1), "model_error must be"),
        (lambda: er.DXNESCC(min_feasibility=70), "min_feasibility must be a probability"),
        (lambda: er.Restart(er.CMAES), r"write CMAES\(\)"),
        (lambda: er.Restart(doublings=99), "doublings must be at most"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
