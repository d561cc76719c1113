"""Bounds neither slow the Gaussian strategies nor deceive their stop criteria."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.engine.storage import states
from evojax_robust.strategies.gaussian.folding import fold, margins, unfold


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def test_the_fold_is_smooth_and_the_identity_inside(x64):
    space, _ = prepare(np.zeros(4), [(-1, 3), (0, None), (None, None), (0, 0)])
    margin = margins(space, np.zeros(4), space.step)
    y = np.linspace(-30, 30, 60_001)[:, None] * np.ones(4)
    x = np.asarray(jax.jit(fold)(space, margin, y))
    np.testing.assert_allclose(x.min(axis=0), [-1, 0, -30, 0], atol=1e-12)
    np.testing.assert_allclose(x.max(axis=0), [3, 30, 30, 0], atol=1e-12)
    inside = (y > [-0.8, 0.05, -np.inf, 1]) & (y < [2.8, np.inf, np.inf, 1])
    np.testing.assert_array_equal(x[inside], y[inside])
    assert np.abs(np.diff(x, 2, axis=0)).max() < 2e-5  # a kink would give 1e-3
    back = jax.jit(lambda x: fold(space, margin, unfold(space, margin, x)))(x)
    np.testing.assert_allclose(back, x, atol=1e-12)


def test_samples_in_the_mirror_images_fall_back_in_rank_but_not_behind_failures(x64):
    strategy, size = er.CMAES(40), 40
    state = strategy.init(jax.random.key(0), [0.5, 9.5, 0], bounds=[(0, 10), (0, 10), (0, None)])
    x, state = strategy.ask(state)
    cost = np.append(np.asarray(x)[:-12].sum(axis=1), [np.nan] * 12)
    normal = state.search.learner.normal
    y = np.asarray(normal.mean) + np.asarray(normal.scale) * np.asarray(state.search.z)

    # The default step is 1 and the margin 0.5. The open coordinate counts nothing.
    beyond = (y - np.clip(y, -0.5, 10.5))[:, :2]
    rank = np.argsort(np.argsort(cost))
    penalised = rank + 10 * size * np.sum(beyond**2, axis=1) / 3
    order = np.argsort(np.where(np.isnan(cost), np.inf, penalised))[:20]
    assert set(order) != set(np.argsort(cost)[:20])
    assert set(order) != set(np.argsort(penalised)[:20])
    weights = np.log(20.5) - np.log(np.arange(1, 21))
    mean = strategy.tell(state, cost).search.learner.normal.mean
    np.testing.assert_allclose(mean, weights @ y[order] / weights.sum(), rtol=1e-12)


@pytest.mark.usefixtures("quick_engine")
def test_an_optimum_on_a_face_or_in_a_corner_costs_about_as_much_as_one_without_bounds():
    def spent(bounds, active):
        options = {"strategy": er.CMAES(init_step=2), "target": active + 1e-8, "trials": 9}
        result = er.minimize(bowl, np.full(10, 5.0), bounds=bounds, **options)
        assert set(result.status) == {"target"}
        return np.median(result.evaluations)

    free = spent([(None, None)] * 10, 0)
    for active in 0, 5, 10:
        assert spent([(2, 8)] * active + [(-2, 8)] * (10 - active), active) < 1.3 * free


@pytest.mark.slow
def test_a_thousand_bounds_cost_little_more_than_pycma_needs():
    """pycma 4.6.0 needs 68,000 to 74,000 on the spheres of benchmarks/bounded_evaluations.py."""
    start = np.random.default_rng(0).uniform(3, 7, 1000)
    for active in 0, 500, 1000:
        bounds = [(2, 12)] * active + [(-2, 8)] * (1000 - active)
        options = {"strategy": er.SepCMAES(), "evaluations": 88_000, "target": active + 1e-8}
        assert er.minimize(bowl, start, bounds=bounds, **options).status == "target"


@pytest.mark.usefixtures("quick_engine")
def test_a_bound_and_a_constraint_may_both_be_active():
    problem = er.Problem(jnp.sum, [(0, 10)] * 8, inequality=lambda x: 1 - x[0] - x[1] / 2)
    options = {"evaluations": 15_000, "target": 1 + 1e-8, "trials": 8}
    result = er.minimize(problem, strategy=er.Constrained(er.CMAES()), **options)
    assert set(result.status) == {"target"}


def scaled_bowl(x):
    """In the unit that the last coordinate, which is fixed, gives: one compilation serves all."""
    return bowl(x[:-1] / x[-1])


@pytest.mark.usefixtures("quick_engine")
@pytest.mark.parametrize(
    ("unit", "box", "start", "step"),
    [
        (1, (0, 1e20), 3, 0.5),
        (1, (0, 1e12), 3, 0.5),
        (1, (-1e12, 4), 3, 0.5),
        (1, (0, 1e12), 3, 1e11),  # only the size of the bound limits the margin
        (1e-12, (0, None), 3e-12, 5e-13),  # only the scale of the search does
        (1e12, (0, 1e13), 5e12, 0.5),  # a step that the dtype cannot take
    ],
)
def test_a_search_in_float32_stops_only_at_the_optimum(unit, box, start, step):
    x0, bounds = np.float32([start] * 3 + [unit]), [box] * 3 + [(unit, unit)]
    strategy = er.CMAES(init_step=float(step))
    result = er.minimize(scaled_bowl, x0, bounds=bounds, strategy=strategy, trials=4)
    assert set(result.status) <= {"converged", "stagnated"}
    assert result.fun.max() < 1e-8


def test_a_stored_trial_keeps_the_scale_that_it_began_with(x64):
    """The first release stored neither steps nor margins, and took both from any finite box."""
    bounds = [(0, 1e20), (0, 1e6), (0, None)]
    state, lane = er.Restart().init(jax.random.key(0), [3.0] * 3, bounds=bounds), np.arange(1)
    trials = {"trial": jax.tree.map(lambda a: a[None], state)}
    added = ".space.step", ".space.is_open", ".margin", ".penalty"
    first = {k: v for k, v in states.to_arrays(trials, lane).items() if not k.endswith(added)}
    resumed = states.from_arrays(first, trials)
    again = states.from_arrays(states.to_arrays(resumed, lane), trials)
    for tile in resumed, again:
        state = jax.tree.map(lambda a: a[0], tile["trial"].search.inner)
        np.testing.assert_array_equal(state.space.is_open, [False, False, True])
        np.testing.assert_allclose(state.space.step, [1e19, 1e5, 0.3])
        np.testing.assert_allclose(state.search.learner.normal.margin, [[5e18, 5e4, 0.15]] * 2)
