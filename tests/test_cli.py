import html.parser
import sys
from pathlib import Path

import jax
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import evojax_robust as er
from evojax_robust.cli import app

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

STUDY = """
dim = 2
trials = 3
generations = 30
strategies = ["OnePlusOne"]
problems = ["sphere"]
grid = { max_step = [1.0, 30.0] }
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.toml").write_text(STUDY)


def command(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def run(*arguments):
    return command("run", *arguments)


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
    assert run("mine.toml", "--set", "trials=4").exit_code == 0
    Path("results/mine/notes.txt").touch()
    Path("mine.toml").write_text(STUDY.replace("trials = 3", "trials = 5\nseed = 1"))
    refused = run("mine.toml")
    assert (refused.exit_code, er.load("results/mine").sizes["trial"]) == (2, 4)
    assert "seed was [0], and is now [1]" in refused.stderr
    assert "--overwrite" in refused.stderr
    assert run("mine.toml", "--overwrite").exit_code == 0
    assert er.load("results/mine").sizes["trial"] == 5
    assert Path("results/mine/notes.txt").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Missing argument"),
        (["mine.toml", "--processes", "0"], "--processes"),
        (["dmo"], "Did you mean 'demo'"),
        (["mine.toml", "--out", "mine.toml"], "Cannot write to"),
    ],
)
def test_errors(arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_the_help_describes_the_options():
    assert "--set KEY=VALUE Change the study" in " ".join(run("--help").stdout.split())


def test_a_baseline_adds_a_comparison_and_a_record_adds_a_plot():
    study = STUDY.replace(
        'strategies = ["OnePlusOne"]', 'baseline = "slow"\nrecord = ["step_size"]'
    )
    study = study.replace("trials = 3", "trials = 8").replace("max_step = [1.0, 30.0]", "")
    study += 'strategies = { OnePlusOne = {}, slow = { name = "OnePlusOne", max_step = 1e-3 } }'
    Path("mine.toml").write_text(study)
    assert "1/0/0" in run("mine.toml").stdout
    written = {file.name for file in Path("results/mine").iterdir()}
    assert {"comparison.md", "comparison.tex", "comparison.csv", "step_size.png"} < written
    assert "better" in Path("results/mine/comparison.csv").read_text()


def test_list_and_a_dry_run_write_nothing(compilations):
    listed = command("list").stdout
    assert all(name in listed for name in ("demo", "SepCMAES", "cone_sphere", "step_size"))
    text = run("mine.toml", "--dry-run", "--set", "trials=1000").stdout
    assert "max_step 2 × trial 1,000" in text
    assert "up to 60,000" in text
    huge = run("mine.toml", "--dry-run", "--set", "generations=1e15")
    assert (huge.exit_code, "thin=100" in huge.stderr) == (2, True)
    assert not Path("results").exists()
    assert not {"jit(start)", "jit(advance)"} & set(compilations)


def test_the_option_data_replaces_generated_instances():
    Path("mine.toml").write_text("dim = 10\nstrategies = 'DE'\nproblems.cec2015.function = 1")
    assert "Generated instances" in run("mine.toml", "--dry-run").stdout
    refused = run("mine.toml", "--dry-run", "--data", "absent.zip")
    assert (refused.exit_code, "absent.zip" in refused.stderr) == (2, True)


class Tags(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_report_and_the_export_keep_labels_as_text():
    label = "=../<script>$x_$"
    Path("mine.toml").write_text(f"""
        dim = 2
        trials = 4
        generations = 9
        target = 50
        thin = 4
        record = {{ step_size = "all", t2 = [1, 2], pca_rates = [1], pca_scores = [2] }}
        problems = ["sphere"]
        strategies.CES = {{ parents = 2, offspring = 5 }}
        strategies."{label}" = {{ name = "CES", parents = 2, offspring = 5, max_step = 1 }}
    """)
    assert run("mine.toml").exit_code == command("report", "results/mine").exit_code == 0
    page = Tags(Path("results/mine/report.html").read_text())
    assert label in page.text
    assert all(title in page.text for title in ("Wilcoxon", "Success in reaching 50"))
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    images = {a["alt"]: a["src"][:5] for tag, a in page.tags if tag == "img"}
    assert images == dict.fromkeys(
        ["convergence", "step_size", "t2", "pca_rates", "pca_scores"], "data:"
    )

    assert command("export", "results/mine").exit_code == 0
    assert command("export", "results/mine", "--history").exit_code == 0
    data = er.load("results/mine")
    finals, history = (
        pd.read_csv(f"results/mine/{name}.csv", dtype=str) for name in ("results", "history")
    )
    assert finals["strategy"].unique().tolist() == ["CES", f"'{label}"]
    np.testing.assert_array_equal(finals["fun"].map(float), data["fun"].values.ravel())
    np.testing.assert_array_equal(finals[["x0", "x1"]].map(float), data["x"].values.reshape(-1, 2))
    last = history.groupby(["strategy", "trial"], sort=False).last()
    np.testing.assert_array_equal(last["best_so_far"], finals["fun"])
    np.testing.assert_array_equal(last["generation"], finals["generations"])
    assert command("export", "results/mine", "--out", "results/mine/results.nc").exit_code == 2
    assert "no results at" in command("report", "elsewhere").stderr


def test_a_users_own_objective_in_worker_processes(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("my_objectives.py").write_text("def bowl(x):\n    return -float(sum((x - 1) ** 2))\n")
    Path("mine.toml").write_text("""
        jit = false
        maximize = true
        workers = 2
        generations = 60
        strategies = "cmaes"
        problems.bowl = { name = "my_objectives:bowl", dim = 2, bounds = [-5, 5] }
    """)
    assert run("mine.toml").exit_code == 0
    np.testing.assert_allclose(er.load("results/mine")["x"], 1, atol=1e-3)
    mistaken = run("mine.toml", "--set", "problems.bowl.name=my_objectives:bolw")
    assert "Did you mean 'bowl'" in mistaken.stderr


def test_joining_other_processes_is_checked_first(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", pytest.fail)
    assert "all of --coordinator" in run("mine.toml", "--processes", "2").stderr
    options = "--coordinator", "127.0.0.1:1", "--processes", "2", "--process-id", "2"
    assert "counts from 0" in run("mine.toml", *options).stderr


def test_a_study_with_several_objectives(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("my_trade.py").write_text("def trade(x):\n    return x[0], x[0] ** 2\n")
    Path("mine.toml").write_text("""
        trials = 3
        generations = 2
        front_size = 50
        maximize = [false, true]
        record = ["hypervolume"]
        strategies.NSGA2.population = 4
        [problems.trade]
        name = "my_trade:trade"
        bounds = [[0, 1]]
        objectives = ["cost", "gain"]
        reference = [1, 0]
    """)
    assert "50 points in each trial, and 3.6 kB" in run("mine.toml", "--dry-run").stdout
    assert "hypervolume of its final front" in run("mine.toml").stdout
    assert matplotlib.image.imread("results/mine/fronts.png").std() > 0
    assert command("export", "results/mine").exit_code == 0
    trials = pd.read_csv("results/mine/results.csv").groupby("trial")
    areas = [np.diff([*t["fun.cost"], 1]) @ t["fun.gain"] for _, t in trials]
    assert "as record" in command("report", "results/mine", "--target", "0").stderr
    options = "--record", "hypervolume", "--target", str(np.median(areas) - 1e-9)
    assert command("report", "results/mine", *options).exit_code == 0
    page = Path("results/mine/report.html").read_text()
    assert all(f"<td>{cell}</td>" in page for cell in (f"{np.median(areas):.3g}", "2/3"))
