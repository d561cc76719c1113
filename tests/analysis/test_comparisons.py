import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import evojax_robust as er
from evojax_robust.analysis import compare, friedman, numerics, success

NAN, INF = math.nan, math.inf
STORED = Path(__file__).parents[1] / "fixtures" / "results_v1.nc"


def curves(values, **attrs):
    """From [strategy, problem, trial, generation], at ten evaluations a generation."""
    values, dims = np.array(values, float), ("strategy", "problem", "trial", "generation")
    coords = {
        "strategy": list("ABCDE"[: len(values)]),
        "problem": [f"f{i}" for i in range(values.shape[1])],
        "trial": np.arange(values.shape[2]),
        "generation": np.arange(1, values.shape[3] + 1),
    }
    variables = {
        "best_so_far": (dims, values),
        "evaluations": (dims, np.broadcast_to(10 * coords["generation"], values.shape)),
        "fun": (dims[:3], values[..., -1]),
    }
    return xr.Dataset(variables, coords, attrs)


def finals(values, **attrs):
    return curves(np.array(values, float)[..., None], **attrs)


def versus(baseline, other, maximize=0, **options):
    data = finals([[baseline], [other]], maximize=maximize)
    return compare(data, "A", **options).to_frame().iloc[1]


def test_import_is_light():
    code = """
import sys, evojax_robust.analysis
assert not {"xarray", "pandas", "matplotlib", "scipy.stats"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("trials", "digits"), [(6, 12), (9, 12), (20, 12), (20, 0)])
def test_compare_is_scipys_test(trials, digits):
    values = np.random.default_rng(0).normal(size=(3, 2, trials)) + np.arange(3)[:, None, None]
    values = values.round(digits)
    frame = compare(finals(values), "B").to_frame().set_index(["strategy", "problem"])
    for i, j in np.ndindex(3, 2):
        row, own = frame.loc["ABC"[i], f"f{j}"], values[i, j]
        p = NAN if i == 1 else stats.mannwhitneyu(own, values[1, j]).pvalue
        assert_allclose(row.tolist()[:3], [own.mean(), own.std(ddof=1), p], rtol=1e-12)


@pytest.mark.parametrize(("trials", "mark"), [(1, "≈"), (3, "≈"), (4, "+"), (8, "+")])
@pytest.mark.parametrize("spread", [0, 1])
def test_small_separated_samples_have_the_exact_p_value(trials, mark, spread):
    values = spread * np.arange(trials)
    row = versus(values + 100, values)
    assert_allclose(row["p_value"], 2 / math.comb(2 * trials, trials))
    assert row["mark"] == mark


def test_direction_is_from_ranks_and_follows_maximize():
    outlier = [0] * 11 + [1e9]
    assert versus([1] * 12, outlier)["mark"] == "+"
    assert versus([1] * 12, outlier, maximize=1)["mark"] == "−"
    assert versus([1] * 12, outlier, alpha=1e-9)["mark"] == "≈"


@pytest.mark.parametrize("maximize", [0, 1])
@pytest.mark.parametrize("rival", [1, INF, -INF])
def test_nan_is_worst(maximize, rival):
    assert versus([rival] * 5, [NAN] * 5, maximize)["mark"] == "−"
    data = finals([[[rival] * 3], [[NAN, NAN, 1]]], maximize=maximize)
    for average in "mean", "median":
        assert friedman(data, average=average).to_frame()["mean_rank"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "mean", "std"),
    [
        ([1e-200, 2e-200, 3e-200], 2e-200, 1e-200),
        ([1.5e308, 1.6e308, 1.7e308], 1.6e308, 1e307),
        ([-1.7e308, 1.7e308], 0, INF),
        ([0.1] * 12, 0.1, 0),
        ([1, INF], INF, NAN),
        ([-INF, INF], NAN, NAN),
        ([1, NAN], NAN, NAN),
        ([3], 3, NAN),
    ],
)
def test_awkward_samples(values, mean, std):
    row = versus(values, values)
    assert_allclose([row["mean"], row["std"], row["p_value"]], [mean, std, 1], rtol=1e-14)


def test_tolerance_and_generation():
    data = curves([[[[1, 1e-9]] * 5], [[[2, 1e-12]] * 5]])
    for options, mark, ranks in [
        ({}, "+", [2, 1]),
        ({"tolerance": 1e-8}, "≈", [1.5, 1.5]),
        ({"generation": 1}, "−", [1, 2]),
    ]:
        assert compare(data, "A", **options).to_frame()["mark"][1] == mark
        assert friedman(data, **options).to_frame()["mean_rank"].tolist() == ranks
    assert data["fun"].min() == 1e-12
    assert versus([0], [-5], tolerance=1e-8)["mean"] == -5
    data.attrs["target"] = 1e-8
    assert "stopped at the target" in str(compare(data, "A"))
    assert "stopped at the target" not in str(compare(data, "A", tolerance=1e-8))


@pytest.mark.parametrize("average", ["mean", "median"])
def test_friedman_is_scipys_test(average):
    values = np.random.default_rng(0).integers(4, size=(4, 9, 4))
    scores = getattr(np, average)(values, axis=-1)
    frame = friedman(finals(values), average=average).to_frame()
    assert_allclose(frame["mean_rank"], stats.rankdata(scores, axis=0).mean(1))
    assert_allclose(frame[["statistic", "p_value"]], [stats.friedmanchisquare(*scores)] * 4)
    frame = friedman(finals(values), blocks="trials").to_frame().query("problem == 'f2'")
    assert_allclose(frame[["statistic", "p_value"]], [stats.friedmanchisquare(*values[:, 2])] * 4)


def test_post_hoc_by_formula():
    data = finals(np.broadcast_to(np.arange(3)[:, None, None], (3, 8, 1)))
    assert_allclose(friedman(data).to_frame().loc[0, ["statistic"]].item(), 16)
    near, far = math.erfc(2 / math.sqrt(2)), math.erfc(4 / math.sqrt(2))  # the error is 1/2
    pairs = friedman(data).post_hoc.to_frame()
    assert_allclose(pairs["z"], [-2, -4, -2])
    assert_allclose(pairs["p_holm"], [2 * near, 3 * far, 2 * near])
    assert pairs["mark"].tolist() == ["≈", "+", "≈"]
    pairs = friedman(data, "A").post_hoc.to_frame()
    assert_allclose(pairs["p_holm"], [near, 2 * far])
    assert (pairs["strategy"] + pairs["against"] + pairs["mark"]).tolist() == ["BA−", "CA−"]
    assert_allclose(numerics.holm(np.array([0.6, 0.01, 0.7, 0.011])), [1, 0.04, 1, 0.04])


def test_no_pair_is_marked_unless_the_whole_is_significant():
    table = friedman(finals([[[0]] * 2, [[1]] * 2, [[2]] * 2]), "A", alpha=0.1)
    assert_allclose(table.to_frame()["p_value"], math.exp(-2))
    pair = table.post_hoc.to_frame().iloc[1]
    assert pair["p_holm"] < 0.1
    assert pair["mark"] == "≈"


def test_two_strategies_get_the_sign_test():
    table = friedman(finals([[[0] * 7 + [1, 1]], [[1] * 7 + [1, 1]]]), blocks="trials")
    assert_allclose(table.to_frame()[["statistic", "p_value"]], [[7, 2 / 2**7]] * 2)
    assert_allclose(table.post_hoc.to_frame()[["z", "p_holm"]], [[-math.sqrt(7), 2 / 2**7]])


@pytest.mark.parametrize("count", [2, 3])
def test_all_tied(count):
    orders = [[[0.1, 0.2, 0.3]] * 4, [[0.3, 0.2, 0.1]] * 4, [[0.2, 0.3, 0.1]] * 4]
    table = friedman(finals(orders[:count]))
    assert table.to_frame().iloc[0].tolist() == ["A", (count + 1) / 2, 4, 0, 1]
    assert table.post_hoc.to_frame().iloc[0].tolist() == ["A", "B", 0, 0, 1, 1, "≈"]


@pytest.mark.parametrize("sign", [1, -1])
def test_success_by_formula(sign):
    values = sign * np.array([[[[9, 1, 1], [4, 3, 0], [9, 8, 7], [NAN] * 3], [[9] * 3] * 4]])
    data = curves(values, target=sign * 1.0, maximize=int(sign < 0))
    assert success(data).to_frame().values.tolist() == [
        ["f0", "A", 2, 4, 0.5, (20 + 30 + 30 + 30) / 2],
        ["f1", "A", 0, 4, 0, INF],
    ]
    assert success(data, sign * 5).to_frame()["expected_evaluations"][0] == (20 + 10 + 60) / 2
    assert success(data.sel(generation=slice(1, 2))).to_frame()["expected_evaluations"][0] == 80
    with pytest.raises(ValueError, match="stricter .* stopped 1 of"):
        success(data, sign * 0.5)
    assert success(data.sel(trial=1), sign * 0.5).to_frame()["successes"].tolist() == [1, 0]


def test_missing_generations_give_an_upper_bound():
    data = curves([[[[9, 1, 0], [9, 8, 7]]]])
    assert "upper bounds" not in str(success(data, 1))
    for kept in [1, 3], 3:
        table = success(data.sel(generation=kept), 1)
        assert table.to_frame().iloc[0].tolist()[2:] == [1, 2, 0.5, 30 + 30]
        assert "upper bounds" in str(table)


def test_success_agrees_with_a_real_sweep():
    data = er.sweep(er.OnePlusOne(), er.problems.sphere(2), trials=6, generations=90, target=1e-2)
    table, wins = success(data), (data["status"] == "target").sum().item()
    expected = data["generations"].sum().item() / wins
    assert table.to_frame().iloc[0].tolist()[2:] == [wins, 6, wins / 6, expected]
    assert "noise" not in str(table)
    assert success(data.isel(generation=[0, -1])).to_csv() == table.to_csv()


def test_stored_results_along_the_grid():
    data = er.load(STORED)
    frame = compare(data, 0.01, along="min_step").to_frame()
    assert frame.columns.tolist()[:3] == ["problem", "strategy", "min_step"]
    assert_allclose(frame["mean"], data["fun"].mean("trial").values.ravel())
    assert frame["mark"].tolist() == ["", "≈"] * 2
    assert friedman(data, along="min_step").to_frame()["mean_rank"].tolist() == [1.5, 1.5]
    table = success(data, 100)
    assert table.to_frame()["success_rate"].tolist() == [0, 0, 1, 1]
    assert "noise (moved / noisy)" in table.notes[-1]
    with pytest.raises(ValueError, match="pass along='min_step'"):
        compare(data, "small RES")


def test_the_columns_of_each_frame():
    data = finals(np.arange(24).reshape(3, 2, 4))
    for table, columns in [
        (compare(data, "A"), "problem strategy mean std p_value mark"),
        (friedman(data), "strategy mean_rank blocks statistic p_value"),
        (friedman(data).post_hoc, "strategy against rank_difference z p_value p_holm mark"),
        (success(data, 9), "problem strategy successes trials success_rate expected_evaluations"),
    ]:
        assert table.to_frame().columns.tolist() == columns.split()


def test_each_grid_point_stands_alone():
    values = np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    data = xr.concat([finals(v) for v in values], "mode").assign_coords(mode=["none", "2"])
    for function in (lambda d: compare(d, "A")), friedman, (lambda d: success(d, 0)):
        whole = function(data).to_frame().query("mode == '2'").drop(columns="mode")
        assert whole.reset_index(drop=True).equals(function(finals(values[1])).to_frame())
    for baseline, marks in (None, [True, False]), (2, [False, True]):
        assert (
            compare(data, baseline, along="mode").to_frame()["p_value"][:2].isna().tolist() == marks
        )


@pytest.mark.parametrize("drop", [False, True])
def test_narrowed_data(drop):
    data = er.load(STORED).sel(strategy="small RES", problem="sphere", trial=0, drop=drop)
    table = compare(data, 0, along="min_step", generation=2)
    assert_allclose(table.to_frame()["mean"], data["best_so_far"].sel(generation=2))
    assert "so few trials" in str(table)
    assert "One block" in str(friedman(data, along="min_step"))
    assert "1/1" in str(success(data.sel(min_step=0, drop=drop), 1e9))
    at_two = compare(data.sel(generation=2), 0, along="min_step", generation=2)
    assert at_two.to_csv() == table.to_csv()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: compare(d["fun"], "A"), "data must be the Dataset"),
        (lambda d: compare(d[["evaluations"]], "A"), "data has no 'fun'"),
        (lambda d: compare(d.isel(trial=[]), "A"), "data is empty along 'trial'"),
        (lambda d: compare(d, "a"), "baseline 'a' .* Did you mean 'A'"),
        (lambda d: compare(d, ["A"]), "baseline .* Choose from"),
        (lambda d: compare(d.sel(strategy="A"), "A"), "keep two or more"),
        (lambda d: compare(d, "A", alpha=5), "alpha must be"),
        (lambda d: compare(d, "A", alpha=[0.05]), "alpha must be"),
        (lambda d: compare(d, "A", along="trial"), "Unknown along"),
        (lambda d: compare(d, "A", tolerance=-1), "tolerance must be"),
        (lambda d: compare(d, "A", generation=4), r"generation must be .*\[1, 2, 3\]"),
        (lambda d: friedman(d, blocks="trial"), "Did you mean 'trials'"),
        (lambda d: friedman(d, average="mode"), "Unknown average"),
        (lambda d: success(d), "target is needed"),
        (lambda d: success(d, NAN), "target must be"),
        (lambda d: success(d.sel(generation=[3, 1]), 0), "rising order"),
        (lambda d: success(d.sel(generation=3, drop=True), 0), "no generation"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(curves(np.ones((2, 1, 2, 3))))
