import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.strategies.portfolio import runs
from evojax_robust.strategies.portfolio.turns import Kind
from evojax_robust.strategies.wrappers.in_parts import InParts

pytestmark = pytest.mark.usefixtures("quick_engine")


class Fixed(er.Strategy):
    """It proposes one value in x[0], and keeps the x[1] that it was started at."""

    value: float = 0.0
    rows: int = er.static(4)

    def start(self, random, space):
        return space.sample(random, 1)[0].at[0].set(self.value)

    def propose(self, own, random, space):
        return jnp.tile(own, (self.rows, 1)), own

    def update(self, own, points, cost, random):
        return own


def test_members_share_the_evaluations_and_the_leader_gets_four_times_its_share():
    portfolio = er.Portfolio([Fixed(3.0), Fixed(1.0, 2), Fixed(2.0)], shares=[1, 1, 2], turn=8)
    x0 = er.Population(np.column_stack([np.arange(20.0, 10, -1), np.arange(10.0)]))
    record = ["population", "repeats", "turn"]
    result = er.minimize(lambda x: x[0], x0, strategy=portfolio, evaluations=3000, record=record)
    points = result.history["population"][result.history["repeats"] > 0]
    np.testing.assert_array_equal(points[:10], x0.x)  # in asks of four
    np.testing.assert_array_equal(points[10:, 1], 9)  # each began at the best point
    assert list(dict.fromkeys(points[10:, 0])) == [3, 1, 2]
    shares = [np.mean(points[10:, 0] == value) for value in (3, 1, 2)]
    np.testing.assert_allclose(shares, np.array([1, 4, 2]) / 7, atol=0.01)
    next_to_ask = result.history["turn"][2:-1].astype(int)  # once x0 has been evaluated
    asked = result.history["population"][3:, 0, 0]
    np.testing.assert_array_equal(asked, np.array([3, 1, 2])[next_to_ask])


@pytest.mark.parametrize(("dim", "expected"), [(10, [1e-5, 3]), (100, [0.1, 3])])
def test_the_first_step_follows_x0_but_among_many_coordinates_is_at_least_a_tenth(dim, expected):
    space, start = prepare(np.resize(np.float32([1e-4, -30]), dim), None)
    first, x0 = Kind(np.True_, np.False_, np.False_, 1.0), start.points[0]
    opening = jax.jit(runs.opening)(space, Random.from_key(jax.random.key(0)), x0, x0, first, 0)
    np.testing.assert_allclose(opening.step[:2], [1e-5, 3], rtol=1e-5)  # of a local method
    np.testing.assert_allclose(opening.spread[:2], expected, rtol=1e-5)


def bipop(objective, **options):
    record = ["population_size", "restarts", "step_size"]
    strategy, options = er.Portfolio([er.CMAES(6)], doublings=3), {"evaluations": 20_000} | options
    return er.minimize(objective, strategy=strategy, record=record, jit=False, **options)


@pytest.mark.slow
def test_restarts_vary_the_population_and_the_scale_and_leave_a_poor_minimum_early():
    def wells(x):
        return min(np.sum((x - 2) ** 2), np.sum((x + 2) ** 2) + 1)

    result = bipop(wells, bounds=[(-5, 5)] * 2, evaluations=9000)
    first = np.flatnonzero(np.diff(result.history["restarts"])) + 1
    sizes, steps = (result.history[name][first] for name in ("population_size", "step_size"))
    assert list(sizes[sizes > 6][:4]) == [24, 48, 48, 48]
    np.testing.assert_allclose(steps[sizes > 6], 2)
    assert 0.06 < steps[sizes == 6].min() < 0.5 * steps[sizes == 6].max() < 1
    ends = result.history["best"][first - 1]
    assert ends.min() < 1e-10
    assert 1e-8 < np.median(ends[ends > 0.5] - 1) < 0.1


@pytest.mark.slow
def test_it_retreats_into_a_small_region_of_finite_values():
    def narrow(x):
        return np.abs(x - 5.00000005).max() if np.abs(x - 5).max() < 1e-7 else np.inf

    result = bipop(narrow, x0=[5.0, 5.0], bounds=[(-100, 100)] * 2, evaluations=600)
    assert result.fun < 1e-11


def test_it_ends_when_no_member_has_anything_left_to_do():
    portfolio = er.Portfolio([er.AxisSearch(probes=5)])
    result = er.minimize(lambda x: x @ x, bounds=[(-1, 2)] * 2, strategy=portfolio)
    assert (result.status, result.evaluations) == ("converged", 1 + 6 * 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: er.Portfolio(er.DE()), "strategies must be a list"),
        (lambda: er.Portfolio([]), "strategies must be a list of one or more"),
        (lambda: er.Portfolio([er.DE]), r"write DE\(\)"),
        (lambda: er.Portfolio([er.DXNESCC()]), "mean nothing to DXNESCC"),
        (lambda: er.Portfolio([er.Restart(er.Constrained(er.DE(), jnp.sum))]), "put it around"),
        (lambda: er.Portfolio([er.Perturb(er.DE(), 0.1)]), "mean nothing to Perturb"),
        (lambda: er.Portfolio([er.DE()], shares=[1, 2]), "one number for each of the 1"),
        (lambda: er.Portfolio([er.DE()], shares=[0]), "shares must be a finite number above 0"),
        (lambda: er.Portfolio([er.DE()], turn=-1), "turn must be"),
        (lambda: er.Auto(evaluations=0.5), "evaluations must be a whole number"),
        (lambda: er.Auto(noisy="yes"), "noisy must be True or False"),
        (lambda: er.AxisSearch(probes=1), "probes must be"),
        (lambda: er.QuasiNewton(step_lengths=0), "step_lengths must be"),
        (lambda: er.Surrogate(min_correlation=2), "min_correlation must be"),
        (lambda: er.Surrogate().init(jax.random.key(0), np.zeros(3000)), "Leave Surrogate out"),
    ],
)
def test_clear_errors(make, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        make()


@pytest.mark.slow
def test_under_noise_the_answer_is_never_the_centre_of_a_run_that_has_just_begun():
    def wells(x):
        return min(np.sum((x - 2) ** 2), np.sum((x + 2) ** 2) + 1)

    strategy, bounds = er.Portfolio([er.CMAES(6)], doublings=3), [(-5, 5)] * 2
    options = {"evaluations": 4000, "record": ["centre", "restarts"], "jit": False}
    history = er.minimize(wells, bounds=bounds, strategy=strategy, **options).history
    later = history["best_so_far"] < 1e-10
    assert np.ptp(history["restarts"][later]) > 1
    np.testing.assert_allclose(history["centre"][later], 2, atol=1e-3)


def test_a_population_begins_again_once_its_values_are_all_but_equal():
    options = {"bounds": [(-5, 5)] * 2, "evaluations": 4000, "record": "restarts", "jit": False}
    history = er.minimize(
        lambda x: 1 + x @ x, strategy=er.Portfolio([er.DE(16)]), **options
    ).history
    first = np.flatnonzero(history["restarts"])[0]
    assert 0 < history["best_so_far"][first] - 1 < 1e-13


@pytest.mark.slow
def test_a_population_that_is_handed_out_in_parts_takes_the_same_course():
    inner, problem = er.LSHADE(12, horizon=200, init_step=1.0), er.problems.rastrigin(3)
    options = {"x0": np.ones(3), "evaluations": 200, "record": "population"}

    def points(result):
        rows = result.history["population"].reshape(-1, 3)
        return rows[~np.isnan(rows[:, 0])]

    in_parts = points(er.minimize(problem, strategy=InParts(inner, 4), **options))
    whole = points(
        er.minimize(problem, strategy=inner, **options | {"x0": er.Population(in_parts[:12])})
    )
    np.testing.assert_allclose(in_parts[: len(whole)], whole)
    assert len(whole) > 190
