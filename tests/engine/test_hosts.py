"""Two processes with two devices each, joined on loopback, against one process with one."""

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import os, signal, socket, sys
import jax, h5netcdf, pytest, xarray as xr
import evojax_robust as er
from evojax_robust.engine.host import driver
from evojax_robust.engine.host import processes
from tests.forks import fork, life

os.chdir(sys.argv[1])
with socket.socket() as probe:
    probe.bind(("127.0.0.1", 0))
    address = f"127.0.0.1:{probe.getsockname()[1]}"

def sweep(**options):
    options |= {"grid": {"min_step": [0, 1]}, "trials": 5, "generations": 30}
    return er.sweep(er.OnePlusOne(), er.problems.sphere(2), **options)

def fits():
    options = {"x0": er.Each([0.0, 1, 2, 3, 4]), "args": er.Each([5.0, 6, 7, 8, 9]), "trials": 2}
    return er.sweep(er.OnePlusOne(), lambda x, c: (x - c) ** 2, generations=30, **options)

def joined(rank):
    signal.alarm(200)  # or it would wait for days for a partner that has failed
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    processes._PART = 1000  # results travel in several parts
    devices, finish = [], driver.Tile._results
    def watched(tile, slots, final):
        devices.extend([*tile._trials.status.devices()] * len(slots))
        return finish(tile, slots, final)
    driver.Tile._results = watched
    sweep().to_netcdf(f"memory{rank}.nc", engine="h5netcdf")
    sweep(store="store").to_netcdf(f"stored{rank}.nc", engine="h5netcdf")
    fits().to_netcdf(f"items{rank}.nc", engine="h5netcdf")
    assert len(devices) == 3 * 5, "each process runs half of the trials"
    assert set(devices) == set(jax.local_devices())
    with pytest.raises(ValueError, match="holds a different run"):
        sweep(store="store", seed=1)
    with pytest.raises(ValueError, match="callback cannot follow"):
        sweep(callback=print)
    jax.distributed.shutdown()

def compared():
    expected = sweep()
    for name in "memory0.nc", "memory1.nc", "stored0.nc", "stored1.nc", "store":
        xr.testing.assert_equal(er.load(name), expected)
    for name in "items0.nc", "items1.nc":
        xr.testing.assert_equal(er.load(name), fits())

running = {fork(joined, rank) for rank in (0, 1)}
while running:
    child, status = os.wait()
    running.remove(child)
    for other in running if status else ():
        os.kill(other, signal.SIGKILL)
    assert status == 0
assert life(compared) == 0
"""


def test_trials_are_shared_out_and_every_process_gets_the_same_bits(run_script, tmp_path):
    run_script(SCRIPT, tmp_path)
