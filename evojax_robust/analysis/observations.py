"""Histories indexed by evaluations, since the cost of a generation differs between strategies."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from evojax_robust.analysis.samples import variable
from evojax_robust.core.basics import checks

if TYPE_CHECKING:
    import xarray as xr

_POINTS = 200


def by_evaluations(data: "xr.Dataset", at: Iterable[int] | int | None = None) -> "xr.Dataset":
    """Index the recorded histories by the number of evaluations spent, instead of by generation.

    Args:
        data: The dataset from `sweep` or `load`, whole or narrowed with `.sel`.
        at: The numbers of evaluations; by default 200, evenly spaced on a log scale.

    Returns:
        The records over the dimension `evaluations` instead of `generation`. Each value is that of
        the last recorded generation within that many evaluations, or NaN if there is none.
    """
    import xarray as xr

    spent = variable(data, "evaluations").transpose(..., "generation")
    if at is None:
        counts = spent.values[spent.values > 0]  # a trial that is yet to run has spent nothing
        first, most = (int(counts.min()), int(counts.max())) if counts.size else (1, 1)
        budgets = np.unique(np.geomspace(first, most, _POINTS).round())
    else:
        listed = at if isinstance(at, Iterable) and not isinstance(at, str) else [at]
        budgets = np.array([checks.count("at", value) for value in listed])
    budgets = budgets.astype(np.int64)
    within = np.apply_along_axis(np.searchsorted, -1, spent.values, budgets, side="right")
    last = xr.DataArray(np.maximum(within - 1, 0), dims=(*spent.dims[:-1], "evaluations"))
    names = [str(n) for n in data if "generation" in data[n].dims and n != "evaluations"]
    records = xr.Dataset({name: variable(data, name) for name in names}, attrs=data.attrs)
    chosen = records.drop_vars("generation").isel(generation=last)
    return chosen.where(last.copy(data=within > 0)).assign_coords(evaluations=budgets)
