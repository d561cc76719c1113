import jax
import numpy as np
import pytest

from evojax_robust.core.numerics.kernels import outer_sum


@pytest.mark.parametrize("weighted", [0, 1, 64, 65, 256, 257, 300])
@pytest.mark.parametrize("rows", [10, 50, 300])
def test_outer_sum_counts_each_row_once(rows, weighted, x64):
    generator = np.random.default_rng(0)
    z, weights = generator.normal(size=(rows, 3)), generator.normal(size=rows)
    weights[weighted:] = 0
    expected = np.einsum("k,ki,kj->ij", weights, z, z)
    np.testing.assert_allclose(jax.jit(outer_sum)(z, weights), expected, atol=1e-12)
