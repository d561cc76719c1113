"""Plots of a sweep's records. Each draws on the axes that it is given, and returns them."""

from collections import Counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evojax_robust.analysis import fonts, fronts
from evojax_robust.analysis.cells import Cell, distinct, has_fronts, has_result, label
from evojax_robust.analysis.observations import by_evaluations
from evojax_robust.analysis.samples import label_dims, variable
from evojax_robust.analysis.summary import quantiles
from evojax_robust.core.basics import checks
from evojax_robust.engine.device import records

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_GENERATIONS = 1500, 6
_LINEAR = "true_feasibility", "noise_share", "count", "restarts", "hypervolume"
LINE_STYLES = "-", "--", "-.", ":"

#: The axes that show counts, and so have ticks at whole numbers only.
_COUNTS = "generation", "evaluations", "member, by rank", "components", "restarts"


class Curve(NamedTuple):
    """One line of a plot of histories."""

    cell: Cell
    label: str
    colour: int
    style: int


def plot_history(
    data: "xr.Dataset", y: str = "best", *, x: str = "generation", ax: "Axes | None" = None
) -> "Axes":
    """Plot the median of a record over trials, with a band between its quartiles.

    Args:
        data: The dataset from `sweep` or `load`, whole or narrowed with `.sel`. Each strategy,
            problem and grid point gets a curve. A strategy that lacks a hyperparameter of the grid
            gets one curve for all values of it.
        y: A record with one number per generation, such as "best" or "step_size". With several
            objectives, "best" is of the first alone; "hypervolume" and "igd_plus" judge them all.
        x: "generation" or "evaluations".
        ax: Where to draw; by default pyplot's current axes.
    """
    checks.choice("x", x, ("generation", "evaluations"))
    checks.choice("y", y, curve_names(data))
    curves = curves_along(data, label_dims(data[y]), y)
    return with_legend(draw_history(axes(ax), data, x, y, curves))


def curves_along(data: "xr.Dataset", dims: list[str], y: str) -> list[Curve]:
    """The distinct curves of the record `y` along `dims`.

    Where several strategies vary over a few grid points, each strategy has a colour and each point
    a line style. Otherwise each curve has its own of both.
    """
    cells = distinct(data, dims, y)
    varied = [dim for dim in dims if data.sizes[dim] > 1] or [d for d in dims if d == "strategy"]
    owners = [(cell.get("problem"), cell.get("strategy")) for cell, _ in cells]
    numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
    sizes = sorted(Counter(owners).values())
    by_owner = len(sizes) > 1 and sizes[-2] > 1 and sizes[-1] <= len(LINE_STYLES)
    curves = [
        Curve(
            cell,
            label({dim: labels[dim] for dim in varied}),
            numbers[owner] if by_owner else number,
            owners[:number].count(owner) if by_owner else number,
        )
        for number, ((cell, labels), owner) in enumerate(zip(cells, owners, strict=True))
    ]
    if records.named(y).needs:  # some strategies have no such quantity
        return [curve for curve in curves if data[y].sel(curve.cell).notnull().any()] or curves
    return curves


def draw_history(ax: "Axes", data: "xr.Dataset", x: str, y: str, curves: list[Curve]) -> "Axes":
    """`plot_history` for the given curves, without a legend."""
    shown = data[list({y, "evaluations"})]
    floor = -np.inf if y in _LINEAR else _set_scale(ax, shown[y].values)
    if x == "evaluations" and "true_value" in data:  # under noise, progress is a power law
        ax.set_xscale("log")
    for curve in curves:
        _draw(ax, shown.sel(curve.cell), x, y, floor, curve, 0.2 if len(curves) <= 6 else 0.07)
    if y == "best" and "target" in data.attrs and data.attrs["target"] > floor:
        ax.axhline(data.attrs["target"], color="0.4", linewidth=0.8, linestyle=":")
        _note(ax, data.attrs["target"], "target")
    name = "best value observed" if y == "best" else y
    if y in ("best", "best_so_far") and has_fronts(data):
        name += " in the first objective"
    return _finished(ax, x, name)


def plot_t2(data: "xr.Dataset", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the members' Hotelling T², largest first, at up to six generations.

    The curves are medians over trials. `data` must hold the record "t2", and be narrowed to
    one strategy, problem and grid point.
    """
    return with_legend(draw_t2(axes(ax), data))


def draw_t2(ax: "Axes", data: "xr.Dataset") -> "Axes":
    """`plot_t2` without a legend."""
    for generation, values, colour in _by_generation(data, "t2"):
        profile = _median(-np.sort(-values, axis=1))
        ax.plot(
            1 + np.arange(len(profile)), profile, color=colour, label=f"generation {generation}"
        )
    return _finished(ax, "member, by rank", "T²")


def plot_pca(data: "xr.Dataset", record: str = "pca_rates", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the principal components of the population, at up to six generations.

    Args:
        data: The dataset, narrowed to one strategy, problem and grid point.
        record: For "pca_rates" or "pca_correlation_rates", the cumulative explained variance, as
            medians over trials. For "pca_scores" or "pca_correlation_scores", the first trial's
            members along the first two components, each generation scaled to its own spread.
        ax: Where to draw; by default pyplot's current axes.
    """
    checks.choice("record", record, PCA_RECORDS)
    return with_legend(draw_pca(axes(ax), data, record))


def draw_pca(ax: "Axes", data: "xr.Dataset", record: str) -> "Axes":
    """`plot_pca` without a legend."""
    is_rates = record.endswith("rates")
    for generation, values, colour in _by_generation(data, record):
        style: dict[str, Any] = {"color": colour, "label": f"generation {generation}"}
        if is_rates:
            shares = _median(np.cumsum(values, axis=1))  # a sum of medians could exceed 1
            ax.plot(1 + np.arange(len(shares)), shares, marker=".", **style)
        else:
            scores = np.pad(values[0], [(0, 0), (0, 1)])[:, :2]
            spread = np.abs(np.nan_to_num(scores[:, 0])).max() or 1
            ax.plot(*(scores / spread).T, ".", markersize=4, alpha=0.7, **style)
    names = (
        ("components", "share of the variance")
        if is_rates
        else ("first component", "second component")
    )
    return _finished(ax, *names)


PCA_RECORDS = "pca_rates", "pca_scores", "pca_correlation_rates", "pca_correlation_scores"


def curve_names(data: "xr.Dataset") -> list[str]:
    """The names of the records that have one number per generation."""
    dims = variable(data, "evaluations").dims
    return [str(name) for name in data if variable(data, str(name)).dims == dims]


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or pyplot's current axes."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.gca()


def legend_entries(ax: "Axes") -> tuple[list[Any], list[str]]:
    """The labelled lines and their labels. Matplotlib would hide one that starts with "_"."""
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    return lines, [str(line.get_label()) for line in lines]


def with_legend(ax: "Axes", **options: Any) -> "Axes":
    """`ax`, with a legend if any of its lines has a label."""
    lines, labels = legend_entries(ax)
    if lines:
        fonts.set_labels(legend_texts(ax, lines, labels, fontsize="small", **options))
    return ax


def legend_texts(parent: Any, lines: list[Any], labels: list[str], **options: Any) -> list[Any]:
    """Give axes or a figure a legend, and return its texts."""
    # An older matplotlib drops a label that starts with "_", even if it is passed by hand.
    texts = parent.legend(lines, ["-"] * len(lines), **options).get_texts()
    for text, words in zip(texts, labels, strict=True):
        text.set_text(words)
    return texts


def _finished(ax: "Axes", x: str, y: str) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    for axis, name in (ax.xaxis, x), (ax.yaxis, y):
        if name in _COUNTS and axis.get_scale() == "linear":
            whole = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            axis.set_major_locator(whole)
    return ax


def _by_generation(data: "xr.Dataset", name: str) -> list[tuple[int, np.ndarray, Any]]:
    """A few generations of a record, each with its values [trial, ...] and a colour."""
    from matplotlib import colormaps

    array = variable(data, name)
    axis = f"{name}_generation" if f"{name}_generation" in array.coords else "generation"
    labels = label_dims(array, axis, "member", "component")
    if several := [dim for dim in labels if array.sizes[dim] > 1]:
        raise ValueError(f"data must hold one {several[0]}: narrow it with .sel({several[0]}=...).")
    array, held = array.squeeze(labels), has_result(data).values.ravel()
    if held.any() and not held.all():
        array = array.isel(trial=held)
    array = (array if axis in array.dims else array.expand_dims(axis)).transpose(axis, "trial", ...)
    chosen = np.unique(np.linspace(0, array.sizes[axis] - 1, _MOST_GENERATIONS).round().astype(int))
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(chosen)))
    return [
        (array[axis][i].item(), array[i].values, c) for i, c in zip(chosen, colours, strict=True)
    ]


def _median(values: np.ndarray) -> np.ndarray:
    """The median over the trials that have a finite value."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def _set_scale(ax: "Axes", values: np.ndarray) -> float:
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


def _note(ax: "Axes", height: float, text: str) -> None:
    where = ax.get_yaxis_transform()
    style: dict[str, Any] = {"ha": "right", "va": "bottom", "size": "small", "color": "0.3"}
    ax.text(0.99, height, text, transform=where, clip_on=True, in_layout=False, **style)


def _draw(
    ax: "Axes", trials: "xr.Dataset", x: str, y: str, floor: float, curve: Curve, shade: float
) -> None:
    from matplotlib import colormaps

    # The generation axis is that of the longest run; this curve ends with its own last trial.
    spent = np.atleast_2d(trials["evaluations"].values)
    if x == "generation":
        kept = np.linspace(0, spent.argmax(axis=-1).max(), _MOST_POINTS)
        trials = trials.isel(generation=np.unique(kept.astype(int)))
    else:
        spaced = np.geomspace if ax.get_xscale() == "log" else np.linspace
        budgets = np.unique(np.maximum(spent, max(1, spent[:, 0].max())))
        if len(budgets) > _MOST_POINTS:
            budgets = spaced(budgets[0], budgets[-1], _MOST_POINTS)
        trials = by_evaluations(trials, np.unique(budgets.round()))
    values = trials[y].values.reshape(len(spent), -1)[spent[:, -1] > 0]  # finished trials only
    values = values if len(values) else np.full((1, trials.sizes[x]), np.nan)
    band = quantiles(values, [0.25, 0.5, 0.75], fronts.maximizes(trials, y))
    if not records.named(y).held:  # there NaN means that the trial has stopped
        some = np.isnan(values).any(axis=0) & ~np.isnan(values).all(axis=0)
        for i in np.flatnonzero(some):
            band[:, i] = quantiles(values[~np.isnan(values[:, i]), i], [0.25, 0.5, 0.75], False)
    low, median, high = np.where(np.isfinite(band), np.maximum(band, floor), np.nan)
    colour = colormaps["tab10"](curve.colour % 10)
    style = LINE_STYLES[curve.style % len(LINE_STYLES)]
    marker = "o" if len(median) == 1 else ""  # a line of one point cannot be seen
    ax.fill_between(trials[x], low, high, color=colour, alpha=shade, linewidth=0)
    ax.plot(trials[x], median, color=colour, linestyle=style, marker=marker)
    ax.lines[-1].set_label(curve.label)
