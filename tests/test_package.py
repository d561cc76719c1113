import re
import subprocess
import sys
from pathlib import Path

import pytest

import evojax_robust as er
from evojax_robust import strategies
from evojax_robust.studies import reader

ROOT = Path(__file__).parents[1]
LONG = "constraints", "neuroevolution", "noise", "robotics"
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.stem in LONG))
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


def test_import_is_light_and_changes_no_configuration():
    code = """
import sys, jax
before = dict(jax.config.values)
import evojax_robust
assert not {"xarray", "matplotlib", "typer", "pandas"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_the_study_in_the_docs_is_valid(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text(), re.DOTALL)
    (tmp_path / "study.toml").write_text(text)
    assert reader.read(str(tmp_path / "study.toml")).baseline == "RES"


def test_every_strategy_is_exported():
    assert set(strategies.__all__) <= set(er.__all__)


@pytest.mark.parametrize("page", PAGES)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, namespace)
    assert "er" in namespace
