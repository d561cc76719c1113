"""The command keeps its compiled code for the next process."""

import os
import re
import time
import zlib

import pytest

from evojax_robust.cli import cache

SCRIPT = """
import os, sys
import h5netcdf, matplotlib.figure, xarray
from evojax_robust.cli import main
from tests.forks import life

os.chdir(sys.argv[1])
sys.argv[1:] = "run", "study.toml", "--overwrite"
for _ in range(2):
    assert life(main) == 0
    os.write(2, b"END OF RUN")
"""
STUDY = 'dim = 2\ngenerations = 5\nstrategies = ["OnePlusOne"]\nproblems = ["step"]'


@pytest.mark.slow
def test_a_second_run_of_the_command_compiles_nothing(run_script, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    variables = {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
    first, second, _ = run_script(SCRIPT, tmp_path, **variables).split("END OF RUN")
    assert "CACHE MISS for 'jit_advance'" in first
    # The probe of an option that this XLA refuses never compiles, so it is never in the cache.
    assert not re.search("PERSISTENT COMPILATION CACHE MISS for '(?!jit_option_probe)", second)


def test_the_cache_drops_damaged_and_old_entries_and_reads_each_only_once(tmp_path, monkeypatch):
    whole = zlib.compress(os.urandom(1000))
    for age, name in enumerate(["new", "cut", "empty", "older", "oldest"], 1):
        (entry := tmp_path / f"{name}-cache").write_bytes(
            {"cut": whole[:100], "empty": b""}.get(name, whole)
        )
        os.utime(entry, (time.time() - 100 * age,) * 2)
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * len(whole))
    cache.tidy(tmp_path)
    kept = {"new-cache", "new-atime", "older-cache", "older-atime"}
    assert {path.name for path in tmp_path.glob("*-*")} == kept
    monkeypatch.setattr(cache, "_is_whole", lambda _: False)
    cache.tidy(tmp_path)
    assert {path.name for path in tmp_path.glob("*-*")} == kept


@pytest.mark.slow
def test_a_write_does_not_walk_through_the_other_entries(run_script, tmp_path):
    code = """
import jax, pathlib
from evojax_robust.cli import cache
cache.enable()
folder = pathlib.Path(jax.config.jax_compilation_cache_dir)
(folder / "stray-cache").touch()  # JAX's own limit would stumble over it, at every write
jax.jit(lambda x: x + 1)(1.0)
assert list(folder.glob("*lambda*-cache"))
"""
    run_script(code, XDG_CACHE_HOME=str(tmp_path))
