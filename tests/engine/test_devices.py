"""Two simulated devices, with the user's arrays on the second or shared between both."""

import pytest

SCRIPT = """
import tempfile
import jax, jax.numpy as jnp, numpy as np, evojax_robust as er
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from evojax_robust.engine.device import compilation, hardware
from evojax_robust.engine.host.tile import Tile

jitted = compilation.jitted
compilation.jitted = lambda *options: jitted(*options[:4], compilation.Effort.NONE)
used, note = set(), Tile._note
def spy(tile, progress):
    if isinstance(progress.generation, jax.Array):
        used.update(progress.generation.devices())
    note(tile, progress)
Tile._note = spy

first, second = jax.devices()
OPTIONS = dict(bounds=[(-5, 5)] * 2, strategy=er.OnePlusOne(), generations=400, dtype="float32")
SMALL, LARGE = np.full(4, 2, np.float32), np.full(1 << 18, 2, np.float32)

def distance(x, data):
    return jnp.sum((x - data[:4].mean()) ** 2)

def solves(objective=distance, *x0, on=None, **options):
    used.clear()
    result = er.minimize(objective, *x0, **OPTIONS | options)
    np.testing.assert_allclose(result.x["w"] if x0 else result.x, 2, atol=1e-3)
    assert on is None or used == on, used

def split(array, kind):
    mesh = jax.make_mesh((2,), ("i",), (kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("i")))
"""

ON_THE_SECOND = """
data = jax.device_put(SMALL, second)
solves(args=(data,), on={second})
solves(args=(data,), trials=4, on={first, second})
solves(args=(data,), shard_population=True)
solves(lambda x: distance(x, data))
with tempfile.TemporaryDirectory() as folder:
    options = dict(OPTIONS, args=(data,), checkpoint=folder)
    er.minimize(distance, callback=lambda result: result.generations > 4, **options)
    solves(**options)
with jax.default_device(second):
    solves(args=(jax.device_put(SMALL, first),), trials=4, on={second})
"""

EVERYWHERE = """
large = jax.device_put(LARGE, second)
solves(lambda x: distance(x, large), on={second})
solves(jax.jit(lambda x: distance(x, large)))
solves(lambda x, a, b: distance(x, a) + distance(x, b), args=(large, jax.device_put(SMALL, first)))
x0 = jax.device_put({"w": jnp.zeros(2), "n": jnp.arange(4), "key": jax.random.key(0)}, second)
solves(lambda x: distance(x["w"], 2 + 0 * x["n"]), x0, bounds=None, trials=2, seed=x0["key"])
limit = er.Constrained(er.OnePlusOne(), lambda x, data: x[0] - 2 * data[0])
solves(args=(jax.device_put(SMALL, second),), strategy=limit, trials=2)

def whole(x, data):
    return jnp.sum((x - jax.nn.relu(data).mean()) ** 2) + 0 * jnp.sum(x[0] * data)

for kind in AxisType.Auto, AxisType.Explicit:
    data = split(LARGE if kind == AxisType.Auto else SMALL, kind)
    solves(whole, args=(data,))
    solves(lambda x: whole(x, data), trials=2)
    with jax.set_mesh(data.sharding.mesh):
        solves(whole, args=(data,), trials=2)
        meshes = set()
        def plain(x):
            meshes.add(jax.sharding.get_abstract_mesh().axis_names)
            return np.sum((x - 2) ** 2)
        solves(plain, jit=False)
        assert meshes == {("i",)}, "a plain objective runs within the user's mesh"

with jax.default_device(second):
    solves(lambda x: np.sum((x - 2) ** 2), jit=False)
hardware.is_accelerator = lambda: True
solves(args=(large,), trials=4, on={first, second})
with jax.default_device(second):
    solves(args=(SMALL,), trials=4, on={second})
"""


@pytest.mark.slow
def test_the_main_paths_with_data_on_the_second_device(run_script):
    run_script(SCRIPT + ON_THE_SECOND, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
def test_large_sharded_and_mixed_arrays_and_meshes(run_script):
    run_script(SCRIPT + EVERYWHERE, JAX_NUM_CPU_DEVICES="2")
