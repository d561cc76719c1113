"""The README, the pages, the examples and the notebooks, run as they are."""

import re
import runpy
from pathlib import Path

import chex
import nbclient
import nbformat
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust import strategies
from evojax_robust.core.strategy import status
from evojax_robust.engine.device import records
from evojax_robust.studies import reader

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# The notebooks spend longer compiling than running, so XLA optimises them less.
LESS_EFFORT = """
from evojax_robust.engine.device import compilation
jitted = compilation.jitted
compilation.jitted = lambda *given: jitted(*given[:-1], min(given[-1], compilation.Effort.SOME))
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_a_title_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# ")
    for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
    for script in re.findall(r"(?:python |`(?=examples/|notebooks/))(\S+/[\w./-]+)", text):
        assert (ROOT / script).exists()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: evojax_robust\.(\w+)$", text, re.MULTILINE)) == set(er.__all__)


@pytest.mark.parametrize("name", strategies.__all__)
def test_a_strategy_names_a_source_that_is_among_the_references(name):
    listed = re.findall(
        r"^- \*\*(.+?)\.\*\*", (ROOT / "docs/references.md").read_text("utf-8"), re.M
    )
    said = " ".join(re.sub(r"[()]|'s", "", getattr(er, name).__doc__).split())
    assert any(key in said for key in listed)


def test_the_study_in_the_docs_is_valid(tmp_path):
    (text,) = blocks(ROOT / "docs/studies.md", "toml")
    (tmp_path / "study.toml").write_text(text)
    assert reader.read(str(tmp_path / "study.toml")).baseline == "RES"


def first_column(page, heading):
    """The names in backticks in the first column of the tables under a heading."""
    section = (
        (ROOT / "docs" / page).read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    )
    return set(re.findall(r"`(.+?)`", " ".join(re.findall(r"^\| (.+?) \|", section, re.M))))


def test_the_tables_name_every_shipped_study_status_and_record():
    assert first_column("studies.md", "Shipped studies") == set(reader.shipped())
    assert first_column("optimising.md", "Stopping") == set(status.NAMES)
    assert first_column("sweeps.md", "Recording") == set(records.RECORDS) - set(records.ALWAYS)


@pytest.mark.docs
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.usefixtures("quick_engine")
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    assert "er" in namespace


@pytest.mark.docs
@pytest.mark.parametrize("name", [path.name for path in sorted(ROOT.glob("notebooks/*.ipynb"))])
def test_a_notebook_runs_and_draws(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(LESS_EFFORT))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 3
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.docs
def test_cartpole_is_solved_in_few_lines():
    script = EXAMPLES / "cartpole.py"
    assert len(script.read_text().splitlines()) < 30
    returns = runpy.run_path(str(script))["returns"]
    assert set(returns) == {"RES", "SNES", "OpenES"}
    assert min(returns.values()) >= 475


@pytest.mark.docs
def test_a_users_own_loop_survives_orbax():
    names = runpy.run_path(str(EXAMPLES / "own_loop.py"))
    chex.assert_trees_all_equal(names["final"], names["train"](names["states"]))
    assert names["losses"].max() < 1e-2 * names["loss"](names["model"])
    assert len(np.unique(names["losses"])) == 4


@pytest.mark.docs
def test_a_wide_network_learns_the_digits():
    assert runpy.run_path(str(EXAMPLES / "digits.py"))["accuracy"] > 0.85
