"""Search spaces in datasets, stores, study files and exports."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import evojax_robust as er
from evojax_robust.cli import app
from evojax_robust.studies import reader

pytestmark = pytest.mark.usefixtures("quick_engine")

SPACE = {
    "kind": er.Choice(["a", "=b", "c"]),
    "n": er.Integer(1, 9),
    "rate": er.Real(1e-4, 1, log=True),
    "size": er.Choice([8, 16]),
}
MODULE = """
import numpy as np

def loss(x):
    return (x["kind"] != "=b") + abs(x["n"] - 4) + np.log10(100 * x["rate"]) ** 2 - x["size"] / 16
"""
STUDY = """
jit = false
trials = 2
generations = 60
strategies = { CES = { parents = 5, offspring = 30 } }
record = { step_sizes = [60], centre = "all" }

[problems.plain]
name = "space_module:other"
bounds = [[0, 1]]

[problems.tuned]
name = "space_module:loss"

[problems.tuned.bounds]
kind = { choice = ["a", "=b", "c"] }
n = { integer = [1, 9] }
rate = { real = [1e-4, 1], log = true }
size = { choice = [8, 16] }
"""
exec(MODULE, namespace := {})
loss = namespace["loss"]


@pytest.mark.slow
def test_a_dataset_has_named_coordinates_in_the_users_numbers_and_a_store_keeps_them(tmp_path):
    def run(bounds=SPACE, objective=loss, **options):
        options |= {"generations": 60, "jit": False, "record": {"population": [1]}}
        return er.sweep(er.CES(5, 30), er.Problem(objective, name="f"), bounds=bounds, **options)

    run(store=tmp_path)
    data = run(store=tmp_path, trials=2, objective=lambda x: loss(x))  # so it is evaluated again
    assert data.identical(er.load(tmp_path))
    assert data.equals(run(trials=2))
    x = data["x"].squeeze().sel(coordinate=["kind", "n", "size", "rate"])
    np.testing.assert_allclose(x, [[1, 4, 16, 0.01]] * 2, rtol=1e-3)
    assert set(data["population"].sel(coordinate="size").values.ravel()) == {8, 16}
    assert json.loads(data.attrs["variables"])["f"][0]["options"] == ["a", "=b", "c"]
    with pytest.raises(ValueError, match=r"the variables.kind .* was .*'c'.*, and is now .*'d'"):
        run(SPACE | {"kind": er.Choice(["a", "=b", "d"])}, store=tmp_path, trials=2)


def test_a_checkpoint_goes_on(tmp_path):
    options = {"bounds": SPACE, "strategy": er.CES(5, 30), "generations": 60, "jit": False}
    er.minimize(loss, checkpoint=tmp_path, callback=lambda r: r.generations > 3, **options)
    assert er.minimize(loss, checkpoint=tmp_path, **options).x == er.minimize(loss, **options).x


def test_a_vectorized_objective_gets_arrays_of_the_options_themselves():
    def batch(x):
        seen.append(x)
        return np.zeros(len(x["n"]))

    seen, options = [], {"strategy": er.CES(5, 30), "generations": 60, "jit": False}
    er.minimize(er.Problem(batch, SPACE, vectorized=True), **options)
    first = seen[0]
    assert {(type(values), values.shape) for values in first.values()} == {(np.ndarray, (30,))}
    assert (set(first["kind"]), set(first["size"])) == ({"a", "=b", "c"}, {8, 16})
    assert (first["n"].dtype.kind, first["rate"].dtype.kind) == ("i", "f")


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("space_module.py").write_text(MODULE + "\ndef other(x):\n    return x[0]\n")
    Path("study.toml").write_text(STUDY)


@pytest.mark.usefixtures("study")
@pytest.mark.slow
def test_a_study_exports_the_options_themselves(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    for arguments in ["run", "study.toml"], ["export", "results/study"]:
        done = CliRunner().invoke(app, arguments)
        assert done.exit_code == 0, done.output
    table = pd.read_csv("results/study/results.csv", dtype=str).set_index("problem")
    tuned = table.loc["tuned", ["x.kind", "x.n", "x.size"]].to_numpy().tolist()
    assert tuned == [["'=b", "4", "16"]] * 2  # no formula for a spreadsheet
    assert table["x0"].notna().tolist() == table["x.n"].isna().tolist() == [True] * 2 + [False] * 2
    assert er.load("results/study").sizes["coordinate"] == 4


@pytest.mark.usefixtures("study")
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('["a", "b"]', "bounds.n must be a pair"),
        ("{ integer = [0.1, 0.2] }", "bounds.n: .*holds no integer"),
        ("{ integer = 3 }", "bounds.n: integer must be a pair"),
        ("{ choice = [1, 2], log = true }", "bounds.n: Unknown key 'log'"),
    ],
)
def test_mistakes_in_a_study(entry, message):
    Path("study.toml").write_text(STUDY.replace("{ integer = [1, 9] }", entry))
    with pytest.raises(reader.StudyError, match=message):
        reader.read("study.toml")
