from pathlib import Path

import matplotlib.image
import pytest
from typer.testing import CliRunner

import evojax_robust as er
from evojax_robust.cli import app

STUDY = """
dim = 2
trials = 3
generations = 30
strategies = ["OnePlusOne"]
problems = ["sphere"]
grid = { min_step = [1.0, 0.0] }
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.toml").write_text(STUDY)


def run(*arguments):
    return CliRunner().invoke(app, ["run", *arguments], catch_exceptions=False)


def test_run_prints_a_table_and_writes_results_and_a_plot():
    result = run("mine.toml")
    assert result.exit_code == 0
    data = er.load("results/mine")
    header, *rows = (line.split() for line in result.stdout.splitlines()[:3])
    medians = [float(row[header.index("median")]) for row in rows]
    assert medians == pytest.approx(data["fun"].median("trial").values.ravel(), rel=5e-3)
    assert data.attrs["study"] == Path("mine.toml").read_bytes().decode()
    assert matplotlib.image.imread("results/mine/convergence.png").std() > 0


def test_other_results_are_not_overwritten_unasked():
    assert run("mine.toml").exit_code == run("mine.toml").exit_code == 0
    Path("mine.toml").write_text(STUDY.replace("trials = 3", "trials = 4"))
    refused = run("mine.toml")
    assert (refused.exit_code, er.load("results/mine").sizes["trial"]) == (2, 3)
    assert "--overwrite" in refused.stderr
    assert run("mine.toml", "--overwrite").exit_code == 0
    assert er.load("results/mine").sizes["trial"] == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["dmo"], "Did you mean 'demo'"), (["mine.toml", "--out", "mine.toml"], "Cannot write to")],
)
def test_errors(arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_baseline_adds_a_comparison_and_a_record_adds_a_plot():
    study = STUDY.replace(
        'strategies = ["OnePlusOne"]', 'baseline = "slow"\nrecord = ["step_size"]'
    )
    study = study.replace("trials = 3", "trials = 8").replace("[1.0, 0.0]", "[0.0]")
    study += 'strategies = { OnePlusOne = {}, slow = { name = "OnePlusOne", max_step = 1e-3 } }'
    Path("mine.toml").write_text(study)
    assert "1/0/0" in run("mine.toml").stdout
    written = {file.name for file in Path("results/mine").iterdir()}
    assert {"comparison.md", "comparison.tex", "comparison.csv", "step_size.png"} < written
    assert "better" in Path("results/mine/comparison.csv").read_text()
