"""One line for each strategy, problem and grid point."""

from typing import TYPE_CHECKING

import numpy as np

from evojax_robust.analysis.cells import distinct, grid_names
from evojax_robust.analysis.fronts import scored
from evojax_robust.core.strategy.status import CONVERGED, NAMES

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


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

    data = scored(data)
    maximize, rows = bool(data.attrs.get("maximize")), []
    for cell, labels in distinct(data, ["problem", "strategy", *grid_names(data)]):
        trials = data[["fun", "status", "generations"]].sel(cell)
        status = trials["status"].values
        ended = status != "running"
        values = np.full(3, np.nan)
        if ended.any():
            values = quantiles(trials["fun"].values[ended], [0.5, 0.25, 0.75], maximize)
        row = labels | dict(zip(("median", "q25", "q75"), values, strict=True))
        if "target" in data.attrs:
            lengths = trials["generations"].values[status == "target"]
            row["reached target"] = f"{len(lengths)}/{ended.sum()}"
            row["at generation"] = f"{np.median(lengths):.0f}" if len(lengths) else "-"
        for name in ("true_value", "true_feasibility", "feasibility", "front_size"):
            if name in data.data_vars and set(data[name].dims) <= {*data["fun"].dims, "generation"}:
                final = data[name].sel(cell).isel(generation=-1, missing_dims="ignore")
                row[name.replace("_", " ")] = (
                    np.median(final.values[ended]) if ended.any() else np.nan
                )
        row["unfinished"] = np.sum(~ended)
        row["stopped by itself"] = np.isin(status, NAMES[CONVERGED:]).sum()
        row["infeasible"] = np.sum(status == "infeasible")
        row["no finite value"] = np.isin(status, ("all_nan", "all_inf")).sum()
        rows.append(row)
    table = pd.DataFrame(rows)
    counts = "unfinished", "stopped by itself", "infeasible", "no finite value"
    return table.drop(columns=[name for name in counts if not table[name].any()])
