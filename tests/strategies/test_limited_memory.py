"""`LMCMAES`, against the steps of LM-MA-ES one by one."""

import jax
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.strategies.gaussian.limited_memory import Axes

pytestmark = pytest.mark.usefixtures("quick_engine", "x64")


def test_the_triangular_system_takes_the_steps_in_turn_and_back():
    generator, dim = np.random.default_rng(0), np.float64(7)
    vectors, z = generator.normal(0, 3, (4, 7)), generator.normal(size=(5, 7))
    expected = z
    for j, vector in enumerate(vectors):
        expected = expected + np.outer(expected @ vector, vector) / (2 * dim * 1.5**j)
    axes = Axes(None, vectors)
    np.testing.assert_allclose(axes.stretched(z, dim), expected, rtol=1e-12)
    np.testing.assert_allclose(axes.stretched(expected, dim, is_inverse=True), z, rtol=1e-9)


@pytest.mark.slow
def test_it_follows_a_rotated_valley_among_unlike_scales_and_a_diagonal_does_not():
    axis, scales = np.full(60, 60**-0.5), np.geomspace(1, 10, 60)

    def cigar(x):
        return 1e4 * ((scales * x) @ (scales * x) - 0.9999 * (axis @ (scales * x)) ** 2)

    options = {"x0": 1 / scales, "evaluations": 60_000, "target": 1e-6, "trials": 3}
    assert np.all(er.minimize(cigar, strategy=er.LMCMAES(), **options).status == "target")
    assert np.all(er.minimize(cigar, strategy=er.SepCMAES(), **options).fun > 1e-2)


def test_the_state_of_the_default_is_linear_in_the_dimension():
    def numbers(dim):
        task = er.protocol.Task(
            space=er.DE(4).init(jax.random.key(0), np.ones(dim)).space,
            evaluations=2000 * dim,
            _is_new=True,
        )
        state = jax.eval_shape(er.Auto(30).configure(task).init, jax.random.key(0), np.ones(dim))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert 1.9 < numbers(6000) / numbers(3000) < 2.1
