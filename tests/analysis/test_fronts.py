import io

import moocore
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import evojax_robust as er
from evojax_robust import analysis
from evojax_robust.analysis import figures
from evojax_robust.analysis.export import write_csv
from evojax_robust.analysis.fronts import scored
from evojax_robust.analysis.summary import summary

NAN = np.nan
DIMS = "strategy", "problem", "trial"

#: Each trial has the corners (0, 1) and (1, 0), and a knee (k, k).
KNEES = np.array([[0.1, 0.2, 0.3, 0.4, 0.55], [0.5, 0.6, 0.7, 0.8, 0.9]])
VOLUMES = 0.21 + (1 - KNEES) ** 2
FRONTS = np.array([[[[[0, 1], [k, k], [1, 0], [NAN, NAN]] for k in own]] for own in KNEES])


def dataset(fun=FRONTS, maximize=0, **records):
    """From fronts [strategy, problem, trial, point, objective], with three generations."""
    fun = np.array(fun, float)
    shape, history = fun.shape[:3], (*DIMS, "generation")
    records = {"best": 1.0, "best_so_far": 1.0, "evaluations": [10, 20, 30]} | records
    variables = {
        "fun": ((*DIMS, "point", "objective"), fun),
        "x": ((*DIMS, "point", "coordinate"), 2 * fun[..., :1]),
        "status": (DIMS, np.full(shape, "generations")),
        "generations": (DIMS, np.full(shape, 3)),
    } | {name: (history, np.broadcast_to(v, (*shape, 3))) for name, v in records.items()}
    coords = {
        "strategy": list("AB"[: shape[0]]),
        "problem": list("PQR"[: shape[1]]),
        "trial": range(shape[2]),
        "generation": [1, 2, 3],
        "objective": list("abcdefg"[: fun.shape[-1]]),
    }
    return xr.Dataset(variables, coords, {"maximize": maximize})


def recorded():
    """A has the lower value of both records at the end, and B at the start."""
    curves = np.stack([2 - KNEES, np.ones_like(KNEES), KNEES], axis=-1)[:, None]
    return dataset(hypervolume=curves, igd_plus=curves)


def plotted(data):
    return analysis.plot_front(data, ax=Figure().add_subplot())


@pytest.mark.parametrize(("units", "maximize"), [([1, 1], 0), ([1e3, -5], [0, 1]), ([-1, -2], 1)])
def test_final_fronts_are_compared_by_hypervolume_in_any_units(units, maximize):
    table = analysis.compare(dataset(7 + FRONTS * units, maximize), "B")
    frame = table.to_frame()
    np.testing.assert_allclose(frame["mean"], VOLUMES.mean(axis=1))
    assert frame["p_value"][0] == pytest.approx(stats.mannwhitneyu(*VOLUMES).pvalue)
    assert frame["mark"][0] == "+"
    assert "reference point is 1.1 in each. Higher is better." in table.notes[1]


def test_each_problem_and_item_has_its_own_scale_and_objectives():
    flat = np.concatenate([FRONTS, np.full_like(FRONTS[..., :1], NAN)], axis=-1)
    data = dataset(np.concatenate([flat, 9 * flat, np.nan_to_num(flat) + 0 * flat[..., :1]], 1))
    expected = np.stack([VOLUMES, VOLUMES, 1.1 * VOLUMES], axis=1)
    np.testing.assert_allclose(scored(data)["fun"], expected)
    ranks = analysis.friedman(data).to_frame()
    assert ranks[["mean_rank", "blocks"]].values.tolist() == [[1, 3], [2, 3]]
    items = data.isel(problem=[0, 1]).rename(problem="item")
    np.testing.assert_allclose(scored(items)["fun"], expected[:, :2])
    drawn = figures.front_figures(data)
    assert {name: [ax.get_title() for ax in figure.axes] for name, figure in drawn.items()} == {
        "fronts": ["P", "Q"],
        "parallel-coordinates": ["R, A", "R, B"],
    }


def test_dominated_infeasible_and_unfinished_trials_do_not_set_the_scale():
    data = dataset()
    data["fun"][1, 0, :3] = NAN
    data["fun"][1, 0, :2, 0] = [[-9, -9], [50, 50]]
    data["status"][1, 0, [0, 2]] = ["infeasible", "running"]
    data["generations"][1, 0, 2] = 0
    np.testing.assert_allclose(scored(data)["fun"][:, 0], [VOLUMES[0], [0, 0, NAN, 0.25, 0.22]])
    assert "It is 0 in 2 of the trials" in analysis.compare(data, "A").notes[1]
    columns = ["median", "front size", "infeasible", "unfinished"]
    np.testing.assert_allclose(summary(data)[columns], [[0.7, 3, 0, 0], [0.11, 2, 1, 1]])


def test_one_point_that_beats_all_others_is_scaled_by_the_worst():
    data = dataset([[[[[0, 0]], [[100, 3]], [[200, 6]]]]])
    np.testing.assert_allclose(scored(data)["fun"][0, 0], [1.1**2, 0.6**2, 0.1**2])


def test_many_objectives_are_estimated():
    scores = scored(dataset(1 - np.eye(7)[None, None, None]))
    assert scores["fun"].item() == pytest.approx(0.1**7 + 7 * 0.1**6, rel=0.2)
    assert "estimate" in scores.attrs["measure_note"]


@pytest.mark.parametrize(("record", "marks"), [("hypervolume", "−+"), ("igd_plus", "+−")])
def test_a_record_is_compared_in_its_own_direction(record, marks):
    data = recorded().assign_attrs(maximize=[1, 0])
    final, first = (
        analysis.compare(data, "B", record=record, generation=at).to_frame() for at in (None, 1)
    )
    np.testing.assert_allclose([final["mean"], 2 - first["mean"]], [KNEES.mean(axis=1)] * 2)
    assert final["mark"][0] + first["mark"][0] == marks
    ranks = analysis.friedman(data, blocks="trials", record=record).to_frame()["mean_rank"]
    assert ranks[0] == (1 if record == "igd_plus" else 2)


def test_a_record_of_chosen_generations():
    data = recorded()
    data["igd_plus"] = data["igd_plus"][..., :1].rename(generation="igd_plus_generation")
    table = analysis.compare(data, "B", record="igd_plus")
    np.testing.assert_allclose(table.to_frame()["mean"], 2 - KNEES.mean(axis=1))
    assert "ends at generation 1" in table.notes[1]
    with pytest.raises(ValueError, match="at every generation"):
        analysis.success(data, 1, "igd_plus")


def test_success_in_an_indicator():
    columns = ["successes", "expected_evaluations"]
    low = analysis.success(recorded(), 0.5, "igd_plus").to_frame()
    assert low[columns].values.tolist() == [[4, 150 / 4], [1, 150]]
    high = analysis.success(recorded(), 1.5, "hypervolume").to_frame()
    assert high[columns].values.tolist() == [[4, 70 / 4], [1, 130]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: analysis.compare(d, "A", generation=2), "pass its name here as record"),
        (lambda d: analysis.success(d, 1), "pass its name here as record"),
        (lambda d: analysis.friedman(d, record="igd_plus"), r"record=\['igd_plus'\]"),
        (lambda d: analysis.friedman(d, record="best"), "hypervolume"),
        (lambda d: analysis.friedman(scored(d), record="igd_plus"), "leave it out"),
        (lambda d: analysis.friedman(d.sel(objective="a")), "two objectives or more"),
        (lambda d: analysis.friedman(d.assign_attrs(maximize=[0, 1, 0])), "assign_attrs"),
        (lambda d: plotted(d.isel(problem=[0, 0])), r"sel\(problem"),
        (lambda d: plotted(scored(d)), "use plot_history"),
    ],
)
def test_errors_name_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call(dataset())


@pytest.mark.parametrize("signs", [[1, 1], [-1, 1], [1, -1]])
def test_the_line_and_band_are_moocores_attainment_surfaces(signs):
    costs = np.random.default_rng(0).random((8, 6, 2))
    costs[0, 3:] = NAN
    ax = plotted(dataset((signs * costs)[None, None], [int(sign < 0) for sign in signs]))
    trial, point = np.nonzero(~np.isnan(costs[..., 0]))
    low, median, high = (
        moocore.eaf(costs[trial, point], trial, percentiles=[p])[:, :2] for p in (25, 50, 75)
    )
    line, band = signs * ax.lines[0].get_xydata(), signs * ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(moocore.filter_dominated(line), median)
    assert {*map(tuple, low), *map(tuple, high)} <= set(map(tuple, band))
    assert ("maximised" in ax.get_xlabel()) == (signs[0] < 0)


def test_parallel_coordinates_show_the_median_trial_and_the_quartiles_of_the_extremes():
    ax = plotted(dataset([[[[[v, 10 * v, 4 - v]] for v in (4, 0, 2, 1, 3)]]], [0, 0, 1]))
    (line,) = ax.collections[0].get_segments()
    np.testing.assert_allclose(line[:, 1], 0.5)
    assert {(bar.get_y(), bar.get_height()) for bar in ax.patches} == {(0.25, 0.5)}
    assert [text.get_text() for text in ax.texts] == ["0", "4", "0", "40", "0", "4"]


def test_the_export_has_a_row_for_each_point():
    data, file = dataset(), io.StringIO()
    data["fun"][1, 0, 4] = data["x"][1, 0, 4] = NAN
    write_csv(data, file, history=False)
    frame = pd.read_csv(io.StringIO(file.getvalue()))
    assert frame["point"].tolist() == [0, 1, 2] * 9 + [0]
    np.testing.assert_allclose(
        frame[["fun.a", "fun.b"]][:-1], FRONTS[..., :3, :].reshape(-1, 2)[:-3]
    )
    np.testing.assert_allclose(frame["x0"], 2 * frame["fun.a"])


def test_the_report_needs_no_record(tmp_path):
    text = analysis.report(dataset(maximize=[0, 0]), tmp_path / "r.html").read_text("utf-8")
    assert all(part in text for part in ('alt="fronts"', "normalised hypervolume", "<td>0.7</td>"))
    assert "first objective" in figures.convergence_figure(dataset()).get_supylabel()
    assert figures.progress_record(recorded()) == "hypervolume"


@pytest.mark.usefixtures("quick_engine")
def test_the_front_of_a_result_is_drawn_as_points():
    result = er.minimize(
        lambda x: (x[0], x[0] ** 2),
        bounds=[(0, 1)],
        objectives=["$cost", "gain"],
        maximize=[False, True],
        strategy=er.NSGA2(8),
        generations=2,
    )
    ax = plotted(result)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), result.fun)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$cost", "gain (maximised)")
