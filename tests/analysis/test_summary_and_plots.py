import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import evojax_robust as er
from evojax_robust.analysis import plot_history
from evojax_robust.analysis.figures import convergence_figure
from evojax_robust.analysis.summary import quantiles, summary


def dataset(best, label="A", **attrs):
    """One strategy on one problem, from curves [trial, generation]."""
    best, dims = np.array(best, float)[None, None], ("strategy", "problem", "trial", "generation")
    generation = np.arange(1, best.shape[-1] + 1)
    variables = {
        "best": (dims, best),
        "evaluations": (dims, np.broadcast_to(10 * generation, best.shape)),
        "fun": (dims[:3], best[..., -1]),
        "generations": (dims[:3], 1 + np.argmin(best, axis=-1)),
        "status": (dims[:3], np.where(best[..., -1] <= 1, "target", "generations")),
    }
    coords = {"strategy": [label], "problem": [label], "generation": generation}
    return xr.Dataset(variables, coords, attrs)


def test_quantiles_are_numpys_with_nan_as_the_worst():
    values, shares = np.random.default_rng(0).normal(size=(10, 3)), [0.25, 0.5, 0.75]
    np.testing.assert_allclose(quantiles(values, shares, False), np.quantile(values, shares, 0))
    assert quantiles(np.array([1, 2, np.nan]), [0.5], False) == 2
    assert quantiles(np.array([1, 2, np.nan]), [0.5], True) == 1


def test_summary():
    row = summary(dataset([[9, 9, 0], [1, 1, 1], [9, 8, 7]], target=1.0)).iloc[0]
    assert row.tolist() == ["A", "A", 1, 0.5, 4, "2/3", "2"]


def test_the_curve_is_the_median_and_zero_is_drawn_below_all_else():
    figure = convergence_figure(dataset([[100, 1, 0], [300, 10, 0], [200, 5, 3]]))
    (ax,) = figure.axes
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 200], [2, 5], [3, 0.1]])
    assert [text.get_text() for text in ax.texts] == ["exactly 0"]


@pytest.mark.parametrize(
    ("best", "scale"),
    [
        ([[300, -2]], "symlog"),
        ([[3, -2]], "linear"),
        ([[0, 0]], "linear"),
        ([[np.nan, np.inf]], "linear"),
    ],
)
def test_awkward_values_and_labels_are_drawn(best, scale):
    figure = convergence_figure(dataset(best, label=r"_a $\nonsense$"))
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_yscale() == scale
    assert figure.legends[0].get_texts()[0].get_text() == r"_a $\nonsense$"


def test_a_short_run_keeps_its_points_beside_a_long_one():
    data = dataset([1 / np.minimum(np.arange(1, 100_001), 50)])
    data["evaluations"] = np.minimum(data["evaluations"], 500)
    line = plot_history(data, x="evaluations", ax=Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_xdata(), np.arange(10, 501, 10))


def test_a_diagnostic_is_drawn_over_the_trials_still_running_on_the_given_axes():
    data = dataset([[1, 1], [1, 1], [1, 1]])
    data["step_size"] = data["best"].copy(data=[[[[1, np.nan], [2, np.nan], [3, 5]]]])
    ax = Figure().subplots()
    assert er.analysis.plot_history(data, "step_size", ax=ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [2, 5]


def test_t2_profiles_and_contribution_rates():
    data = dataset([[1, 1]]).assign_coords(t2_generation=[2])
    dims = "strategy", "problem", "trial"
    data["t2"] = (*dims, "t2_generation", "member"), [[[[[1.0, 4, 2]]]]]
    data["pca_rates"] = (*dims, "generation", "component"), [[[[[0.5, 0.5], [0.75, 0.25]]]]]
    left, right = Figure().subplots(1, 2)
    assert er.analysis.plot_t2(data, ax=left).lines[0].get_ydata().tolist() == [4, 2, 1]
    assert er.analysis.plot_pca(data, ax=right).lines[1].get_ydata().tolist() == [0.75, 1]
    with pytest.raises(ValueError, match=r"narrow it with .sel\(strategy"):
        er.analysis.plot_t2(xr.concat([data, data], "strategy"), ax=left)
