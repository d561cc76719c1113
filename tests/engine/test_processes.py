"""Real processes: killed, interrupted, on several devices, and joined on loopback."""

import os
import random
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray as xr

import evojax_robust as er

pytestmark = pytest.mark.slow

STUDY = """
dim = 3
trials = 7
generations = 600
thin = 10
record = { step_size = "all", survivors = [3, 500] }
problems = ["rastrigin"]
strategies.OnePlusOne = {}
grid.min_step = [1e-2, 1e-3]
"""

# Small chunks, each of them saved, so that most moments are in the middle of some write.
PRELUDE = """
import sys, time
from evojax_robust.engine.host import driver
from evojax_robust.engine.spec import tiling
from evojax_robust.engine.storage import store
tiling.table_rows = lambda *_: 3
store._FIRST_INTERVAL = store._LAST_INTERVAL = 0
from evojax_robust.cli import app
"""
COMMAND = PRELUDE + "app()"

# One import serves every life: each is a fork made before JAX has started.
LIVES = (
    PRELUDE
    + """
import os, h5netcdf, xarray
while sys.stdin.readline():
    if not (child := os.fork()):
        keep, first = store.Store.keep, [f"running {os.getpid()}\\n".encode()]
        def announced(*arguments, **options):
            keep(*arguments, **options)
            message, first[0] = first[0], b""
            os.write(1, message)
        store.Store.keep = announced
        app(standalone_mode=False)
        os._exit(0)
    os.write(1, f"ended {os.waitpid(child, 0)[1]}\\n".encode())
"""
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def start(folder):
    children = []

    def start(out, *arguments, code=COMMAND, **variables):
        environment = os.environ | variables | {"JAX_PLATFORMS": "cpu"}
        environment |= {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
        environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = sys.executable, "-c", code, "run", "study.toml", "--out", out, *arguments
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        children.append(subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        with child:
            pass


def finish(*children, code=0):
    outputs = [child.communicate(timeout=240)[0] for child in children]
    assert [child.returncode for child in children] == [code] * len(children), outputs
    return outputs


@pytest.fixture(scope="module")
def expected(folder, start):
    finish(start("whole"))
    return er.load(folder / "whole")


def wait_for_state(folder, *children):
    while not list(folder.glob("running/*.npz")):
        assert all(child.poll() is None for child in children)
        time.sleep(0.005)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_twenty_kills_lose_nothing(folder, start, expected):
    parent, generator, saved = start("killed", code=LIVES), random.Random(0), set()

    def read(word):
        lines = (line.split() for line in parent.stdout)
        return next(int(w[1]) for w in lines if w[:1] == [word])

    for _ in range(20):
        print(file=parent.stdin, flush=True)
        child = read("running")
        time.sleep(generator.uniform(0, 0.08))
        os.kill(child, signal.SIGKILL)
        assert read("ended") == signal.SIGKILL
        saved.add(b"".join(path.read_bytes() for path in (folder / "killed").rglob("*.npz")))
    assert len(saved) > 10
    print(file=parent.stdin, flush=True)
    finish(parent)
    xr.testing.assert_identical(er.load(folder / "killed"), expected)


def test_sigterm_saves_and_four_devices_go_on(folder, start, expected):
    child = start("stopped")
    wait_for_state(folder / "stopped", child)
    child.terminate()
    assert "the same command goes on" in finish(child, code=143)[0]
    watch = """
import atexit
used, run = set(), driver.Tile._run
def watched(tile, *args):
    used.update(device.id for device in tile._trials.status.devices())
    return run(tile, *args)
driver.Tile._run = watched
atexit.register(lambda: print("devices", sorted(used)))
app()"""
    (output,) = finish(start("stopped", code=PRELUDE + watch, JAX_NUM_CPU_DEVICES="4"))
    assert "devices [0, 1, 2, 3]" in output
    xr.testing.assert_identical(er.load(folder / "stopped"), expected)


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def test_two_processes_complete_the_sweep_after_one_is_killed(folder, start, expected):
    def pair():
        options = "--coordinator", loopback(), "--processes", "2", "--process-id"
        return [start("joined", *options, rank) for rank in "01"]

    first, second = pair()
    wait_for_state(folder / "joined", first, second)
    second.kill()
    first.kill()  # as a scheduler does, and as JAX would when the heartbeat fails
    finish(first, second, code=-signal.SIGKILL)
    outputs = finish(*pair())
    assert ["median" in output for output in outputs] == [True, False]
    xr.testing.assert_identical(er.load(folder / "joined"), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_no_room_for_the_results_file(folder, start, expected):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
    (output,) = finish(start("full", code=limit + COMMAND), code=2)
    assert "no room to write full/results.nc" in output
    assert "Traceback" not in output
    xr.testing.assert_identical(er.load(folder / "full"), expected)
