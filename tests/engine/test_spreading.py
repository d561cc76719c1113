import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")


@pytest.mark.parametrize(("batch_size", "width"), [(1, 1), (4, 4), (10, 6), (99, 11)])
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


@pytest.mark.long
def test_a_population_on_several_devices_gives_the_same_result():
    code = """
import jax, numpy as np, evojax_robust as er
from evojax_robust.core.kernels import high_product
a, b = np.random.default_rng(0).integers(2**32, size=(2, 9999), dtype=np.uint32)
assert np.all(high_product(a, b) == a.astype(np.uint64) * b >> np.uint64(32))
places = set()
def objective(x, key):
    if sharded:
        jax.debug.callback(lambda i: places.add(int(i)), jax.lax.axis_index("population"))
    return (x["w"] ** 2).sum() + x["n"] * jax.random.uniform(key), x["w"][0] > 0
x0 = {"w": np.ones(3), "n": np.int32(2)}
options = {"strategy": er.DE(10), "generations": 20, "trials": 2}
sharded = False
problem = er.Problem(objective, x0=x0, stochastic=True)
alone = er.minimize(problem, **options)
def watched(x, key):
    global sharded
    sharded = bool(jax.sharding.get_abstract_mesh().axis_names)
    return objective(x, key)
problem = er.Problem(watched, x0=x0, stochastic=True)
shared = er.minimize(problem, shard_population=True, batch_size=2, **options)
np.testing.assert_allclose(shared.x["w"], alone.x["w"], rtol=1e-12)
np.testing.assert_allclose(shared.fun, alone.fun, rtol=1e-12)
assert places == {0, 1, 2}, places
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, timeout=200)


def test_bad_arguments():
    with pytest.raises(ValueError, match="batch_size must be a whole number"):
        er.minimize(jnp.sum, [0.0], batch_size=0)
    with pytest.raises(ValueError, match="pass an executor"):
        er.minimize(sum, [0.0], shard_population=True, jit=False)
