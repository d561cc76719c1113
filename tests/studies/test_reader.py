from pathlib import Path

import pytest

from evojax_robust.studies import reader

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "study_v1.toml"
SHORT = 'dim = 2\nstrategies = ["ces"]\nproblems = ["Sphere"]\n'


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return reader.read(str(tmp_path / "study.toml"))


def test_format_version_1(x64):
    sweep = reader.read(str(VERSION_1)).sweep
    assert (sweep.settings.trials, sweep.settings.budget.evaluations) == (2, 1000)
    assert sweep.settings.schedule["population"] == (1, 3)
    assert [job.strategy.min_step for job in sweep.jobs] == [1e-2, 0, 1e-2, 0]
    assert [job.strategy.max_step for job in sweep.jobs] == [None, None, 1, 1]
    assert [job.task.space.layout.size for job in sweep.jobs] == [2, 2, 3, 3]
    assert sweep.jobs[-1].task.objective.problem.name == "noisy noisy shifted rotated rastrigin"


@pytest.mark.parametrize("study", reader.shipped())
def test_shipped_studies_are_valid(study):
    assert reader.read(study).description


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    study = read(tmp_path, (SHORT + 'description = "μ"').replace("\n", "\r\n"), encoding)
    assert (study.description, type(study.sweep.jobs[0].strategy).__name__) == ("μ", "CES")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHORT + "trails = 3", "Unknown key 'trails'. Did you mean 'trials'"),
        (SHORT + "trials = ", "study.toml: Invalid value"),
        (SHORT + "format_version = 2", "upgrade"),
        (SHORT + "[grid]\np_invert = [0.1]", "no strategy has"),
        (SHORT.replace("Sphere", "spere"), r"\[problems.spere\].*Did you mean 'sphere'"),
        (SHORT.replace("dim = 2", ""), "dim is missing"),
        ('problems = ["sphere"]', "strategies must be"),
        ("[strategies.RES]\np_invert = 2", r"\[strategies.RES\]: p_invert must be a probability"),
        ("[strategies.RES]\ntrials = 2", "move it above the first table"),
        ("[strategies.CES]\n[problems.step]\ndim = 2\nsettings = {mx_step = 1}", "'max_step'"),
    ],
)
def test_errors_name_their_place(tmp_path, text, message):
    with pytest.raises(reader.StudyError, match=message):
        read(tmp_path, text)
