"""The library's own sine and cosine, against the C library's in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojax_robust.core.numerics import backends, sines

pytestmark = pytest.mark.usefixtures("x64")


def ours(function, x):
    with backends.only("cpu"):
        return jax.device_get(jax.jit(lambda x: sines.vectorised(function, x))(x))


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 1e8), (np.float32, 1e4)])
def test_they_are_right_to_a_few_roundings(name, dtype, reach):
    generator, eps = np.random.default_rng(0), np.finfo(dtype).eps
    sizes = np.r_[np.geomspace(1e-30, reach, 5000), np.pi / 2 * np.arange(3000)]
    x = (sizes * generator.choice([-1, 1], len(sizes))).astype(dtype)
    got, wanted = ours(getattr(jnp, name), x), getattr(np, name)(x.astype(np.longdouble))
    assert got.dtype == dtype
    assert np.abs(got - wanted).max() < 3 * eps
    np.testing.assert_allclose(got[np.abs(x) < 1], wanted[np.abs(x) < 1], rtol=3 * eps)
    odd = ours(getattr(jnp, name), np.array([np.nan, np.inf, 1e18, -1e37], dtype))
    assert np.isnan(odd[:2]).all()
    assert np.abs(np.r_[odd[2:], got]).max() <= 1


def test_they_replace_xlas_inside_jit_and_leave_the_rest_alone():
    def function(x):
        return jax.jit(lambda y: jnp.cos(y) * np.arange(3))(x) + jnp.sin(2.0), jnp.sin(1j * x).imag

    x = np.array([0.5, 1, 2])
    np.testing.assert_allclose(ours(function, x), function(x), rtol=1e-14)
    with backends.only("cpu"):
        text = str(jax.make_jaxpr(lambda x: sines.vectorised(function, x))(x))
    assert (text.count("= sin "), text.count("= cos ")) == (1, 0)
