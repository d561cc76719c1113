"""Convergence plots: the median over trials, within its quartiles, on a log scale."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evojax_robust.analysis.observations import by_evaluations
from evojax_robust.analysis.pictures import can_draw, draw
from evojax_robust.analysis.summary import combinations, grid_names, quantiles
from evojax_robust.problems.problem import Problem

_MOST_POINTS, _MOST_PICTURES = 1500, 16
_LINEAR = "true_feasibility", "noise_share", "count", "restarts"
_LINE_STYLES = "-", "--", "-.", ":"


def convergence_figure(data: xr.Dataset, x: str = "generation", y: str = "best") -> Figure:
    """A panel for each problem, with a curve for each strategy.

    If there is a grid, each strategy has its own panel and each grid point a curve. `x` is
    "generation" or "evaluations", and `y` any record of one number a generation.
    """
    varied = grid_names(data)
    panels = list(combinations(data, ["problem", "strategy"] if varied else ["problem"]))
    curves = list(combinations(data, varied or ["strategy"]))
    columns = data.sizes["strategy"] if varied else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    labels, width = [_label(curve) for curve in curves], max(3.6 * columns, 6)
    abreast = max(1, int(12 * width / (max(map(len, labels)) + 8)))
    height = 2.7 * rows + 0.7 + 0.25 * math.ceil(len(labels) / abreast)
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharey="row" if varied else False).ravel()
    for ax, panel in zip(axes, panels, strict=False):
        shown = data[[y, "evaluations"]].sel(problem=panel["problem"])
        floor = -np.inf if y in _LINEAR else _set_scale(ax, shown[y].values)
        if x == "evaluations" and "true_value" in data:  # under noise, progress is a power law
            ax.set_xscale("log")
        for number, curve in enumerate(curves):
            chosen = {k: v for k, v in (panel | curve).items() if k != "problem"}
            _draw(ax, shown.sel(chosen), x, y, floor, number)
        if y == "best" and "target" in data.attrs and data.attrs["target"] > floor:
            ax.axhline(data.attrs["target"], color="0.4", linewidth=0.8, linestyle=":")
            _note(ax, data.attrs["target"], "target")
        ax.set_title(": ".join(panel.values()), parse_math=False, fontsize="medium")
        ax.grid(alpha=0.25)
    for ax in axes[len(panels) :]:
        ax.remove()
    figure.supxlabel(x, fontsize="medium")
    quantity = "best value observed" if y == "best" else y
    figure.supylabel(f"{quantity}: median and quartiles", fontsize="medium")
    legend = figure.legend(
        axes[0].lines[: len(curves)],
        labels,
        loc="outside upper center",
        ncols=abreast,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def solutions_figure(data: xr.Dataset, problems: dict[str, Problem]) -> Figure | None:
    """The median trial's solution for each strategy and grid point, where there is a picture."""
    cells = combinations(data, ["problem", "strategy", *grid_names(data)])
    panels = [cell for cell in cells if can_draw(problems[cell["problem"]])][:_MOST_PICTURES]
    if not panels:
        return None
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.4 * columns, 3.6 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        trials, ax = data[["fun", "x"]].sel(panel), figure.add_subplot(rows, columns, number)
        x = trials["x"].values[np.argsort(trials["fun"].values)[(data.sizes["trial"] - 1) // 2]]
        draw(problems[panel["problem"]], x[~np.isnan(x)], ax)
        varied = [str(value) for name, value in panel.items() if data.sizes[name] > 1]
        ax.set_title(", ".join(varied), parse_math=False, fontsize="medium")
    return figure


def _set_scale(ax: Axes, values: np.ndarray) -> float:
    """Choose the scale for `values`, and return the height at which to draw an exact zero."""
    finite = values[np.isfinite(values)]
    smallest = np.abs(finite[finite != 0]).min(initial=np.inf)
    if not np.isfinite(smallest):
        return -np.inf
    if finite.min() < 0:
        if finite.max() < -10 * finite.min():
            return -np.inf
        ax.set_yscale("symlog", linthresh=max(smallest, 1e-6 * -finite.min()))
        return -np.inf
    ax.set_yscale("log")
    floor = max(float(smallest) / 10, 1e-300)
    if finite.min() == 0:
        _note(ax, floor, "exactly 0")
    return floor


def _note(ax: Axes, height: float, text: str) -> None:
    where = ax.get_yaxis_transform()
    style: dict[str, Any] = {"ha": "right", "va": "bottom", "size": "small", "color": "0.3"}
    ax.text(0.99, height, text, transform=where, clip_on=True, in_layout=False, **style)


def _draw(ax: Axes, trials: xr.Dataset, x: str, y: str, floor: float, number: int) -> None:
    # The generation axis is that of the longest run; this curve ends with its own last trial.
    spent = trials["evaluations"].values
    if x == "generation":
        kept = np.linspace(0, spent.argmax(axis=-1).max(), _MOST_POINTS)
        trials = trials.isel(generation=np.unique(kept.astype(int)))
    else:
        spaced = np.geomspace if ax.get_xscale() == "log" else np.linspace
        budgets = np.unique(spaced(spent[:, 0].max(), spent.max(), _MOST_POINTS).round())
        trials = by_evaluations(trials, budgets).squeeze(["strategy", "problem"])
    band = quantiles(trials[y].values, [0.25, 0.5, 0.75], bool(trials.attrs.get("maximize")))
    low, median, high = np.where(np.isfinite(band), np.maximum(band, floor), np.nan)
    colour = colormaps["tab10"](number % 10)
    ax.plot(trials[x], median, color=colour, linestyle=_LINE_STYLES[number % len(_LINE_STYLES)])
    ax.fill_between(trials[x], low, high, color=colour, alpha=0.2, linewidth=0)


def _label(curve: dict[str, Any]) -> str:
    return curve.get("strategy") or ", ".join(f"{name} = {value}" for name, value in curve.items())
