"""A checkpointed `minimize` killed with SIGKILL goes on to the result of an unbroken run."""

import pytest

pytestmark = pytest.mark.slow

# Each life is a fork made before JAX has started; the compilation cache spares all but the first.
LIVES = """
import os, pathlib, signal, sys
import jax, numpy as np
import evojax_robust as er
from tests.forks import life

folder = pathlib.Path(sys.argv[1], "run")
jax.config.update("jax_compilation_cache_dir", str(folder.with_name("cache")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

def minimize(**options):
    return er.minimize(er.problems.rosenbrock(8), strategy=strategy, generations=60, **options)

def assert_as_if_unbroken(resumed):
    results = resumed, minimize()
    np.testing.assert_equal(*(vars(r) | {"population": vars(r.population)} for r in results))
"""

AFTER_A_SAVE = """
import time

strategy = er.CMAES()

def saved():
    return [path.read_bytes() for path in folder.glob("running/*.npz")]

def killed():
    before = saved()
    def dawdle_until_saved(_):
        if saved() != before:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.25)
    minimize(checkpoint=folder, callback=dawdle_until_saved)

def compared():
    seen = []
    resumed = minimize(checkpoint=folder, callback=lambda result: seen.append(result.generations))
    assert seen[0] > 2, "it started again"
    assert_as_if_unbroken(resumed)

assert [life(killed), life(killed), life(compared)] == [signal.SIGKILL, signal.SIGKILL, 0]
"""

AT_ANY_MOMENT = """
import random, threading
from evojax_robust.engine.spec import tiling
from evojax_robust.engine.storage import store
from tests.strategies.test_conformance import STRATEGIES

strategy = STRATEGIES[sys.argv[2]]
tiling.table_rows = lambda _, width: width
store._FIRST_INTERVAL = store._LAST_INTERVAL = 0

def killed(delay):
    keep = store.Store.keep
    def keep_and_light_the_fuse(*arguments, **options):
        keep(*arguments, **options)
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
    store.Store.keep = keep_and_light_the_fuse
    minimize(checkpoint=folder)
    signal.pause()

def compared():
    assert os.listdir(folder / "running") or len(os.listdir(folder / "pieces")) > 1
    assert_as_if_unbroken(minimize(checkpoint=folder))

generator = random.Random(0)
for _ in range(2):
    assert life(killed, generator.uniform(0, 0.03)) == signal.SIGKILL
assert life(compared) == 0
"""


def test_a_run_saves_as_it_goes_and_outlives_two_kills(run_script, tmp_path):
    run_script(LIVES + AFTER_A_SAVE, tmp_path)


# That every strategy goes on from a save is tested with its conformance.
@pytest.mark.parametrize("name", ["CMAES", "JADE"])
def test_a_run_outlives_kills_in_the_middle_of_saving(name, run_script, tmp_path):
    run_script(LIVES + AT_ANY_MOMENT, tmp_path, name)
