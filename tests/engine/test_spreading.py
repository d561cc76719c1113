import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]


@pytest.mark.parametrize(("batch_size", "width"), [(1, 1), (10, 6), (99, 11)])
def test_slices_bound_the_members_evaluated_at_once(batch_size, width):
    widths = set()

    def seen(x):
        widths.add(x.shape[:-1])
        return x.sum(axis=-1)

    def objective(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(seen, shape, x, vmap_method="expand_dims")

    options = {"strategy": er.DE(11), "generations": 2, "record": ["population", "fitness"]}
    result = er.minimize(objective, np.float32([1, 2]), batch_size=batch_size, **options)
    np.testing.assert_array_equal(result.history["fitness"], result.history["population"].sum(-1))
    assert widths == {(width,)}


def test_a_population_on_several_devices_gives_the_same_result(run_script):
    code = """
import jax, numpy as np, evojax_robust as er
from evojax_robust.core.numerics.kernels import high_product
a, b = np.random.default_rng(0).integers(2**32, size=(2, 9999), dtype=np.uint32)
assert np.all(high_product(a, b) == a.astype(np.uint64) * b >> np.uint64(32))
widths = set()
def seen(w):
    widths.add(w.shape[:-1])
    return (w**2).sum(axis=-1)
def objective(x, key):
    shape, w = jax.ShapeDtypeStruct((), np.float32), x["w"].astype(np.float32)
    value = jax.pure_callback(seen, shape, w, vmap_method="expand_dims")
    return value + x["n"] * jax.random.uniform(key), x["w"][0] > 0
problem = er.Problem(objective, x0={"w": np.ones(3), "n": np.int32(2)}, stochastic=True)
options = {"strategy": er.DE(10), "generations": 20, "trials": 2, "batch_size": 5}
alone = er.minimize(problem, **options)
assert (4,) not in widths, widths
shared = er.minimize(problem, shard_population=True, **options)
assert (4,) in widths, "each of three devices takes four of the ten members, padding included"
np.testing.assert_allclose(shared.x["w"], alone.x["w"], rtol=1e-12)
np.testing.assert_allclose(shared.fun, alone.fun, rtol=1e-12)

# With data, and a population that the devices divide, so that XLA would leave the state divided.
options = {"bounds": [(-5, 5)], "args": np.arange(5.0), "strategy": er.DE(12), "generations": 40}
for more in {"shard_population": True}, {"trials": 6}:
    result = er.minimize(lambda x, data: ((x - data) ** 2).sum(), **options, **more)
    np.testing.assert_allclose(result.x, 2, atol=1e-2)
"""
    run_script(code, JAX_NUM_CPU_DEVICES="3")


def test_bad_arguments():
    with pytest.raises(ValueError, match="batch_size must be a whole number"):
        er.minimize(jnp.sum, [0.0], batch_size=0)
    with pytest.raises(ValueError, match="pass an executor"):
        er.minimize(sum, [0.0], shard_population=True, jit=False)
