"""Whole figures for a sweep, of many panels."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from evojax_robust.analysis import escaping, fonts, plots
from evojax_robust.analysis.cells import Cell, combinations, distinct, grid_names, label
from evojax_robust.analysis.pictures import can_draw, draw
from evojax_robust.problems.problem import Problem

_MOST_PANELS, _MOST_PICTURES = 60, 16

#: As many curves as there are colours can share a panel.
_MOST_CURVES = 10


def convergence_figure(data: xr.Dataset, y: str = "best") -> Figure:
    """A panel for each problem, with a curve for each strategy and grid point.

    With too many curves, the grid's first axes are spread over panels. Strategies never are.
    """
    grid, x = grid_names(data), _x_axis(data)
    for split in range(len(grid) + 1):
        curves = plots.curves_along(data, ["strategy", *grid[split:]], y)
        # One strategy's curves along the last axis stay together, however many they are.
        family = data.sizes[grid[-1]] if grid[split:] else 1
        if len(curves) <= max(_MOST_CURVES, family + data.sizes["strategy"] - 1):
            break
    panels = [(cell, cell) for cell in combinations(data, ["problem", *grid[:split]])]
    each = len(panels) // data.sizes["problem"]
    abreast = each if 1 < each <= 5 else 3
    figure = _panels(
        data, panels, abreast, lambda ax, one: plots.draw_history(ax, one, x, y, curves)
    )
    for first in range(0, len(figure.axes), each):  # one problem's panels on one scale
        own = figure.axes[first : first + each]
        if len(own) > 1 and len({ax.get_yscale() for ax in own}) == 1:
            limits = np.array([ax.get_ylim() for ax in own])
            for ax in own:
                ax.set_ylim(limits.min(), limits.max())
    figure.supylabel(f"{figure.get_supylabel()}: median and quartiles", fontsize="medium")
    return figure


def diagnostic_figure(data: xr.Dataset, record: str) -> Figure:
    """A panel of "t2" or of principal components for each problem, strategy and grid point."""
    plot = plots.draw_t2 if record == "t2" else functools.partial(plots.draw_pca, record=record)
    return _panels(data, distinct(data, ["problem", "strategy", *grid_names(data)]), 3, plot)


def solutions_figure(data: xr.Dataset, problems: dict[str, Problem]) -> Figure | None:
    """The median trial's solution for each strategy and grid point, where there is a picture."""
    cells = distinct(data, ["problem", "strategy", *grid_names(data)])
    panels = [pair for pair in cells if can_draw(problems[pair[0]["problem"]])][:_MOST_PICTURES]
    if not panels:
        return None
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.3 * columns, 3.8 * rows), layout="compressed")
    for number, (panel, labels) in enumerate(panels, 1):
        trials, ax = data[["fun", "x"]].sel(panel), figure.add_subplot(rows, columns, number)
        x = trials["x"].values[np.argsort(trials["fun"].values)[(data.sizes["trial"] - 1) // 2]]
        draw(problems[panel["problem"]], x[~np.isnan(x)], ax)
        varied = [str(value) for name, value in labels.items() if data.sizes[name] > 1]
        ax.set_title(", ".join(varied), fontsize="medium")
    fonts.set_labels(ax.title for ax in figure.axes)
    return figure


def _panels(
    data: xr.Dataset, panels: list[tuple[Cell, Cell]], abreast: int, plot: Callable[..., Any]
) -> Figure:
    """Draw `panels`, each a selection and its labels, with shared axis names and one legend."""
    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), abreast)
    rows, width = math.ceil(len(shown) / columns), max(3.6 * columns, 7.5)
    figure = Figure(layout="constrained")
    for number, (panel, labels) in enumerate(shown, 1):
        ax = plot(figure.add_subplot(rows, columns, number), data.sel(panel))
        named = {k: v for k, v in labels.items() if data.sizes[k] > 1}
        ax.set_title(label(named or {"problem": panel["problem"]}), fontsize="medium")
        names = ax.get_xlabel(), ax.get_ylabel()
        ax.set(xlabel="", ylabel="")
    left_out = (
        f" (the first {len(shown)} of {len(panels)} panels)" if len(shown) < len(panels) else ""
    )
    figure.supxlabel(names[0] + left_out, fontsize="medium")
    figure.supylabel(names[1], fontsize="medium")

    lines, words = (entries[:_MOST_PANELS] for entries in plots.legend_entries(ax))
    each_row = max(1, int(12 * width / (max(map(escaping.width, words)) + 8)))
    options = {"loc": "outside upper center", "ncols": each_row, "frameon": False}
    legend = plots.legend_texts(figure, lines, words, **options)
    fonts.set_labels([*legend, *(ax.title for ax in figure.axes)])
    height = (2.7 if columns > 2 else 3.4) * rows + 0.7 + 0.25 * math.ceil(len(words) / each_row)
    figure.set_size_inches(width, height)
    return figure


def _x_axis(data: xr.Dataset) -> str:
    """Generations if they cost every strategy the same, and else evaluations."""
    first, last = (data["evaluations"].isel(generation=i) for i in (0, -1))
    pace = (last / data["generations"]).where(data["generations"] > 0)
    even = not ((pace != first.max("strategy")) & pace.notnull()).any()
    return "generation" if even else "evaluations"
