import subprocess
import sys
from pathlib import Path

import evojax_robust as er
from evojax_robust import strategies

ROOT = Path(__file__).parents[1]


def test_import_is_light_and_changes_no_configuration():
    code = """
import sys, jax
before = dict(jax.config.values)
import evojax_robust
assert not {"xarray", "matplotlib", "typer", "pandas"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_every_strategy_is_exported():
    assert set(strategies.__all__) <= set(er.__all__)
