"""One line for each strategy, problem and grid point."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.core.status import CONVERGED, NAMES

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def grid_names(data: "xr.Dataset") -> list[str]:
    """The hyperparameters that `data` varies."""
    return [str(d) for d in data["fun"].dims if d not in ("strategy", "problem", "trial")]


def combinations(data: "xr.Dataset", names: list[str]) -> Iterator[dict[str, Any]]:
    """Every choice of one value along each of the dimensions `names`."""
    for values in itertools.product(*(data[name].values.tolist() for name in names)):
        yield dict(zip(names, values, strict=True))


def quantiles(values: np.ndarray, shares: list[float], maximize: bool) -> np.ndarray:
    """Quantiles over the first axis. A NaN counts as the worst result, not as a missing one."""
    worst = -np.inf if maximize else np.inf
    ordered = np.sort(np.where(np.isnan(values), worst, values), axis=0)
    position = np.array(shares) * (len(ordered) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    weight = (position % 1).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - weight) * below + weight * above)


def summary(data: "xr.Dataset") -> "pd.DataFrame":
    """The final values' median and quartiles and, if there was a target, how it was reached."""
    import pandas as pd

    maximize, rows = bool(data.attrs.get("maximize")), []
    for cell in combinations(data, ["problem", "strategy", *grid_names(data)]):
        trials = data[["fun", "status", "generations"]].sel(cell)
        status = trials["status"].values
        ended = trials["fun"].values[status != "running"]
        values = quantiles(ended if len(ended) else np.array([np.nan]), [0.5, 0.25, 0.75], maximize)
        row = cell | dict(zip(("median", "q25", "q75"), values, strict=True))
        if "target" in data.attrs:
            lengths = trials["generations"].values[status == "target"]
            row["reached target"] = f"{len(lengths)}/{len(status)}"
            row["at generation"] = f"{np.median(lengths):.0f}" if len(lengths) else "-"
        for name in ("true_value", "true_feasibility", "feasibility"):
            if name in data and set(data[name].dims) <= set(data["best"].dims):
                final = data[name].sel(cell).isel(generation=-1, missing_dims="ignore")
                row[name.replace("_", " ")] = np.median(final.values)
        row["unfinished"] = np.sum(status == "running")
        row["stopped by itself"] = np.isin(status, NAMES[CONVERGED:]).sum()
        row["infeasible"] = np.sum(status == "infeasible")
        row["no finite value"] = np.isin(status, ("all_nan", "all_inf")).sum()
        rows.append(row)
    table = pd.DataFrame(rows)
    counts = "unfinished", "stopped by itself", "infeasible", "no finite value"
    return table.drop(columns=[name for name in counts if not table[name].any()])
