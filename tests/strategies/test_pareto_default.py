"""The default for several objectives, against fronts in closed form."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.core.strategy.records import Task
from evojax_robust.strategies.pareto import model
from evojax_robust.strategies.portfolio import choice

pytestmark = pytest.mark.usefixtures("quick_engine")


def spheres(x):
    """Its front is √f + √g = 1, whose hypervolume from (1, 1) is 5 / 6."""
    return jnp.stack([x @ x, (x - 1) @ (x - 1)]) / len(x)


def volume(values):
    return moocore.hypervolume(np.asarray(values, float), ref=[1, 1])


@pytest.mark.parametrize(
    ("given", "population", "rows"),
    [
        ({"evaluations": 200}, None, 4),
        ({"evaluations": 200, "_width": 6}, None, 6),
        ({"evaluations": 200}, 7, 7),
        ({"generations": 1000, "costly": False}, None, 200),
    ],
)
def test_the_size_of_an_ask(given, population, rows):
    task = Task(space=prepare(None, [(0, 1)] * 3)[0], objectives=2, **given)
    assert choice.strategy_for(task, population).population == rows


def test_the_model_of_a_quadratic_is_exact_and_skips_nan():
    generator = np.random.default_rng(0)
    slope, root, offsets = (generator.normal(size=size) for size in (3, (3, 3), (30, 3)))
    values = 2 + offsets @ slope + np.sum((offsets @ root) ** 2, axis=1) / 2
    values[::7] = np.nan
    given = map(jnp.float32, (offsets, values[:, None], np.array([2]), 1, 1e-6))
    found = jax.jit(model.fitted)(*given)
    np.testing.assert_allclose(found.slopes[0], slope, atol=0.02)
    np.testing.assert_allclose(found.curvatures[0], root @ root.T, atol=0.05)


@pytest.mark.slow
def test_scales_do_not_matter_nor_does_nan():
    """In float32 and under strict promotion, from a point in an open box, with the scout."""
    strategy = er.Auto(8, evaluations=1600)

    def search(scale):
        def function(x):
            return jnp.where(
                x[0] < -0.2, jnp.nan, jnp.where(x[1] > 1.2, jnp.inf, spheres(x) * scale)
            )

        def generation(state, _):
            points, state = strategy.ask(state)
            values = jax.vmap(function)(points)
            return strategy.tell(state, values), values / scale[None]

        state = strategy.init(jax.random.key(0), np.float32([3, -2, 4, 1]), objectives=2)
        return jax.lax.scan(generation, state, length=200)[1].reshape(-1, 2)

    scales = np.float32([[1, 1], [2**20, 2**-20], [1e6, 1], [1, 1e-6]])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = np.asarray(jax.lax.map(search, scales))
    np.testing.assert_array_equal(found[0], found[1])
    for values in found:
        assert not np.isfinite(values).all()
        assert volume(values[np.isfinite(values[:, 0])]) > 5 / 6 - 0.005


@pytest.mark.slow
def test_it_meets_an_equality_and_an_inequality():
    problem = er.Problem(
        lambda x: x[:2] + 1,
        [(-2, 2)] * 4,
        objectives=2,
        equality=lambda x: jnp.sum(x**4) - 1,
        inequality=lambda x: 0.5 - x[2],
    )
    found = er.minimize(problem, evaluations=1500)
    # The front is a quarter of the curve x⁴ + y⁴ = 15 / 16. With 1 its area would be 0.92704.
    assert 0.97 < volume(found.fun) / (0.92704 * (15 / 16) ** 0.5) < 1.0001


@pytest.mark.slow
def test_it_finds_the_integers_and_the_choice():
    def function(p):
        return spheres(p["x"]) + jnp.sum((p["k"] - 7) ** 2) + p["c"]

    space = {"x": er.Real(-5, 5, shape=2), "k": er.Integer(0, 20, shape=3)}
    space["c"] = er.Choice([3.0, 1.0, 2.0, 0.0, 5.0])
    found = er.minimize(function, bounds=space, objectives=2, evaluations=800)
    assert volume(found.fun) > 5 / 6 - 0.01


@pytest.mark.slow
def test_it_reaches_every_corner_of_a_biased_front():
    found = er.minimize(er.problems.dtlz(4, 3), evaluations=4000)
    assert moocore.hypervolume(found.fun, ref=[1.1] * 3) > 0.9 * (1.1**3 - np.pi / 6)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 300])
def test_a_tiny_budget_is_spent_exactly_and_begins_with_x0(dim):
    x0 = er.Population(np.array([np.zeros(dim), np.ones(dim)]))
    found = er.minimize(spheres, x0, bounds=[(-5, 5)] * dim, objectives=2, evaluations=10)
    assert found.evaluations == 10
    np.testing.assert_allclose(found.fun[[0, -1]], [[0, 1], [1, 0]], atol=1e-6)
