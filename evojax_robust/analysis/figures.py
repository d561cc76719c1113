"""Whole figures for a sweep, of many panels."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from evojax_robust.analysis import escaping, fonts, fronts, plots
from evojax_robust.analysis.cells import Cell, combinations, distinct, grid_names, has_fronts, label
from evojax_robust.analysis.front_plots import draw_front
from evojax_robust.analysis.pictures import can_draw, draw
from evojax_robust.problems.problem import Problem

_MOST_PANELS, _MOST_PICTURES = 60, 16

#: As many curves as there are colours can share a panel.
_MOST_CURVES = 10


def convergence_figure(data: xr.Dataset, y: str = "best") -> Figure:
    """A panel for each problem, with a curve for each strategy and grid point.

    With too many curves, the grid's first axes are spread over panels. Strategies never are.
    """
    x, (panels, curves) = _x_axis(data), _arranged(data, ["problem"], y)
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


def progress_record(data: xr.Dataset, preferred: str | None = None) -> str:
    """The record that best shows how the searches converge."""
    names = [preferred, *fronts.INDICATORS] if has_fronts(data) else []
    return next((name for name in names if name and name in plots.curve_names(data)), "best")


def front_figures(data: xr.Dataset) -> dict[str, Figure]:
    """By name, a figure for the problems with two objectives, and one for those with more."""
    if not has_fronts(data):
        return {}
    by_problem = data["fun"].transpose("problem", ..., "objective").values
    is_pair = np.array([fronts.own_objectives(values).sum() == 2 for values in by_problem])
    pairs, others, figures = data.isel(problem=is_pair), data.isel(problem=~is_pair), {}
    apart = [dim for dim in ("problem", "item") if dim in data.dims]
    if is_pair.any():
        panels, curves = _arranged(pairs, apart, "best")
        figures["fronts"] = _panels(pairs, panels, 3, lambda ax, one: draw_front(ax, one, curves))

    def parallel(ax: Any, one: xr.Dataset) -> Any:
        """Lines would hide each other, so a panel has one front, on the axes of its problem."""
        cell = {dim: one[dim].item() for dim in dims}
        whole = others.sel({dim: cell.pop(dim) for dim in apart})
        colour = data["strategy"].values.tolist().index(cell["strategy"])
        return draw_front(ax, whole, [plots.Curve(cell, "", colour, 0)])

    if not is_pair.all():
        dims = list(dict.fromkeys([*apart, "strategy", *grid_names(data)]))
        abreast = 2 if data.sizes["strategy"] in (2, 4) else 3
        figures["parallel-coordinates"] = _panels(others, distinct(others, dims), abreast, parallel)
    return figures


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


def _arranged(
    data: xr.Dataset, apart: list[str], y: str
) -> tuple[list[tuple[Cell, Cell]], list[plots.Curve]]:
    """The panels, which the dimensions `apart` never share, and the curves in each."""
    grid = [name for name in grid_names(data) if name not in apart]
    for split in range(len(grid) + 1):
        curves = plots.curves_along(data, ["strategy", *grid[split:]], y)
        # One strategy's curves along the last axis stay together, however many they are.
        family = data.sizes[grid[-1]] if grid[split:] else 1
        if len(curves) <= max(_MOST_CURVES, family + data.sizes["strategy"] - 1):
            break
    return [(cell, cell) for cell in combinations(data, [*apart, *grid[:split]])], curves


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
        if has_fronts(data):  # another figure may hold the other problems
            named = {"problem": panel["problem"]} | named
        ax.set_title(label(named or {"problem": panel["problem"]}), fontsize="medium")
        names = ax.get_xlabel(), ax.get_ylabel()
        ax.set(xlabel="", ylabel="")
    left_out = (
        f" (the first {len(shown)} of {len(panels)} panels)" if len(shown) < len(panels) else ""
    )
    texts = [
        figure.supxlabel(names[0] + left_out, fontsize="medium"),
        figure.supylabel(names[1], fontsize="medium"),
    ]

    lines, words = (entries[:_MOST_PANELS] for entries in plots.legend_entries(ax))
    each_row = max(1, int(12 * width / (max(map(escaping.width, words), default=0) + 8)))
    options = {"loc": "outside upper center", "ncols": each_row, "frameon": False}
    texts += plots.legend_texts(figure, lines, words, **options) if lines else []
    fonts.set_labels([*texts, *(ax.title for ax in figure.axes)])
    height = (2.7 if columns > 2 else 3.4) * rows + 0.7 + 0.25 * math.ceil(len(words) / each_row)
    figure.set_size_inches(width, height)
    return figure


def _x_axis(data: xr.Dataset) -> str:
    """Generations if they cost every strategy the same, and else evaluations."""
    first, last = (data["evaluations"].isel(generation=i) for i in (0, -1))
    pace = (last / data["generations"]).where(data["generations"] > 0)
    even = not ((pace != first.max("strategy")) & pace.notnull()).any()
    return "generation" if even else "evaluations"
