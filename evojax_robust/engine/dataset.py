"""The reports of a sweep as one labelled dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.engine import store
from evojax_robust.engine.job import Settings
from evojax_robust.engine.records import RECORDS
from evojax_robust.engine.report import Report, pad

if TYPE_CHECKING:
    import xarray


def to_dataset(
    axes: dict[str, np.ndarray], cells: list[int], settings: Settings, reports: list[Report]
) -> "xarray.Dataset":
    """Lay out `reports` over `axes`; `cells` gives the report of each combination, in order."""
    import xarray

    # For each variable, its dimensions after "trial", and the values of each job that has it.
    columns: dict[str, tuple[tuple[str, ...], list[Any]]] = {
        name: (("coordinate",) if name == "x" else (), [getattr(r, name) for r in reports])
        for name in ("fun", "status", "generations", "x")
    }
    if any(not np.isnan(r.feasibility).all() for r in reports):
        for i, name in enumerate(("feasibility", "feasibility_low", "feasibility_high")):
            columns[name] = (), [r.feasibility[:, i] for r in reports]
    coords = {**axes, "trial": np.arange(settings.trials or 1)}
    for name, when in settings.schedule.items():
        axis = "generation" if when is None else f"{name}_generation"
        columns[name] = (axis, *RECORDS[name].dims), [r.history.get(name) for r in reports]
        if when is not None:
            coords[axis] = np.array(when)

    sizes: dict[str, int] = {}
    for dims, by_job in columns.values():
        for values in (v for v in by_job if v is not None):
            for dim, size in zip(dims, values.shape[1:], strict=True):
                sizes[dim] = max(size, sizes.get(dim, 0))
    coords["generation"] = settings.kept_generations(max(r.generations.max() for r in reports))

    variables = {}
    for name, (dims, by_job) in columns.items():
        shape = (len(coords["trial"]), *(sizes[dim] for dim in dims))
        blank = np.broadcast_to(np.float32(np.nan), shape)
        table = np.stack(
            [blank if by_job[j] is None else pad(name, by_job[j], shape) for j in cells]
        )
        variables[name] = (*axes, "trial", *dims), table.reshape(*map(len, axes.values()), *shape)

    # A thinned record's last value belongs to its trial's last generation, not to the next kept.
    ended = coords["generation"] > variables["generations"][1][..., None]
    for name, when in settings.schedule.items():
        if when is None and not RECORDS[name].held:
            variables[name][1][ended] = np.nan

    attrs = store.provenance()
    attrs |= {"seed": " ".join(map(str, settings.seed)), "maximize": int(settings.maximize)}
    if settings.budget.target is not None:
        attrs["target"] = settings.budget.target
    return xarray.Dataset(variables, coords, attrs)
