import jax
import numpy as np
import pytest

from evojax_robust.diagnostics import convergence_point
from evojax_robust.diagnostics.convergence import WEIGHTINGS

pytestmark = pytest.mark.usefixtures("x64")
estimate = jax.jit(convergence_point, static_argnums=4)


def equation_8(a, c, w):
    units = (c - a) / np.linalg.norm(c - a, axis=1, keepdims=True)
    across = [wi * (np.eye(len(b)) - np.outer(b, b)) for wi, b in zip(w, units, strict=True)]
    return np.linalg.solve(sum(across), sum(m @ ai for m, ai in zip(across, a, strict=True)))


def printed_weights(a, c, fa, fc):
    towards = equation_8(a, c, np.ones(len(a))) - a
    norms = np.linalg.norm(c - a, axis=1) * np.linalg.norm(towards, axis=1)
    raw = fa - fc, np.sum((c - a) * towards, axis=1) / norms + 1, fa.max() - fa
    three = np.array([w / w.sum() for w in raw])
    pairs = [min([(x, y), (x, z), (y, z)], key=lambda p: abs(p[0] - p[1])) for x, y, z in three.T]
    weights = np.ones(len(a)), *three, three.mean(axis=0), np.mean(pairs, axis=1)
    return dict(zip(WEIGHTINGS, weights, strict=True))


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("shape", [(12, 3), (4, 9)])
def test_weightings_agree_with_the_paper(weighting, shape):
    rng = np.random.default_rng(0)
    a, c, fa = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=shape[0])
    fc = fa - rng.random(shape[0])
    expected = equation_8(a, c, printed_weights(a, c, fa, fc)[weighting])
    for pairs in (a, c, fa, fc), (c, a, fc, fa):  # a vector runs from the worse point to the better
        np.testing.assert_allclose(estimate(*pairs, weighting).point, expected, rtol=1e-10)

    # Lines that meet give their meeting point, at any scale, and useless pairs are ignored.
    point = rng.normal(size=shape[1])
    c = a + rng.uniform(0.1, 0.9, (shape[0], 1)) * (point - a)
    if len(a) > 4:
        c[0], c[1], fc[1] = a[0], 99, np.nan
    for scale in (1, 1e-200, 1e200):
        found = estimate(a * scale, c * scale, fa * scale, fc * scale, weighting)
        assert found.determined
        np.testing.assert_allclose(np.asarray(found.point) / scale, point, rtol=1e-10)


@pytest.mark.parametrize("weighting", ["uniform", "closest_two"])
@pytest.mark.parametrize(
    "steps", [[0, 0, 0], [1, 0, 0], [1, 2, -3]], ids=["none", "one", "parallel"]
)
def test_degenerate_vectors_give_a_finite_point_and_a_flag(weighting, steps):
    a = np.array([[0.0, 0], [1, 5], [2, -1]])
    found = estimate(a, a + np.outer(steps, [0.3, 0.7]), np.ones(3), np.zeros(3), weighting)
    assert not found.determined
    assert np.all((found.point >= a.min(axis=0)) & (found.point <= a.max(axis=0)))


def test_errors():
    with pytest.raises(ValueError, match="needs parent_fitness and child_fitness"):
        convergence_point(np.eye(2), -np.eye(2), weighting="gain")
    with pytest.raises(ValueError, match="children must have the shape of parents"):
        convergence_point(np.eye(2), np.eye(3))
