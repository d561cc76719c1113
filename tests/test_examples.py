"""The scripts in examples/, run as they are."""

import runpy
from pathlib import Path

import chex
import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_cartpole_is_solved_in_few_lines():
    script = EXAMPLES / "cartpole.py"
    assert len(script.read_text().splitlines()) < 30
    returns = runpy.run_path(str(script))["returns"]
    assert set(returns) == {"RES", "SNES", "OpenES"}
    assert min(returns.values()) >= 475


def test_a_users_own_loop_survives_orbax():
    names = runpy.run_path(str(EXAMPLES / "own_loop.py"))
    chex.assert_trees_all_equal(names["final"], names["train"](names["states"]))
    assert names["losses"].max() < 1e-2 * names["loss"](names["model"])
    assert len(np.unique(names["losses"])) == 4
