"""The values to be compared, checked and taken out of a sweep's dataset."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis.cells import combinations, has_fronts, has_result
from evojax_robust.analysis.fronts import scored
from evojax_robust.core.basics import checks

if TYPE_CHECKING:
    import xarray as xr


def number(name: str, value: Any, valid: Callable[[np.ndarray], Any], wanted: str) -> float:
    """Check that `value` is a single number that satisfies `valid`, and return it as a float."""
    if isinstance(value, list | tuple | dict) or np.ndim(value):
        raise TypeError(f"{name} must be {wanted}, got {value!r:.80}.")
    checks.values(name, value, valid, wanted)
    return float(value)


def significance(alpha: Any) -> float:
    """Check the significance level of a test, and return it."""
    return number("alpha", alpha, lambda a: (a > 0) & (a < 1), "a number between 0 and 1")


def variable(data: "xr.Dataset", name: str, *restore: str) -> "xr.DataArray":
    """`data[name]`, restoring the strategy, problem, trial and `restore` axes that `.sel` drops."""
    import xarray as xr

    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"data must be the Dataset from er.sweep or er.load, got {type(data).__name__}."
        )
    if name not in data:
        raise ValueError(f"data has no {name!r}: pass a sweep's dataset with all its variables.")
    array = data[name]
    for dim in ("strategy", "problem", *restore, "trial"):
        if dim not in array.dims and (dim in array.coords or dim == "trial"):
            array = array.expand_dims(dim)
    if empty := [dim for dim, size in array.sizes.items() if not size]:
        raise ValueError(f"data is empty along {empty[0]!r}: select at least one.")
    return array


def present(data: "xr.Dataset", like: "xr.DataArray") -> "xr.DataArray":
    """Which of the values in `like`, one for each trial, are results and not blanks."""
    return like.copy(data=has_result(data).variable.set_dims(dict(like.sizes)).values)


def absence_notes(held: np.ndarray) -> list[str]:
    """A table's note on the unfinished trials, which `held` marks False."""
    if held.all():
        return []
    return [
        f"Unfinished: {np.sum(~held)} of the {held.size} trials have no result yet, and are left "
        "out. Short trials end first, so the others may not be typical."
    ]


def label_dims(array: "xr.DataArray", *without: str) -> list[str]:
    """The dimensions that label a table's rows: problem, strategy, then the grid's."""
    dims = [str(dim) for dim in array.dims if dim not in ("trial", "generation", *without)]
    return sorted(dims, key=lambda dim: (dim != "problem", dim != "strategy"))


def label_rows(array: "xr.DataArray", dims: list[str]) -> list[list[Any]]:
    """The labels of every combination along `dims`, in the order of a reshape."""
    return [list(cell.values()) for cell in combinations(array.coords.to_dataset(), dims)]


def sign(data: "xr.Dataset") -> int:
    """The factor that turns the values in `data` into costs, of which less is better."""
    return -1 if data.attrs.get("maximize") else 1


@dataclasses.dataclass(frozen=True)
class Samples:
    """One value for each trial of each contender, which is a label along `along`."""

    array: "xr.DataArray"
    held: "xr.DataArray"  # which trials have a result
    along: str
    sign: int
    subject: str
    notes: list[str]

    @classmethod
    def checked(
        cls,
        data: "xr.Dataset",
        along: str,
        generation: int | None,
        tolerance: float,
        record: str | None,
    ) -> "Samples":
        """Validate the arguments that `compare` and `friedman` share."""
        tolerance = number(
            "tolerance",
            tolerance,
            lambda t: np.isfinite(t) & (t >= 0),
            "a finite number, 0 or more",
        )
        variable(data, "fun" if generation is None else "best_so_far")  # refuses other data
        if has_fronts(data) and generation is not None and record is None:
            raise ValueError(
                "Only the final fronts are kept. To compare at a generation, record 'hypervolume' "
                "or 'igd_plus' in the sweep, and pass its name here as record."
            )
        data = scored(data, record)
        measure = data.attrs.get("measure")
        if generation is None:
            array, subject = variable(data, "fun"), measure or "final values"
        else:
            generation = checks.count("generation", generation)
            array = _at(data, generation)
            subject = f"{measure or 'best values'} by generation {generation}"
        scalars = [str(k) for k, v in array.coords.items() if not v.ndim]
        if not isinstance(along, str) or along not in scalars:
            checks.choice("along", along, label_dims(array, "problem"))
        if array.sizes.get(along, 1) < 2:
            others = [dim for dim in label_dims(array, "problem") if array.sizes[dim] > 1]
            hint = f", or pass along={others[0]!r}" if others else ""
            raise ValueError(f"along={along!r} has one label in data: keep two or more{hint}.")

        values = array.values.astype(float)
        values[np.abs(values) < tolerance] = 0
        notes = [data.attrs["measure_note"]] if measure else []
        notes += [f"Values within {tolerance:g} of 0 count as 0."] if tolerance else []
        held = present(data, array)
        notes += absence_notes(held.values)
        if failed := np.isnan(values[held.values]).sum():
            notes.append(f"NaN, which ranks worst, is the result of {failed} of the trials.")
        if "target" in data.attrs:
            target = float(data.attrs["target"])
            if len(np.unique(values[sign(data) * values <= sign(data) * target])) > 1:
                notes.append(
                    f"Trials stopped at the target {target:g}, so differences beyond it say "
                    "little: set a tolerance, or compare the evaluations needed."
                )
        return cls(array.copy(data=values), held, along, sign(data), subject, notes)

    @property
    def contenders(self) -> list[Any]:
        """The labels that are compared."""
        return self.array[self.along].values.tolist()

    def name(self, index: int) -> str:
        """A contender's name in a heading."""
        label = self.contenders[index]
        return str(label) if self.along == "strategy" else f"{self.along} = {label}"

    def index(self, baseline: Any) -> int:
        """The position of `baseline`. If the labels are text, a value matches its text."""
        labels = self.contenders
        if np.isscalar(baseline) or getattr(baseline, "shape", None) == () or baseline is None:
            value = np.asarray(baseline).item()
            for label in value, "none" if value is None else str(value):
                if label in labels:
                    return labels.index(label)
        options = (
            checks.suggest(baseline, labels)
            if all(isinstance(label, str) for label in labels)
            else f"Choose from: {', '.join(map(repr, labels))}."
        )
        raise ValueError(f"baseline {baseline!r:.80} is no {self.along} in data. {options}")

    def groups(self, dims: list[str]) -> list[tuple[list[Any], np.ndarray, np.ndarray]]:
        """For each combination along `dims`: labels, values, and which of those are results.

        The arrays are [other, contender, trial].
        """
        labels = label_rows(self.array, dims)
        ordered = (a.transpose(*dims, ..., self.along, "trial") for a in (self.array, self.held))
        values, held = (a.values.reshape(len(labels), -1, *a.shape[-2:]) for a in ordered)
        return list(zip(labels, values, held, strict=True))


def _at(data: "xr.Dataset", generation: int) -> "xr.DataArray":
    curves = variable(data, "best_so_far", "generation")
    held = curves["generation"].values if "generation" in curves.dims else np.array([], int)
    if generation not in held:
        shown = np.array2string(held, separator=", ", threshold=6, edgeitems=2)
        raise ValueError(f"generation must be one that data holds, {shown}; got {generation}.")
    return curves.sel(generation=generation, drop=True)
