"""A sweep's results as CSV, in long form."""

import csv
import math
from typing import Any, TextIO

import xarray as xr

from evojax_robust.analysis.cells import combinations, grid_names, has_fronts
from evojax_robust.analysis.escaping import spreadsheet
from evojax_robust.analysis.plots import curve_names
from evojax_robust.engine.results import variables
from evojax_robust.engine.results.variables import Entry

_TRIALS_AT_ONCE = 256


def write_csv(data: xr.Dataset, file: TextIO, history: bool) -> None:
    """A row for each trial or point of its front; with `history`, for each generation it ran."""
    labels, writer = ["strategy", "problem", *grid_names(data)], csv.writer(file)
    finals = [str(name) for name in data if data[name].dims[-1] == "trial"]
    problems = {str(label): _columns(data, str(label)) for label in data["problem"].values}
    coordinates = list(dict.fromkeys(name for own in problems.values() for name in own))
    front = ["point", *(f"fun.{n}" for n in data["objective"].values)] if has_fronts(data) else []
    ends = [*finals, "evaluations", *front, *coordinates]
    names = ["generation", *curve_names(data)] if history else ends
    writer.writerow([*labels, "trial", *names])
    for cell in combinations(data, labels):
        strategy, problem, *point = cell.values()
        start = [spreadsheet(strategy), spreadsheet(problem), *point]
        for first in range(0, data.sizes["trial"], _TRIALS_AT_ONCE):
            trials = data.sel(cell).isel(trial=slice(first, first + _TRIALS_AT_ONCE))
            if history:
                rows = _histories(trials, names[1:])
            else:
                rows = _finals(trials, finals, problems[str(problem)], coordinates)
            writer.writerows([*start, *row] for row in rows)


def _columns(data: xr.Dataset, problem: str) -> dict[str, Entry]:
    """The variable in each column of a problem's `x`."""
    named = {f"x.{name}": entry for name, entry in variables.by_coordinate(data.attrs, problem)}
    return named or {f"x{i}": {"kind": "real"} for i in range(data.sizes["coordinate"])}


def _finals(trials: xr.Dataset, names: list[str], own: dict[str, Entry], header: list[str]) -> Any:
    spent, is_front = trials["evaluations"].isel(generation=-1), has_fronts(trials)
    fun = trials["fun"].values
    columns = [trials[name] for name in ("trial", *names)]
    rows = zip(*(column.values.tolist() for column in (*columns, spent, trials["x"])), strict=True)
    for trial, (*row, found) in enumerate(rows):
        points = _points(fun[trial], found) if is_front else [([], found)]
        for cells, x in points:
            values = dict(zip(own, map(variables.own_value, own.values(), x), strict=False))
            yield [*row, *cells, *(spreadsheet(values.get(name, "")) for name in header)]


def _points(fun: Any, x: list[list[float]]) -> list[tuple[list[Any], list[float]]]:
    """Each point's number and values, and its `x`. A trial without any keeps one row."""
    return [
        ([number, *values], own)
        for number, (values, own) in enumerate(zip(fun.tolist(), x, strict=True))
        if number == 0 or not math.isnan(own[0])
    ]


def _histories(trials: xr.Dataset, names: list[str]) -> Any:
    kept, curves = trials["generation"].values.tolist(), [trials[name].values for name in names]
    ends = zip(trials["trial"].values.tolist(), trials["generations"].values.tolist(), strict=True)
    for i, (trial, last) in enumerate(ends):
        for generation, *values in zip(kept, *(curve[i].tolist() for curve in curves), strict=True):
            if last:
                yield [trial, min(generation, last), *values]
            if generation >= last:
                break
