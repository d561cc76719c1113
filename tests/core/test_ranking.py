import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evojax_robust.core.numerics import ranking

rank = jax.jit(lambda fitness: ranking.order(ranking.to_cost(fitness)))
LARGEST = np.finfo(float).max


@pytest.mark.parametrize(
    "ascending",
    [
        [1000 + 1e-9, 1000 + 2e-9, 1000 + 3e-9, 1001],
        [0, 1e-200, 1e-199, 1e200],
        [-1e300, 1.0, np.nextafter(1, 2), np.nextafter(np.nextafter(1, 2), 2)],
        [-np.inf, -LARGEST, -1, 0],
        [1, LARGEST, np.inf, np.nan],
    ],
)
@pytest.mark.parametrize("copies", [1, 8, 10])  # few are counted, and many sorted
def test_order_is_exact(x64, ascending, copies):
    expected = np.arange(4 * copies).reshape(4, copies)[::-1].ravel()
    np.testing.assert_array_equal(rank(np.repeat(ascending[::-1], copies).astype(float)), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(data=st.data())
def test_order_is_numpys_stable_argsort(dtype, data):
    size = data.draw(st.sampled_from([14, 33]))
    width = 8 * np.dtype(dtype).itemsize
    crowded = st.integers(0, 40).map(lambda k: 1 + k * np.finfo(dtype).eps)
    anything = st.floats(-(2.0**100), 2.0**100, width=width, allow_subnormal=False)
    values = anything | crowded | st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -0.0])
    fitness = np.array(data.draw(st.lists(values, min_size=size, max_size=size)), dtype)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(rank(fitness), np.argsort(fitness, kind="stable"))


def test_cost_holds_no_nan_and_maps_back():
    fitness = np.array([-np.inf, -2, 0, 3, np.inf, np.nan], np.float32)
    cost = ranking.to_cost(fitness)
    assert np.all(np.diff(cost) > 0)
    np.testing.assert_array_equal(ranking.to_fitness(cost), fitness)
