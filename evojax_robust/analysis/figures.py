"""Whole figures for a sweep: a panel for each problem or strategy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from evojax_robust.analysis.pictures import can_draw, draw
from evojax_robust.analysis.plots import label, plot_history
from evojax_robust.analysis.summary import combinations, grid_names
from evojax_robust.problems.problem import Problem

_MOST_PANELS, _MOST_PICTURES = 60, 16


def convergence_figure(data: xr.Dataset, y: str = "best") -> Figure:
    """A panel for each problem, with a curve for each strategy.

    If there is a grid, each strategy has its own panel and each grid point a curve.
    """
    by_strategy, x = bool(grid_names(data)), _x_axis(data)
    panels = list(combinations(data, ["problem", "strategy"] if by_strategy else ["problem"]))
    abreast = data.sizes["strategy"] if by_strategy and 1 < data.sizes["strategy"] <= 4 else 3
    figure = _panels(data, panels, abreast, lambda one, ax: plot_history(one, y, x=x, ax=ax))
    if by_strategy:  # one problem's panels on one scale
        for problem in {panel["problem"] for panel in panels}:
            own = [a for a, p in zip(figure.axes, panels, strict=False) if p["problem"] == problem]
            if len({ax.get_yscale() for ax in own}) == 1:
                limits = np.array([ax.get_ylim() for ax in own])
                for ax in own:
                    ax.set_ylim(limits.min(), limits.max())
    figure.supylabel(f"{figure.get_supylabel()}: median and quartiles", fontsize="medium")
    return figure


def diagnostic_figure(data: xr.Dataset, plot: Callable[..., Any], *record: str) -> Figure:
    """A panel of `plot_t2` or `plot_pca` for each problem, strategy and grid point."""
    panels = list(combinations(data, ["problem", "strategy", *grid_names(data)]))
    return _panels(data, panels, 3, lambda one, ax: plot(one, *record, ax=ax))


def solutions_figure(data: xr.Dataset, problems: dict[str, Problem]) -> Figure | None:
    """The median trial's solution for each strategy and grid point, where there is a picture."""
    cells = combinations(data, ["problem", "strategy", *grid_names(data)])
    panels = [cell for cell in cells if can_draw(problems[cell["problem"]])][:_MOST_PICTURES]
    if not panels:
        return None
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.3 * columns, 3.8 * rows), layout="compressed")
    for number, panel in enumerate(panels, 1):
        trials, ax = data[["fun", "x"]].sel(panel), figure.add_subplot(rows, columns, number)
        x = trials["x"].values[np.argsort(trials["fun"].values)[(data.sizes["trial"] - 1) // 2]]
        draw(problems[panel["problem"]], x[~np.isnan(x)], ax)
        varied = [str(value) for name, value in panel.items() if data.sizes[name] > 1]
        ax.set_title(", ".join(varied), parse_math=False, fontsize="medium")
    return figure


def _panels(
    data: xr.Dataset, panels: list[dict[str, Any]], abreast: int, plot: Callable[..., Any]
) -> Figure:
    """The first panels, with their axes' names and their legend given once."""
    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), abreast)
    rows, width = math.ceil(len(shown) / columns), max(3.6 * columns, 7.5)
    figure = Figure(layout="constrained")
    for number, panel in enumerate(shown, 1):
        ax = plot(data.sel(panel), figure.add_subplot(rows, columns, number))
        named = {k: v for k, v in panel.items() if data.sizes[k] > 1} or {
            "problem": panel["problem"]
        }
        ax.set_title(label(named), parse_math=False, fontsize="medium", wrap=False)
        legend, names = ax.get_legend(), (ax.get_xlabel(), ax.get_ylabel())
        legend.remove()
        ax.set(xlabel="", ylabel="")
    left_out = (
        f" (the first {len(shown)} of {len(panels)} panels)" if len(shown) < len(panels) else ""
    )
    figure.supxlabel(names[0] + left_out, fontsize="medium")
    figure.supylabel(names[1], fontsize="medium")

    labels = [text.get_text() for text in legend.get_texts()][:_MOST_PANELS]
    each_row = max(1, int(12 * width / (max(map(len, labels)) + 8)))
    handles = legend.legend_handles[: len(labels)]
    shared = figure.legend(
        handles, labels, loc="outside upper center", ncols=each_row, frameon=False
    )
    for text in shared.get_texts():
        text.set_parse_math(False)
    height = (2.7 if columns > 2 else 3.4) * rows + 0.7 + 0.25 * math.ceil(len(labels) / each_row)
    figure.set_size_inches(width, height)
    return figure


def _x_axis(data: xr.Dataset) -> str:
    """Generations if they cost every strategy the same, and else evaluations."""
    first, last = (data["evaluations"].isel(generation=i) for i in (0, -1))
    pace = (last / data["generations"]).where(data["generations"] > 0)
    even = not ((pace != first.max("strategy")) & pace.notnull()).any()
    return "generation" if even else "evaluations"
