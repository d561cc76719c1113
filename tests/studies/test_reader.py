import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.engine.spec.budget import Budget
from evojax_robust.studies import reader

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "study_v1.toml"
SHORT = 'dim = 2\nstrategies = ["ces"]\nproblems = ["Sphere"]\n'
NAMES = [f"n{i}" for i in range(1001)]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return reader.read(str(tmp_path / "study.toml"))


def test_format_version_1(x64):
    sweep = reader.read(str(VERSION_1)).sweep
    assert (sweep.settings.trials, sweep.settings.budget.evaluations) == (2, 1000)
    assert sweep.settings.schedule["population"] == (1, 3)
    assert [job.strategy.min_step for job in sweep.jobs] == [1e-2, 0, 1e-2, 0]
    assert [job.strategy.max_step for job in sweep.jobs] == [None, None, 1, 1]
    assert [job.problem.space.layout.size for job in sweep.jobs] == [2, 2, 3, 3]
    assert sweep.jobs[-1].problem.objective.problem.name == "noisy noisy shifted rotated rastrigin"


@pytest.mark.parametrize("study", reader.shipped())
@pytest.mark.slow
def test_shipped_studies_are_valid(study):
    assert reader.read(study).description


def test_a_portfolios_members_are_names_or_tables(tmp_path):
    text = """
    problems.sphere = { dim = 2 }
    strategies.two = { name = "Portfolio", strategies = ["cmaes", { name = "DE", population = 9 }] }
    """
    (job,) = read(tmp_path, text).sweep.jobs
    assert job.described == er.Portfolio([er.CMAES(), er.DE(9)])


def test_wrappers_and_a_problems_own_bounds_and_budget(tmp_path):
    text = """
    dim = 2
    generations = 7
    strategies.fast = { name = "Accelerate", strategy = { name = "de", population = 9 } }
    problems.step = { bounds = [-1, 3], evaluations = 50, settings = { scale_factor = 0.25 } }
    problems.F1 = { name = "cec2015", function = 1 }
    """
    sweep = read(tmp_path, text).sweep
    assert sweep.axes["problem"].tolist() == ["step", "F1 (generated)"]
    step, cec = sweep.jobs
    assert (step.strategy.strategy.population, step.strategy.strategy.scale_factor) == (9, 0.25)
    assert step.problem.space.upper.tolist() == [3, 3]
    assert (step.budget, cec.budget) == (
        Budget(None, 50, None),
        Budget(7, None, None),
    )
    with pytest.raises(reader.StudyError, match=re.escape(str(tmp_path / "absent"))):
        read(tmp_path, text.replace("function = 1", 'function = 1, dim = 10, data = "absent"'))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    study = read(tmp_path, (SHORT + 'description = "μ"').replace("\n", "\r\n"), encoding)
    assert (study.description, type(study.sweep.jobs[0].strategy).__name__) == ("μ", "CES")


def test_a_study_pasted_from_a_chat(tmp_path):
    text = SHORT.replace('"ces"]', '"ces", "ＲＥＳ"]') + "baseline\xa0= “res”\n"
    study = read(tmp_path, f"```toml\n{text}```\n")
    assert (study.baseline, type(study.sweep.jobs[1].strategy).__name__) == ("ＲＥＳ", "RES")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHORT + "trails = 3", "Unknown key 'trails'. Did you mean 'trials'"),
        (SHORT + "trials = ", "study.toml: line 4, .trials =., is not valid TOML"),
        ("# nothing", "the file is empty"),
        (SHORT + "format_version = 2", "upgrade"),
        (SHORT + "[grid]\np_invert = [0.1]", "no strategy has"),
        (SHORT.replace("Sphere", "spere"), r"\[problems.spere\].*Did you mean 'sphere'"),
        (SHORT.replace("dim = 2", ""), "dim is missing"),
        (SHORT + "grid = 5", "grid must map names"),
        (SHORT + 'baseline = "RES"', "Unknown baseline 'RES'"),
        (SHORT.replace("Sphere", "cec2015"), "function is missing"),
        ("[strategies.CES]\n[problems.step]\ndim = 2\nshift = 1.0", "an integer seed"),
        ('problems = ["sphere"]', "strategies must be"),
        ("[strategies.RES]\np_invert = 2", r"\[strategies.RES\]: p_invert must be a probability"),
        ("[strategies.RES]\ntrials = 2", "move it above the first table"),
        ("[strategies.CES]\n[problems.step]\ndim = 2\nsettings = {mx_step = 1}", "'max_step'"),
    ],
)
def test_errors_name_their_place(tmp_path, text, message):
    with pytest.raises(reader.StudyError, match=message):
        read(tmp_path, text)


def test_values_as_people_type_them_and_changes(tmp_path, x64):
    text = SHORT + 'trials = "1_000"\ngenerations = 1e3\nbaseline = "Ces"\ntarget = " 1e-8"'
    (tmp_path / "study.toml").write_text(text.replace('["ces"]', '["ces", "Restart"]'))
    changes = "strategies.CES.parents=3", "strategies.restart.strategy=snes", "grid.min_step=[1, 2]"
    study = reader.read(str(tmp_path / "study.toml"), changes=changes)
    settings, (first, second, third) = study.sweep.settings, study.sweep.jobs
    assert (settings.trials, settings.budget) == (1000, Budget(1000, None, 1e-8))
    assert (study.baseline, first.strategy.parents, second.strategy.min_step) == ("ces", 3, 2)
    assert type(third.strategy.strategy).__name__ == "SNES"
    for change, message in ("trials", "key=value"), ("strategies.cse.parents=3", "Did you mean"):
        with pytest.raises(reader.StudyError, match=message):
            reader.read(str(tmp_path / "study.toml"), changes=[change])


def test_the_full_size_is_one_flag_away():
    study = reader.read("khepera", full=True)
    assert study.name == "khepera-full"  # its folder in results/
    settings = study.sweep.settings
    assert (settings.trials, settings.budget.generations) == (50, 500)
    with pytest.raises(reader.StudyError, match="no table"):
        reader.read("demo", full=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHORT + "# trails\ntrails = 3", "study.toml, line 5: Unknown key"),
        (SHORT.replace("\n", "\r") + "trails = 3", "study.toml, line 4: Unknown key"),
        ("[strategies.CES]\nparents = 2\n[strategies.DE]\nparents = 2", r"line 4: \[strategies.DE"),
        ("#" * 2**21, "at most 1,048,576 bytes"),
        ("a = " + "[" * 10**5, "nested too deeply"),
        (SHORT + "trials = 1e12", "trials in all"),
        ("dim = 1e5\nstrategies = 'CES'\nproblems.step.rotate = true", "for a rotated problem"),
        (SHORT.replace("2", "1e9"), "dim must be at most"),
        (SHORT + f"[grid]\nmin_step = {list(range(999))}\nparents = {list(range(999))}", "998,001"),
        (f"strategies = {NAMES}", "at most 1,000 strategies"),
        (
            f"strategies = 'DE'\nproblems = {NAMES}",
            "at most 1,000 problems",
        ),
    ],
    ids=range(11),
)
def test_lines_and_limits(tmp_path, text, message):
    with pytest.raises(reader.StudyError, match=message):
        read(tmp_path, text)


def test_a_list_of_noise_levels_is_a_problem_at_each(tmp_path):
    text = "dim = 2\nstrategies = ['DE']\nproblems.step = { noise = %s, generations = 3 }"
    sweep = read(tmp_path, text % "[0, 0.5]").sweep
    assert sweep.axes["problem"].tolist() == ["step, noise 0", "step, noise 0.5"]
    assert [(job.problem.objective.level.item(), job.budget.generations) for job in sweep.jobs] == [
        (0, 3),
        (0.5, 3),
    ]
    for wrong in "[]", "[1, 1.0]", "[-1]", "[[1]]", "['a']":
        with pytest.raises(reader.StudyError, match="noise must"):
            read(tmp_path, text % wrong)


def test_the_keys_of_a_sweep_reach_it(tmp_path):
    text = "seed = 7\nmaximize = true\nmemory = 2e9\nbatch_size = 3\ndtype = 'float32'\nthin = 5"
    own = read(tmp_path, SHORT + text).sweep.settings
    assert (own.seed, own.maximize, own.memory, own.thin) == ((7,), True, 2e9, 5)
    assert (own.spread.batch_size, own.dtype) == (3, "float32")
    assert read(tmp_path, SHORT + "jit = false\non_error = 'nan'").sweep.settings.calls.forgive


def test_a_problem_is_rotated_shifted_and_given_noise_as_its_table_says(tmp_path, x64):
    text = "strategies = 'DE'\n[problems.ellipsoid]\ndim = 2\nrotate = 4\nshift = 3\n"
    (job,) = read(tmp_path, text + "input_noise = 0.5\nnoise = 2").sweep.jobs
    same = er.problems.shifted(er.problems.rotated(er.problems.ellipsoid(2), seed=4), seed=3)
    same = er.problems.noisy(er.problems.noisy(same, 0.5, "input"), 2)
    arguments = same.optimum, jax.random.key(0)
    assert job.problem.objective.problem(*arguments) == same(*arguments)


def test_a_module_may_lie_beside_the_study_or_in_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    Path("in_the_folder.py").write_text("def rows(x, keys):\n    return x[:, 0]")
    module = "import evojax_robust as er\nwhole = er.Problem(sum, [(3, 4)])"
    (tmp_path / "beside_the_study.py").write_text(module)
    text = """
    strategies = "DE"
    problems.a = { name = "in_the_folder:rows", x0 = [1, 2], stochastic = true, vectorized = true }
    problems.b = { name = "beside_the_study:whole" }
    """
    first, second = (job.problem for job in read(tmp_path, text).sweep.jobs)
    assert first.objective.stochastic
    assert first.objective.problem.vectorized
    np.testing.assert_array_equal(first.given.points, [[1, 2]])
    np.testing.assert_array_equal([second.space.lower, second.space.upper], [[3], [4]])


def test_several_objectives(tmp_path):
    text = """
    objectives = ["a", "b"]
    maximize = [false, true]
    front_size = 7
    strategies.Hypervolume = { strategy = { name = "DE", population = 9 }, searches = 3 }
    problems.dtlz = { number = 2, reference = [3, -1] }
    problems.design = { code = "RE21", objectives = 2 }
    """
    sweep = read(tmp_path, text).sweep
    dtlz, design = sweep.problems.values()
    assert (dtlz.objectives, dtlz.reference, dtlz.minimum.shape[1]) == (("a", "b"), [3, -1], 2)
    assert design.objectives == er.problems.design("RE21").objectives
    assert (sweep.settings.maximize, sweep.settings.front_size) == ((False, True), 7)
    assert sweep.jobs[0].described == er.Hypervolume(er.DE(9), 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problems.zdt = { number = 1, objectives = 3 }", "zdt1 has 2 objectives"),
        ("problems.zdt = { number = 1, reference = [1] }", r"reference must have shape \(2,\)"),
        ("problems.sphere = { dim = 2, reference = [1, 1] }", "add objectives"),
        ("problems.zdt = { number = 1, front_size = 9 }", "belongs to the whole study"),
        (
            "record = ['hypervolume']\nproblems.dtlz = { number = 5, objectives = 4 }",
            r"problems.dtlz\]: to record hypervolume, add reference",
        ),
    ],
)
def test_mistakes_with_several_objectives(tmp_path, text, message):
    with pytest.raises(reader.StudyError, match=message):
        read(tmp_path, f"strategies = 'NSGA2'\n{text}")
