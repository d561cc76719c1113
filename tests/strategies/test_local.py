"""`QuasiNewton` and `AxisSearch`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_robust as er
from evojax_robust.strategies.local.bfgs import Descent, Memory
from evojax_robust.strategies.local.line_search import Line

pytestmark = pytest.mark.usefixtures("quick_engine")


def descend(objective, x0, bounds=None, strategy=None, **options):
    """Plain objectives of one size share their compiled code."""
    strategy, options = strategy or er.QuasiNewton(), {"evaluations": 3000} | options
    x0 = np.array(x0, float)
    return er.minimize(objective, x0, bounds=bounds, strategy=strategy, jit=False, **options)


@pytest.mark.usefixtures("x64")
def test_the_update_is_that_of_bfgs():
    generator = np.random.default_rng(0)
    basis, (step, before, noise) = generator.normal(size=(4, 4)), generator.normal(size=(3, 4))
    slope, h = before + step + 0.3 * noise, 1e-3
    descent = Descent.start(jnp.zeros(4), jnp.ones(4), None)._replace(
        basis=jnp.array(basis), probe=jnp.full(4, h), slope=before, step=step, central=np.False_
    )
    new, direction = descent.differenced(h * slope + h * h / 2, jnp.zeros(4), jnp.full(4, 1e9))

    # Nocedal and Wright (2006), eq. 6.17, in the problem's own coordinates.
    s, y = step @ basis, np.linalg.solve(basis, slope - before)
    left = np.eye(4) - np.outer(s, y) / (s @ y)
    inverse = left @ basis.T @ basis @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(new.basis.T @ new.basis, inverse, rtol=1e-9)
    np.testing.assert_allclose(direction, -inverse @ np.linalg.solve(basis, slope), rtol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("minimum", "rounds"), [(1.0, 1), (0.2, 2), (7.0, 2), (300.0, 4)])
def test_the_line_search_finds_a_parabolas_vertex(minimum, rounds):
    line = Line.start(*map(jnp.array, (minimum**2, -2 * minimum, 1.0)))
    for round_ in range(1, rounds + 1):
        line, over = line.after((line.trials(1) - minimum) ** 2, minimum**2)
        assert over == (round_ == rounds)
    assert line.lengths[1] == pytest.approx(minimum)


def test_it_needs_no_more_evaluations_than_scipys_bfgs_and_then_stops():
    x0, rosen = [-1.2, 1, -1.2, 1], scipy.optimize.rosen
    theirs = scipy.optimize.minimize(rosen, x0, method="BFGS")
    ours = descend(rosen, x0)
    assert (ours.status, ours.fun < 1e-20) == ("converged", True)
    level = ours.history["best_so_far"] <= theirs.fun
    assert ours.history["evaluations"][np.argmax(level)] < 1.5 * theirs.nfev


@pytest.mark.parametrize("x0", [[3e-15, 2e9, -1, 0], [1e-30, 1, 1e-12, 1e3]])
def test_it_finds_the_scales(x0):
    scale = np.array([1e-15, 1e9, 1, 1])
    result = descend(lambda x: np.sum((x / scale - 1) ** 2) + (x[2] - x[3]) ** 2, x0)
    np.testing.assert_allclose(result.x, scale, rtol=1e-8)


def test_a_coordinate_without_effect_costs_only_its_probes():
    def rosen(x):
        return scipy.optimize.rosen(x[:3])

    idle = descend(rosen, [-1.2, 1, -1.2, 1], target=1e-10)
    used = descend(lambda x: rosen(x) + (x[3] - 1) ** 2, [-1.2, 1, -1.2, 1], target=1e-10)
    assert idle.status == "target"
    assert idle.evaluations < 1.2 * used.evaluations


def test_it_backs_away_from_nan_and_walks_out_of_it():
    def narrow(x):
        return np.sum((x - 5.00005) ** 2) if np.abs(x - 5).max() < 1e-4 else np.nan

    np.testing.assert_allclose(descend(narrow, [5] * 4).x, 5.00005, rtol=1e-12)
    outside = descend(lambda x: np.sum((x - 3) ** 2) if x[0] > 1.5 else np.nan, [1] * 4)
    np.testing.assert_allclose(outside.x, 3, rtol=1e-8)


def test_it_leaves_a_corner_and_ends_on_a_bound():
    result = descend(lambda x: np.sum((x - [-1, 0.5, 0.7, 2]) ** 2), [0] * 4, [(0, 1)] * 4)
    np.testing.assert_allclose(result.x, [0, 0.5, 0.7, 1], atol=1e-7)


@pytest.mark.usefixtures("x64")
def test_limited_memory_gives_the_inverse_hessian_of_scipy():
    generator, memory = np.random.default_rng(0), Memory(jnp.ones(6), *jnp.zeros((2, 3, 6)))
    steps, slope, factor = (
        generator.normal(size=(4, 6)),
        generator.normal(size=6),
        np.arange(1.0, 7),
    )
    changes = steps + 0.3 * generator.normal(size=(4, 6))
    for step, change in zip(steps, changes, strict=True):
        memory = memory.after(np.ones(6), step, change, True)
    memory = memory.after(factor, slope, slope, False)
    steps, changes = steps[1:] / factor, changes[1:] * factor
    scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])  # SciPy begins with the identity
    expected = scale * scipy.optimize.LbfgsInvHessProduct(steps / scale, changes).matvec(slope)
    np.testing.assert_allclose(memory.solved(slope), expected, rtol=1e-10)


@pytest.mark.parametrize("memory", [0, 5], ids=["conjugate gradients", "L-BFGS"])
def test_in_linear_memory_it_solves_a_quadratic_in_a_few_times_n_steps(memory):
    matrix = np.random.default_rng(0).normal(size=(7, 7))
    strategy = er.QuasiNewton(3, step_lengths=2, memory=memory)  # a gradient takes several asks
    state = jax.eval_shape(strategy.init, jax.random.key(0), np.zeros(7))
    assert sum(a.size for a in jax.tree.leaves(state.search.descent.basis)) == 7 + 14 * memory
    options = {"strategy": strategy, "target": 1e-8}
    result = descend(lambda x: np.sum((matrix @ (x - 1)) ** 2), [0] * 7, **options)
    assert result.status == "target"
    assert result.evaluations < 30 * (7 + 4)


def along_axes(objective, size=None):
    options = {"strategy": er.AxisSearch(size), "evaluations": 2000, "jit": False}
    return er.minimize(objective, bounds=[(-500, 500)] * 4, **options)


@pytest.mark.parametrize("size", [None, 3])
def test_the_axis_search_solves_schwefels_function(size):
    result = along_axes(lambda x: -np.sum(x * np.sin(np.sqrt(np.abs(x)))), size)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, 420.968746, rtol=1e-7)


def test_it_refines_a_smooth_dip_in_a_few_sweeps():
    result = along_axes(lambda x: np.sum(np.cosh((x - [10, -200, 333, 1]) / 200) - 1))
    assert result.history["best_so_far"][15] < 1e-10


def test_it_gives_up_at_once_if_the_coordinates_interact():
    result = along_axes(lambda x: np.sum(np.cumsum(x - 100) ** 2))
    assert (result.status, result.evaluations) == ("stagnated", 2 * 5)
