"""Plots of fronts, and of their spread over trials."""

from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis import fonts, fronts, plots
from evojax_robust.analysis.cells import grid_names, has_fronts, has_result
from evojax_robust.analysis.samples import variable
from evojax_robust.engine.results.result import Result

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_STEPS = 3000
_QUARTILES = 0.25, 0.5, 0.75


def plot_front(data: "Result | xr.Dataset", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the trade-offs that were found between several objectives, and their spread over trials.

    With two objectives, one trial is drawn as points. Several are drawn as the median attainment
    surface, which bounds what at least half of the trials reached, with a band between the
    quartiles.

    With more objectives, each point is a line across parallel axes. Of several trials, that with
    the median hypervolume is drawn. Bars span the quartiles of the trials' lowest and highest
    values in each objective.

    Args:
        data: The result of `minimize`, or the dataset from `sweep` or `load`, narrowed with `.sel`
            to one problem. Each strategy, grid point and item is drawn apart.
        ax: Where to draw; by default pyplot's current axes.
    """
    data = _as_dataset(data) if isinstance(data, Result) else data
    fun = variable(data, "fun")
    if not has_fronts(data):
        raise ValueError("data has one objective, and so no front: use plot_history.")
    if fun.sizes.get("problem", 1) > 1:
        raise ValueError("data must hold one problem: narrow it with .sel(problem=...).")
    dims = [dim for dim in ("problem", "strategy") if dim in data.dims] + grid_names(data)
    curves = plots.curves_along(data, dims, "best")
    ax = draw_front(plots.axes(ax), data, curves)
    if ax.get_xlabel() or not curves[0].label:
        return plots.with_legend(ax)
    ax.set_ylim(top=1.2 + 0.1 * ((len(curves) + 1) // 2))  # room above the parallel axes
    return plots.with_legend(ax, loc="upper center", ncols=2)


def draw_front(ax: "Axes", data: "xr.Dataset", curves: list[plots.Curve]) -> "Axes":
    """`plot_front` for the given curves, without a legend. All of `data` sets parallel axes."""
    from matplotlib import colormaps

    costs = fronts.costs(data)
    own = fronts.own_objectives(costs.values)
    costs, signs = costs.isel(objective=own), fronts.signs(data)[own]
    costs = costs.where((abs(costs) < np.inf).all("objective"))
    points = costs.values[costs.notnull().values].reshape(-1, len(signs))
    points = points if len(points) else np.zeros((1, len(signs)))
    ends = np.array([(signs * points).min(axis=0), (signs * points).max(axis=0)])
    for number, curve in enumerate(curves):
        trials = costs.sel(curve.cell).values.reshape(-1, *costs.shape[-2:])
        held = has_result(data.sel(curve.cell)).values.ravel()
        trials = trials[np.broadcast_to(held, len(trials))]
        colour = colormaps["tab10"](curve.colour % 10)
        style: dict[str, Any] = {"color": colour, "label": curve.label or None}
        if len(signs) > 2:
            offset = 0.06 * (number - (len(curves) - 1) / 2) / max(1, len(curves) / 6)
            _parallel(ax, trials, signs, ends, offset, style)
        elif len(trials) > 1:
            style["linestyle"] = plots.LINE_STYLES[curve.style % len(plots.LINE_STYLES)]
            _surfaces(ax, trials, signs, points.max(axis=0), style)
        else:
            marker = ".x+1"[curve.style % 4]
            ax.plot(*(signs * trials.reshape(-1, 2)).T, marker, **style)
    names = [
        f"{name} (maximised)" if sign < 0 else str(name)
        for name, sign in zip(costs["objective"].values, signs, strict=True)
    ]
    if len(signs) > 2:
        _parallel_axes(ax, names, ends)
    else:
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.grid(alpha=0.25)
        fonts.set_labels([ax.xaxis.label, ax.yaxis.label])
    return ax


def _as_dataset(result: Result) -> "xr.Dataset":
    import xarray as xr

    if result._answers is None:
        raise TypeError("plot_front needs the result of a call outside jit, vmap and scan.")
    heading = result._answers.heading
    if not (objectives := heading["objectives"]):
        raise ValueError("The result has one objective, and so no front: pass objectives=.")
    dims = ["item"] * bool(heading["items"]) + ["trial"] * heading["has_trials"]
    return xr.Dataset(
        {"fun": ([*dims, "point", "objective"], result.fun), "status": (dims, result.status)},
        {"objective": list(objectives)},
        {"maximize": [int(sign < 0) for sign in objectives.values()]},
    )


def _surfaces(
    ax: "Axes", trials: np.ndarray, signs: np.ndarray, worst: np.ndarray, style: dict[str, Any]
) -> None:
    """The attainment surfaces of the costs [trial, point, 2], out to the `worst` costs."""
    steps = np.unique(np.append(trials[..., 0][~np.isnan(trials[..., 0])], worst[0]))
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int))]
    reached = np.empty((len(trials), len(steps)))  # the best second cost, within each first cost
    for row, front in zip(reached, trials, strict=True):
        first, second = front[np.argsort(front[:, 0])].T
        best = np.fmin.accumulate(np.append(np.inf, second))
        row[:] = best[np.searchsorted(first, steps, side="right")]
    low, median, high = np.quantile(reached, _QUARTILES, axis=0, method="inverted_cdf")
    x, (low, high) = signs[0] * steps, signs[1] * np.minimum([low, high], worst[1])
    ax.fill_between(x, low, high, step="post", color=style["color"], alpha=0.2, linewidth=0)
    shown = np.isfinite(median)
    x, y = x[shown], signs[1] * median[shown]
    if len(x):  # the surface begins with an edge, from the worst value to its first corner
        x, y = np.append(x[0], x), np.append(signs[1] * worst[1], y)
    is_point = len(x) == 2  # which could not be seen as a line
    ax.plot(x, y, drawstyle="steps-post", marker="o" if is_point else "", **style)


def _parallel(
    ax: "Axes",
    trials: np.ndarray,
    signs: np.ndarray,
    ends: np.ndarray,
    offset: float,
    style: dict[str, Any],
) -> None:
    """The median of the costs [trial, point, objective], with `ends` at the heights 0 and 1."""
    from matplotlib.collections import LineCollection

    ax.plot([], [], **style)  # for the legend
    if not len(trials := trials[~np.isnan(trials).all(axis=(1, 2))]):
        return
    heights = (signs * trials - ends[0]) / np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
    median = heights[np.argsort(fronts.hypervolumes(trials))[len(trials) // 2]]
    places, colour = np.arange(len(signs)), style["color"]
    lines = [np.column_stack([places, point]) for point in median[~np.isnan(median[:, 0])]]
    alpha = min(0.9, 3 / len(lines) ** 0.5)
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, alpha=alpha))
    for extreme in (np.nanmin, np.nanmax) if len(trials) > 1 else ():
        low, high = np.quantile(extreme(heights, axis=1), _QUARTILES[::2], axis=0)
        bar: dict[str, Any] = {"facecolor": colour, "edgecolor": "black", "linewidth": 0.6}
        ax.bar(places + offset, high - low, 0.06, low, zorder=3, **bar)


def _parallel_axes(ax: "Axes", names: list[str], ends: np.ndarray) -> None:
    for place, (low, high) in enumerate(ends.T):
        ax.text(place, -0.03, f"{low:.3g}", ha="center", va="top", size="small")
        ax.text(place, 1.03, f"{high:.3g}", ha="center", va="bottom", size="small")
    ax.vlines(range(len(names)), 0, 1, color="0.3", linewidth=0.8)
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
    ax.set_xticks(range(len(names)), names, **slant)
    ax.set(xlim=(-0.35, len(names) - 0.65), ylim=(-0.12, 1.12), yticks=[])
    fonts.set_labels(labels := ax.get_xticklabels())
    ax.set_xticklabels([text.get_text() for text in labels])  # or drawing would restore the names
