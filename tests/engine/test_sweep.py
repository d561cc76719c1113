import numpy as np
import pytest
import xarray as xr

import evojax_robust as er
from evojax_robust.core.basics import memory
from evojax_robust.engine.device import hardware, programs
from evojax_robust.engine.host import driver
from evojax_robust.engine.spec import tiling
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.sweep import Sweep

pytestmark = pytest.mark.usefixtures("quick_engine")

STRATEGIES = {"CES": er.CES(3, 12), "RES": er.RES(3, 12)}
SPHERE = er.problems.sphere(3)


def test_a_grid_compiles_once_and_each_cell_is_its_own_run(compilations):
    grid = {"min_step": [0, 1e-2], "p_delete": np.array([0.1, 0.5])}
    problems = [er.problems.rastrigin(5), er.problems.step(2)]
    data = er.sweep(STRATEGIES, problems, grid=grid, trials=3, generations=20, seed=4)
    assert compilations.count("jit(advance)") == 4
    assert data["best"].dims == ("strategy", "problem", *grid, "trial", "generation")
    assert data["generation"].values.tolist() == list(range(1, 21))

    strategy = er.RES(3, 12, min_step=1e-2, p_delete=0.5)
    alone = er.minimize(problems[0], strategy=strategy, trials=3, generations=20, seed=4)
    cell = data.sel(strategy="RES", problem="rastrigin", min_step=1e-2, p_delete=0.5)
    np.testing.assert_array_equal(cell["best"], alone.history["best"])
    np.testing.assert_array_equal(cell["x"], alone.x)

    classical = data["fun"].sel(strategy="CES")
    np.testing.assert_array_equal(classical.sel(p_delete=0.1), classical.sel(p_delete=0.5))
    assert data["x"].sel(problem="step").count("coordinate").max() == 2
    first = data["best"].sel(generation=1)  # strategies of equal size start alike
    np.testing.assert_array_equal(first.sel(strategy="CES"), first.sel(strategy="RES"))


@pytest.mark.slow
def test_a_trial_is_the_same_whatever_the_trials_chunks_and_threads(monkeypatch, usual_engine):
    options = {"generations": 40, "record": ["step_size"]}
    many = er.sweep(STRATEGIES["RES"], SPHERE, trials=7, **options)
    assert len(np.unique(many["fun"])) == 7
    monkeypatch.setattr(driver, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(hardware, "cores", lambda: 1)
    few = er.sweep(STRATEGIES["RES"], SPHERE, trials=2, **options)
    xr.testing.assert_identical(few, many.isel(trial=[0, 1]))


@pytest.mark.slow
def test_the_accelerator_path_gives_the_same_results(monkeypatch):
    """One wide vmap, run here on CPU. Rounding may differ; the course of each trial may not."""
    problems = [SPHERE, er.problems.noisy(SPHERE, 0.1)]
    record = {"step_size": None, "population": [2, 22]}
    options = {"trials": 5, "generations": 25, "target": 5.0, "record": record}
    alone = er.sweep(STRATEGIES["CES"], problems, **options)
    assert len(np.unique(alone["generations"])) > 3
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    xr.testing.assert_allclose(er.sweep(STRATEGIES["CES"], problems, **options), alone, rtol=1e-3)


@pytest.mark.slow
def test_a_grid_over_sizes_and_choices():
    grid = {"offspring": [6, 12], "recombination": [None, "paired"]}
    data = er.sweep(er.CES(3, 12), SPHERE, grid=grid, evaluations=60, record=["fitness"]).squeeze()
    assert data["generations"].values.tolist() == [[10, 10], [5, 5]]
    larger = data.sel(offspring=12, recombination="none")
    assert larger["evaluations"].values.tolist() == [12, 24, 36, 48] + [60] * 6
    assert larger["fitness"].count() == 60
    assert data["fitness"].sel(offspring=6, generation=1).count("member").values.tolist() == [6, 6]


def test_a_callback_stops_the_whole_sweep():
    data = er.sweep(STRATEGIES, SPHERE, trials=2, callback=lambda d: d.sizes["generation"] >= 20)
    assert np.all((data["status"] == "callback") & (data["generations"] == 20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"min_stp": [1]}}, "no strategy has. Did you mean 'min_step'"),
        ({"grid": {"p_invert": [0.5, 1.5]}}, "RES on sphere.*p_invert must be a probability"),
        ({"grid": {"parents": [3, 13]}}, "must not exceed offspring"),
        ({"grid": {"min_step": 0.1}}, r"write \[0.1\]"),
        ({"grid": {"min_step": []}}, "at least one value"),
        ({"grid": {"min_step": [1, 1.0]}}, "none twice"),
        ({"grid": {"min_step": [[1, 2, 3]]}}, "one labelled strategy for each"),
        ({"strategies": [er.RES(), er.RES()]}, "repeats the label 'RES'"),
        ({"strategies": {}}, "strategies is empty"),
        ({"strategies": [er.RES]}, r"write RES\(\)"),
        ({"problems": [SPHERE, lambda x: x]}, "x0, or finite bounds"),
    ],
)
def test_errors_come_before_anything_runs(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        er.sweep(**{"strategies": STRATEGIES, "problems": SPHERE} | options)
    assert not {"jit(start)", "jit(advance)"} & set(compilations)


def test_a_thinned_history_is_a_selection_of_the_full_one():
    options = {"trials": 6, "generations": 25, "target": 5.0, "record": ["step_size"]}
    full = er.sweep(STRATEGIES["CES"], SPHERE, **options)
    thinned = er.sweep(STRATEGIES["CES"], SPHERE, thin=7, **options)
    assert thinned["generation"].values.tolist() == [1, 7, 14, 21, full["generations"].max()]
    assert full["generations"].min() < 21
    xr.testing.assert_identical(thinned, full.sel(generation=thinned["generation"]))


def test_levels_of_noise_share_their_compiled_code(compilations):
    flat = er.Problem(lambda x: 0 * x[0] + 0.125, bounds=[(0, 1)])
    problems = {str(level): er.problems.noisy(flat, level) for level in (1.0, 0.0, 3.0)}
    data = er.sweep(er.CES(2, 6), problems, generations=4, record=["fitness"])
    assert compilations.count("jit(advance)") == compilations.count("jit(judge)") == 1
    for name in "fitness", "fun":
        one, none, three = data[name].values[0] - 0.125
        assert np.all(one != 0)
        np.testing.assert_array_equal(none, 0)
        np.testing.assert_allclose(three, 3 * one, atol=1e-12)


@pytest.mark.skipif(not programs.maps()[1], reason="the system does not limit memory maps")
@pytest.mark.slow
def test_programs_are_let_go_before_the_memory_maps_run_out(monkeypatch):
    # Each has an exponent of its own, and so a program.
    problems = {str(k): lambda x, k=k: abs(x[0] - k) ** (2 + k / 8) for k in range(7)}
    options = {"bounds": [(-9, 9)], "generations": 200, "trials": 2}
    monkeypatch.setattr(programs.Programs, "_left", np.inf)
    er.sweep(er.OnePlusOne(), lambda x: x[0], **options)
    before = programs.maps()[0]
    first = er.sweep(er.OnePlusOne(), problems["0"], **options)
    each, counts, real = programs.maps()[0] - before, [], programs.maps

    def tight():
        counts.append(real()[0])
        return counts[-1], before + 5 * each

    monkeypatch.setattr(programs, "maps", tight)
    monkeypatch.setattr(programs.Programs, "_left", before)
    monkeypatch.setattr(hardware, "cores", lambda: 1)
    data = er.sweep(er.OnePlusOne(), problems, **options)
    assert max(counts) < before + 5 * each
    np.testing.assert_array_equal(data["best"].sel(problem="0"), first["best"].squeeze("problem"))
    np.testing.assert_allclose(data["x"].squeeze().mean("trial"), range(7), atol=0.1)


@pytest.mark.parametrize("given", [None, 10**7])
def test_trials_in_flight_fit_in_memory_which_is_by_default_half_of_what_there_is(
    given, monkeypatch
):
    for place in "on_device", "on_host":
        monkeypatch.setattr(memory, place, lambda whole=False: memory.Room(10**8, ""))
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    settings = Settings.checked(trials=10**6, generations=1, memory=given)
    (group,) = Sweep({"": er.DE(1000)}, {"": SPHERE}, None, settings).groups
    held = tiling.most_lanes(group) * tiling.working_bytes(group)
    assert 0.7 < held / (given or 10**8 / 2) <= 1
