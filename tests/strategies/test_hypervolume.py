"""`Hypervolume`, against moocore's hypervolumes and fronts in closed form."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.strategies.pareto.hypervolume import improvement

pytestmark = pytest.mark.usefixtures("quick_engine")


def spheres(x):
    """In three dimensions its front is √f + √g = 1."""
    return jnp.stack([x @ x, (x - 1) @ (x - 1)]) / 3


def searched(strategy, function, bounds, objectives, generations):
    """The final state of a loop under strict promotion."""

    def generation(_, state):
        points, state = strategy.ask(state)
        return strategy.tell(state, jax.vmap(function)(points))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = strategy.init(jax.random.key(0), bounds=bounds, objectives=objectives)
        return jax.lax.fori_loop(0, generations, generation, state)


@pytest.mark.parametrize("objectives", [2, 3, 4, 6])
def test_the_improvement_is_moocores_or_bounds_it(objectives):
    generator, reference = np.random.default_rng(0), np.ones(objectives)
    points, others = generator.uniform(0, 1.1, (2, 40, objectives)).round(2).astype(np.float32)
    others = np.concatenate([others[:9], np.ones((1, objectives), np.float32)])
    found = np.asarray(jax.jit(improvement)(points, others, 1.0))

    def added(point):
        with_it = moocore.hypervolume(np.vstack([others, point]), ref=reference)
        return with_it - moocore.hypervolume(others, ref=reference)

    expected = np.array([added(point) for point in points])
    adds = expected > 1e-12
    assert 3 < adds.sum() < 37
    assert np.array_equal(found > 0, adds)
    if objectives == 6:
        assert np.all(found[adds] >= expected[adds] - 1e-6)
    else:
        np.testing.assert_allclose(found[adds], expected[adds], atol=1e-6)
    for point, fall in zip(points[~adds], -found[~adds], strict=True):
        assert added(point - fall + 1e-3) < 1e-15 < added(point - fall - 1e-2)


def test_it_refuses_one_objective_and_inner_constraints():
    with pytest.raises(ValueError, match="Hypervolume is for several objectives"):
        er.minimize(lambda x: x @ x, bounds=[(0, 1)], strategy=er.Hypervolume())
    strategy = er.Hypervolume(er.Constrained(er.DE(), lambda x: x))
    with pytest.raises(ValueError, match="outside Hypervolume"):
        er.minimize(spheres, bounds=[(0, 1)], objectives=2, strategy=strategy)


class Climber(er.Strategy):
    def start(self, context):
        return context.sample(1)[0], context.space.step

    def propose(self, own, context):
        return own[0][None] + own[1][None] * context.random.normal((8, 3)), own

    def update(self, own, context):
        return context.points[context.cost.argmin()], 0.96 * own[1]


@pytest.mark.slow
@pytest.mark.parametrize("inner", [er.DE(12), Climber()], ids=["DE", "Climber"])
def test_the_searches_spread_along_the_front_whatever_its_scale(inner):
    scale = np.array([1e6, 1e-6], np.float32)

    def scaled(x):
        return jnp.where(x[0] < -1, jnp.nan, spheres(x) * scale.astype(x.dtype))

    state = searched(er.Hypervolume(inner, 6), scaled, [(-2, 3)] * 3, 2, 200)
    roots = np.sqrt(state.search.incumbents.cost / scale[None])
    np.testing.assert_allclose(roots.sum(axis=1), 1, atol=3e-3)
    assert np.diff(np.sort(np.r_[0, roots[:, 0], 1])).max() < 0.22


@pytest.mark.slow
def test_with_five_objectives_the_scales_do_not_collapse():
    problem = er.problems.dtlz(2, 5, 6)
    state = searched(er.Hypervolume(), problem.fn, problem.bounds, 5, 100)
    cost = np.asarray(state.search.incumbents.cost)
    assert state.search.elite.frame.extent.min() > 0.5
    assert moocore.hypervolume(cost, ref=[1.1] * 5) > 1.1**5 - 1  # that of the five corners
    assert np.median(np.linalg.norm(cost, axis=1)) < 1.01


@pytest.mark.slow
def test_it_follows_a_constraint():
    problem = er.Problem(lambda x: x, [(0, 2)] * 2, objectives=2, inequality=lambda x: 1 - x @ x)
    found = er.minimize(problem, strategy=er.Hypervolume(er.SNES()), generations=150)
    assert np.linalg.norm(found.fun, axis=1).min() > 1 - 1e-6
    angles = np.linspace(0, np.pi / 2, 10)  # as many points as there are searches
    even = np.column_stack([np.cos(angles), np.sin(angles)])
    assert moocore.hypervolume(found.fun, ref=[1, 1]) > moocore.hypervolume(even, ref=[1, 1])
