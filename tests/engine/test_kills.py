"""A checkpointed `minimize`, killed again and again, with every strategy."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.strategies.test_conformance import EXPORTED

# Each life is a fork made before JAX has started; the compilation cache spares all but the first.
LIVES = """
import os, random, signal, sys, threading, traceback
import numpy as np
import evojax_robust as er
from evojax_robust.engine import loop
from evojax_robust.engine.storage import store
from tests.strategies.test_conformance import STRATEGIES

loop.CHUNK_GENERATIONS = 1
store._FIRST_INTERVAL = store._LAST_INTERVAL = 0
name, folder = sys.argv[1:]

def minimize(**options):
    problem = er.problems.rosenbrock(8)
    return er.minimize(problem, strategy=STRATEGIES[name], generations=60, **options)

def killed(delay):
    keep = store.Store.keep
    def keep_and_light_the_fuse(*arguments, **options):
        keep(*arguments, **options)
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
    store.Store.keep = keep_and_light_the_fuse
    minimize(checkpoint=folder)
    signal.pause()

def compared():
    assert os.listdir(f"{folder}/running") or len(os.listdir(f"{folder}/pieces")) > 1
    results = minimize(checkpoint=folder), minimize()
    np.testing.assert_equal(*(vars(r) | {"population": vars(r.population)} for r in results))

def life(action, *arguments):
    if child := os.fork():
        return os.waitpid(child, 0)[1]
    try:
        action(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)

generator = random.Random(0)
for _ in range(2):
    assert life(killed, generator.uniform(0, 0.03)) == signal.SIGKILL
assert life(compared) == 0
"""


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("name", EXPORTED)
def test_a_killed_run_goes_on_bit_for_bit(name, tmp_path):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = sys.executable, "-c", LIVES, name, tmp_path / "run"
    subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parents[2], timeout=300)
