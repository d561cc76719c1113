import itertools
import math
import pickle

import jax
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.numerics.simplex import directions, lattice
from evojax_robust.problems import design, dtlz, noisy, rotated, shifted, zdt
from evojax_robust.studies import parts

pytestmark = pytest.mark.usefixtures("x64")

#: The mean of each objective over the points of `spread`, by the program of Tanabe and Ishibuchi.
MEANS = {
    "RE21": [1826.068511, 0.02698464308],
    "RE22": [138.1055964, 2495.929483],  # by jMetalPy, whose table has 3.10 in place of "3,10"
    "RE23": [54015.60752, 469760.2193],
    "RE24": [2044.214045, 1.999510676],
    "RE25": [4.134735252, 1675897.716],
    "RE31": [210.2152203, 533.0295333, 210.1152203],
    "RE32": [22.10447095, 77.82269534, 2974788.29],
    "RE33": [2.258221645, 4.312404699, 3.818924246],
    "RE34": [1676.02725, 9.129744013, 0.1104168924],
    "RE35": [3487.585392, 1282.636652, 132.5484055],
    "RE36": [5.455745534, 44.54, 0.3011345037],
    "RE37": [0.559782738, 0.3615340914, 0.5621473208],
    "RE41": [24.6247873, 4.183328489, 12.5058389, 3.984143403],
    "RE42": [-768.104859, 7551.750114, 6746.078394, 3.855241081],
    "RE61": [70248.95062, 467.6339696, 1142491.642, 4260105.495, 32665.8704, 1526.854087],
}


def evaluate(problem, points):
    if isinstance(problem.bounds, dict):
        points = dict(zip(problem.bounds, points.T, strict=True))
    return np.asarray(jax.jit(jax.vmap(problem))(points))


def spread(problem):
    variables = problem.bounds.values()
    low, high = np.array([(each.low, each.high) for each in variables]).T
    unit = np.outer(np.arange(1, 201), np.sqrt([2, 3, 5, 7, 11, 13, 17][: len(low)])) % 1
    points = low + (high - low) * unit**2
    return np.where([isinstance(each, er.Integer) for each in variables], points.round(), points)


def corners(problem):
    return np.array(list(itertools.product(*((v.low, v.high) for v in problem.bounds.values()))))


def dominated(points, by, margin=0.0):
    gaps = points[:, None] - by
    return np.any((gaps >= margin).all(-1) & (gaps > margin).any(-1), axis=1)


def farthest(points, others):
    return np.linalg.norm(points[:, None] - others, axis=-1).min(1).max()


def plain_zdt(number, x):
    f, n = x[0], len(x)
    g = 1 + 9 * sum(x[1:]) / (n - 1)
    if number == 4:
        g = 1 + 10 * (n - 1) + sum(x[1:] ** 2 - 10 * np.cos(4 * np.pi * x[1:]))
    if number == 6:
        f = 1 - np.exp(-4 * f) * np.sin(6 * np.pi * f) ** 6
        g = 1 + 9 * (sum(x[1:]) / (n - 1)) ** 0.25
    h = 1 - (f / g) ** (2 if number in (2, 6) else 0.5)
    return f, g * (h - (number == 3) * f / g * np.sin(10 * np.pi * f))


def plain_dtlz(number, m, x):
    y, z = x[: m - 1], x[m - 1 :]
    if number == 7:
        g = 1 + 9 / len(z) * sum(z)
        return [*y, (1 + g) * (m - sum(y / (1 + g) * (1 + np.sin(3 * np.pi * y))))]
    g = sum(z**0.1 if number == 6 else (z - 0.5) ** 2)
    if number in (1, 3):
        g = 100 * (len(z) + g - sum(np.cos(20 * np.pi * (z - 0.5))))
    angles = np.pi / 2 * y ** (100 if number == 4 else 1)
    if number in (5, 6):
        angles[1:] = np.pi / (4 * (1 + g)) * (1 + 2 * g * y[1:])
    a, b, size = (y, 1 - y, 0.5) if number == 1 else (np.cos(angles), np.sin(angles), 1)
    return [size * (1 + g) * np.prod(a[: m - i]) * [*b, 1][m - i] for i in range(1, m + 1)]


def test_the_lattice_is_every_way_to_share_the_divisions():
    shares = [row for row in itertools.product(range(6), repeat=4) if sum(row) == 5]
    np.testing.assert_allclose(sorted(lattice(4, 5).tolist()), np.array(shares) / 5)


def test_directions_are_those_of_deb_and_jain():
    for objectives, count in (3, 91), (5, 210), (8, 156), (10, 275), (15, 135):
        assert directions(objectives, count).shape == (count, objectives)
    assert len(directions(3, 90)) == 78
    assert len(directions(8, 127)) == 120
    np.testing.assert_allclose(directions(8, 156)[120:], lattice(8, 2) / 2 + 1 / 16)
    np.testing.assert_array_equal(directions(3, 1)[::-1], np.eye(3))


@pytest.mark.parametrize(("number", "dim"), [(1, 30), (2, 30), (3, 30), (4, 10), (6, 10)])
def test_zdt(number, dim):
    problem = zdt(number)
    assert problem.bounds.lower.tolist() == [0] + [-5 * (number == 4)] * (dim - 1)
    assert problem.bounds.upper.tolist() == [1] + [5 if number == 4 else 1] * (dim - 1)
    points = np.random.default_rng(0).uniform(problem.bounds.lower, problem.bounds.upper, (9, dim))
    np.testing.assert_allclose(evaluate(problem, points), [plain_zdt(number, x) for x in points])

    front, curve = problem.minimum, np.zeros((dim, 2000))
    curve[0] = np.linspace(0, 1, 2000) ** (1 if number == 6 else 2)
    curve = np.transpose(plain_zdt(number, curve))
    assert len(np.unique(front, axis=0)) == 500
    assert not dominated(front, front).any()
    assert not dominated(front, curve, 1e-6).any()
    assert farthest(front, curve) < 0.02
    assert farthest(curve[curve[:, 1] == np.minimum.accumulate(curve[:, 1])], front) < 0.005


@pytest.mark.parametrize("number", range(1, 8))
def test_dtlz(number):
    for m in 2, 5:
        dim = m - 1 + [5, 10, 10, 10, 10, 10, 20][number - 1]
        points = np.random.default_rng(0).random((9, dim)) ** (0.02 if number == 4 else 1)
        expected = [plain_dtlz(number, m, x) for x in points]
        np.testing.assert_allclose(evaluate(dtlz(number, m), points), expected)
    assert (dtlz(number, 4).minimum is None) == (number in (5, 6))

    problem, side = dtlz(number, dim=3), np.linspace(0, 1, 41) ** (0.01 if number == 4 else 1)
    best = np.array(list(itertools.product(side, side, [0.5 * (number < 6)])))
    surface, front = evaluate(problem, best), problem.minimum
    assert 900 < len(front) <= 1000
    assert not dominated(front, front).any()
    assert not dominated(front, surface, 1e-9).any()
    if number == 7:
        np.testing.assert_allclose(front, [plain_dtlz(7, 3, np.r_[f[:2], 0]) for f in front])
        np.testing.assert_allclose(front.max(0), [0.859401, 0.859401, 6], atol=1e-6)
    else:
        size = 2 * front.sum(1) if number == 1 else np.linalg.norm(front, axis=1)
        np.testing.assert_allclose(size, 1)
        assert farthest(front, surface) < 0.03
    # With 43 divisions, no point of the sphere is further from the lattice than √2 / 43.
    gap = farthest(surface[~dominated(surface, surface)], front)
    assert gap < (0.1 if number == 7 else 2**0.5 / 43)


@pytest.mark.parametrize("code", MEANS)
def test_designs_agree_with_their_authors_in_both_precisions(code):
    problem = design(code)
    assert len(problem.objectives) == int(code[2])
    points = np.concatenate([spread(problem), corners(problem)])
    for dtype, tolerance in (np.float64, 1e-9), (np.float32, 1e-4):
        values = evaluate(problem, points.astype(dtype))
        assert values.dtype == dtype
        assert not np.isnan(values).any()
        np.testing.assert_allclose(values[:200].mean(0, float), MEANS[code], rtol=tolerance)


def test_published_optima_of_the_forms_with_one_objective():
    vessel = {"shell": 13, "head": 7, "radius": 42.098445, "length": 176.636604}
    np.testing.assert_allclose(design("RE23")(vessel), [6059.714, 0], atol=1e-3)
    gears = {"driver_1": 16, "driver_2": 19, "driven_1": 43, "driven_2": 49}
    np.testing.assert_allclose(design("RE36")(gears), [7.89473684e-5, 49, 0])


def test_the_reference_lies_a_tenth_beyond_the_front():
    problem = design("RE21")
    ends = evaluate(problem, np.array([[1, 2**0.5, 2**0.5, 1], [3, 3, 2**0.5, 3]]))
    np.testing.assert_allclose(problem.reference, ends.max(0) + 0.1 * np.ptp(ends, axis=0))


def test_designs_where_the_published_formulas_divide_by_zero():
    np.testing.assert_allclose(design("RE22")({"bars": 0, "width": 0, "depth": 0}), [5.88, np.inf])
    brake = {"inner": 80, "outer": 80, "force": 1000, "surfaces": 20}
    np.testing.assert_allclose(design("RE33")(brake), [0, 9.82e6 / (20_000 * 120), np.inf])


def test_problems_can_be_pickled_and_keep_float32():
    for problem in zdt(3, 4), dtlz(5, dim=4):
        assert pickle.loads(pickle.dumps(problem))(np.ones(4, np.float32)).dtype == np.float32
    cover = pickle.loads(pickle.dumps(design("RE24")))
    np.testing.assert_array_equal(cover({"flange": 4.0, "height": 50.0}), [6004, 0])


def test_study_files_find_them(tmp_path):
    assert parts.problem("a", {"name": "design", "code": "RE25"}, 5, None, tmp_path).name == "RE25"
    problem = parts.problem("dtlz", {"number": 2, "objectives": 4}, 5, None, tmp_path)
    assert problem([0.5] * 5).shape == (4,)


def test_moved_points_are_reflected_into_the_bounds():
    np.testing.assert_allclose(shifted(zdt(1, 2), [-0.2, 0.3])([0.9, 0.1]), zdt(1, 2)([0.9, 0.2]))
    half_open = er.Problem(lambda x: x, [(0, None), (None, None)], np.ones(2), objectives=2)
    np.testing.assert_array_equal(shifted(half_open, 3)([1, 1]), [2, -2])
    assert np.isfinite(rotated(half_open)([1, 1])).all()
    problem, middle = zdt(1, 5), np.full(5, 0.5)
    np.testing.assert_allclose(rotated(problem)(middle), problem(middle))
    moved = shifted(rotated(problem))
    values = evaluate(moved, np.random.default_rng(0).random((500, 5)))
    assert np.all(values[:, 1] >= 1 - np.sqrt(values[:, 0]))
    np.testing.assert_array_equal(moved.minimum, problem.minimum)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zdt(5), "number must be 1, 2, 3, 4 or 6"),
        (lambda: zdt(1, 1), "dim must be .* at least 2"),
        (lambda: zdt(1)([0, 1]), r"zdt1 takes one point of shape \(30,\)"),
        (lambda: dtlz(8), "number must be from 1 to 7"),
        (lambda: dtlz(2, 1), "objectives must be .* at least 2"),
        (lambda: dtlz(2, 5, 4), "dim must be .* at least 5"),
        (lambda: design("re21"), "Unknown code 're21'. Did you mean 'RE21'"),
        (lambda: design("RE24")([1, 1]), "RE24 takes a dict .* flange, height"),
        (lambda: design("RE24")({"flange": np.ones(2), "height": math.pi}), "jax.vmap"),
        (lambda: noisy(zdt(1), 0.1), "problem must have one objective"),
        (lambda: noisy(zdt(1), 0.1, "input"), "problem must have one objective"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
