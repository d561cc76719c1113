"""The fronts in a dataset with several objectives, and one number that judges each."""

from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis.cells import has_fronts, has_result
from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import fronts

if TYPE_CHECKING:
    import xarray as xr

#: The records that judge a front: the name of each in a table, and whether higher is better.
INDICATORS = {"hypervolume": ("hypervolume", True), "igd_plus": ("IGD+", False)}

_REFERENCE = 1.1

#: With more objectives than this, one exact hypervolume can take minutes.
_MOST_EXACT, _DIRECTIONS = 6, 2**15


def signs(data: "xr.Dataset") -> np.ndarray:
    """For each objective, the factor that turns its values into costs."""
    count, flags = data.sizes.get("objective", 1), np.ravel(data.attrs.get("maximize", 0))
    if count < 2:
        raise ValueError("A front needs two objectives or more: keep them in data.")
    if len(set(flags)) > 1 and len(flags) != count:
        raise ValueError(
            f"data has {count} objectives, but {len(flags)} flags in maximize. Give the flags of "
            "those that you kept, with data.assign_attrs(maximize=[...])."
        )
    return np.where(np.resize(flags, count), -1.0, 1.0)


def costs(data: "xr.Dataset") -> "xr.DataArray":
    """The fronts [..., point, objective], to be minimised. An infeasible trial has only NaN."""
    factors = signs(data)
    fun = data["fun"].astype(float).transpose(..., "point", "objective")
    return (fun.where(data["status"] != "infeasible") if "status" in data else fun) * factors


def own_objectives(values: np.ndarray) -> np.ndarray:
    """Which objectives the fronts of one problem have. The others are padding."""
    has_values = ~np.isnan(values).reshape(-1, values.shape[-1]).all(axis=0)
    return has_values if has_values.sum() > 1 else np.arange(len(has_values)) < 2


def hypervolumes(values: np.ndarray) -> np.ndarray:
    """That of each front in the costs [..., point, objective] of one problem, on a common scale.

    Each objective runs from 0 to 1 over the non-dominated points of all the fronts together. If
    those all have the same value in it, the worst value in any front is put at 1.
    """
    values = values[..., own_objectives(values)]
    sets = values.reshape(-1, *values.shape[-2:])
    points = sets[np.isfinite(sets).all(axis=-1)]
    if not len(points):
        return np.zeros(values.shape[:-2])
    best = points[fronts.nondominated(points)]
    extent = np.where(np.ptp(best, axis=0) > 0, np.ptp(best, axis=0), np.ptp(points, axis=0))
    scaled = (sets - best.min(axis=0)) / np.where(extent > 0, extent, 1)
    return np.reshape([_volume(front) for front in scaled], values.shape[:-2])


def scored(data: "xr.Dataset", record: str | None = None) -> "xr.Dataset":
    """`data` with one number in place of each front, so that it reads as if it had one objective.

    That number is the `record`, which also replaces `best_so_far`, or else the hypervolume of the
    final front. The attributes `measure` and `measure_note` describe it, and the variable
    `front_size` counts the points.
    """
    if not has_fronts(data):
        if record is not None:
            raise ValueError("record judges fronts, and data has one objective: leave it out.")
        return data
    judged = _by_final_front(data) if record is None else _by_record(data, record)
    judged.attrs["measure_note"] += (
        f" {'Higher' if judged.attrs['maximize'] else 'Lower'} is better."
    )
    return judged.assign(front_size=costs(data).notnull().any("objective").sum("point"))


def maximizes(data: "xr.Dataset", record: str) -> bool:
    """Whether higher is better in a record. `best` and `best_so_far` are of the first objective."""
    if record in INDICATORS:
        return INDICATORS[record][1]
    return bool(np.ravel(data.attrs.get("maximize", 0))[0])


def _by_final_front(data: "xr.Dataset") -> "xr.Dataset":
    values = costs(data)
    apart = [dim for dim in ("problem", "item") if dim in values.dims]
    ordered = values.transpose(*apart, ...)
    volumes, array = ordered.isel(point=0, objective=0, drop=True), ordered.values
    found = np.zeros(volumes.shape)
    for index in np.ndindex(found.shape[: len(apart)]):
        found[index] = hypervolumes(array[index])
    fun = volumes.copy(data=found).transpose(*values.dims[:-2]).where(has_result(data))
    note = (
        "Each trial is judged by the hypervolume of its final front. The objectives are scaled to "
        "run from 0 to 1 over the non-dominated points of all the trials on that "
        f"{' and '.join(apart) or 'problem'}, and the reference point is {_REFERENCE} in each."
    )
    if data.sizes["objective"] > _MOST_EXACT:
        note += f" With more than {_MOST_EXACT} objectives it is an estimate."
    if empty := int((fun == 0).sum()):
        note += f" It is 0 in {empty} of the trials, which have no feasible point within that."
    attrs = {"maximize": 1, "measure": "normalised hypervolume", "measure_note": note}
    return data.assign(fun=fun).drop_vars("best_so_far", errors="ignore").assign_attrs(attrs)


def _by_record(data: "xr.Dataset", record: str) -> "xr.Dataset":
    checks.choice("record", record, INDICATORS)
    if record not in data:
        raise ValueError(f"data has no {record!r}: run the sweep with record=[{record!r}].")
    curves: Any = data[record]
    if (axis := f"{record}_generation") in curves.coords:  # it was kept at chosen generations
        curves = curves.rename({axis: "generation"})
        data = data.drop_dims("generation", errors="ignore").drop_vars(
            "generation", errors="ignore"
        )
    name, higher = INDICATORS[record]
    last = curves.isel(generation=-1, missing_dims="ignore")
    note = f"Each trial is judged by the recorded {name} of all the points that it evaluated."
    if "generations" in data and (data["generations"] > last["generation"]).any():
        note += f" The record ends at generation {last['generation'].item()}."
    attrs = {"maximize": int(higher), "measure": name, "measure_note": note}
    return data.assign(fun=last.drop_vars("generation"), best_so_far=curves).assign_attrs(attrs)


def _volume(front: np.ndarray) -> float:
    reference = np.full(front.shape[1], _REFERENCE)
    inside = front[(np.isfinite(front) & (front < reference)).all(axis=1)]
    if len(reference) <= _MOST_EXACT or not len(inside):
        return fronts.hypervolume(inside, reference)
    import moocore

    return moocore.hv_approx(inside, reference, nsamples=_DIRECTIONS, method="Rphi-FWE+")
