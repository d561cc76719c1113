"""CEC 2015 against the organisers' values, and against a plain transcription."""

import json
import os
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.problems.cec import basic, instances
from tests.problems import cec2015_plain as plain

pytestmark = pytest.mark.usefixtures("x64")
every_function = pytest.mark.parametrize("function", range(1, 16))


@pytest.fixture
def official():
    if not os.environ.get("CEC2015_DIR"):
        pytest.skip("set CEC2015_DIR to a folder with the organisers' data/ and values_d10.json")
    return Path(os.environ["CEC2015_DIR"])


def evaluate(fn, points):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return np.asarray(jax.jit(jax.vmap(fn))(np.asarray(points)))


def probes(shifts):
    """Points at and near each centre, all over the box, and far outside it."""
    generator, dim = np.random.default_rng(0), shifts.shape[1]
    near = [shifts + step * generator.normal(size=shifts.shape) for step in (0, 1e-2, 1, 10)]
    return np.vstack(near + [generator.uniform(-edge, edge, (8, dim)) for edge in (100, 300, 1e4)])


@every_function
def test_the_values_of_the_organisers_program(function, official):
    cases = json.loads((official / "values_d10.json").read_text())["cases"]
    cases = [case for case in cases if case["function"] == function]
    problem = er.problems.cec2015(function, 10, official / "data")
    values = evaluate(problem, [case["x"] for case in cases])
    np.testing.assert_allclose(values, [case["f"] for case in cases], rtol=1e-10)
    (best,) = (case for case in cases if case["kind"] == "optimum")
    np.testing.assert_array_equal(problem.optimum, best["x"])
    assert (problem.name, problem.minimum) == (f"cec2015_f{function}", 100 * function)


@every_function
def test_the_organisers_data_in_30_dimensions(function, official):
    def read(name):
        path = official / "data" / f"{name}.txt"
        return np.loadtxt(path, ndmin=2) if path.exists() else np.ones((10, 30))

    expected = (
        read(f"shift_data_{function}")[:, :30],
        read(f"M_{function}_D30").reshape(-1, 30, 30),
        read(f"shuffle_data_{function}_D30").reshape(-1, 30).astype(int) - 1,
        read(f"bias_{function}").ravel(),
    )
    loaded = instances.load(function, 30, official / "data")
    for x in probes(loaded.shifts)[-25:-20]:
        assert plain.value(function, x, *loaded) == plain.value(function, x, *expected)


@every_function
@pytest.mark.slow
def test_generated_instances_in_both_precisions(function):
    problem, instance = er.problems.cec2015(function, 30), instances.generate(function, 30, 0)
    points = np.vstack([problem.optimum, probes(instance.shifts)])
    expected = [plain.value(function, x, *instance) for x in points]
    np.testing.assert_allclose(evaluate(problem, points), expected, rtol=1e-10)
    assert min(expected) == pytest.approx(problem.minimum, rel=1e-13) == expected[0]
    assert problem.name == f"cec2015_f{function} (generated)"
    np.testing.assert_array_equal([problem.bounds.upper, -problem.bounds.lower], 100)

    single = evaluate(problem, points.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single[:-8], expected[:-8], rtol=1e-3)
    assert single[0] == pytest.approx(problem.minimum, rel=1e-6)
    assert np.isfinite(single).all()


@pytest.mark.parametrize(("function", "dim"), [(9, 2), (8, 23)])
def test_unofficial_dimensions(function, dim):
    instance = instances.generate(function, dim, 3)
    points = probes(instance.shifts)
    expected = [plain.value(function, x, *instance) for x in points]
    values = evaluate(er.problems.cec2015(function, dim, seed=3), points)
    np.testing.assert_allclose(values, expected, rtol=1e-10)


@pytest.mark.parametrize("function", [6, 7, 8, 10, 13])
def test_a_hybrid_takes_every_multiple_of_ten(function):
    for dim in range(10, 101, 10):
        assert er.problems.cec2015(function, dim).optimum.shape == (dim,)


def test_without_the_offset_small_errors_keep_their_precision():
    problem = er.problems.cec2015(2, 10, offset=False)
    x = problem.optimum + 1e-12
    z = instances.generate(2, 10, 0).matrices[0] @ (x - problem.optimum)
    np.testing.assert_allclose(problem(x), z[0] ** 2 + 1e6 * np.sum(z[1:] ** 2), rtol=1e-12)
    assert problem(problem.optimum) == problem.minimum == 0


def test_weierstrass_where_its_recurrence_is_least_stable():
    steps = np.logspace(-12, -2, 40)
    z = np.concatenate([0.5 - steps, 1 / 6 + steps, steps, np.linspace(-2, 2, 41)])
    with mpmath.workdps(40):
        expected = [
            float(sum((1 - mpmath.cospi(2 * 3**j * mpmath.mpf(v))) / 2**j for j in range(21)))
            for v in z
        ]
    values = evaluate(basic.weierstrass, z[:, None])
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_katsuura_does_not_overflow(dtype, rtol):
    z = np.random.default_rng(0).uniform(-5, 5, (3, 100)).astype(dtype)
    expected = [plain.katsuura(row.astype(float)) for row in z]
    np.testing.assert_allclose(evaluate(basic.katsuura, z), expected, rtol=rtol)


def test_generated_instances_are_seeded_and_mildly_stretched():
    first, again, other = (er.problems.cec2015(15, 10, seed=seed).optimum for seed in (1, 1, 2))
    assert list(first) == list(again) != list(other)
    stretch = np.linalg.svd(instances.generate(15, 30, 0).matrices, compute_uv=False)
    assert 1 <= stretch.min() < 1.5 < stretch.max() <= 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"function": 0}, ValueError, "function must be"),
        ({"function": 16}, ValueError, "function must be .* 1 to 15"),
        ({"function": "F1"}, TypeError, "function must be"),
        ({"dim": 1}, ValueError, "dim must be .* at least 2"),
        ({"function": 8, "dim": 5}, ValueError, "dim=5 .* Use dim=9"),
        ({"dim": 20, "data": "."}, ValueError, "dim must be 10, 30, 50 or 100"),
        ({"data": 3}, TypeError, "data must be"),
        ({"offset": 100}, TypeError, "offset must be True or False"),
        ({"seed": -1}, ValueError, "seed must be"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        er.problems.cec2015(**{"function": 1, "dim": 10} | arguments)
