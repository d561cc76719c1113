"""The combinations of strategy, problem and grid point in a dataset, and which hold results."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

Cell = dict[str, Any]

#: Stands for every value along an axis of the grid.
ALL = "all"


def has_fronts(data: Any) -> bool:
    """Whether `data` is a dataset of several objectives. Unlike a grid's, `point` has no labels."""
    is_dataset = "fun" in getattr(data, "data_vars", ())
    return is_dataset and "point" in data["fun"].dims and "point" not in data.coords


def grid_names(data: "xr.Dataset") -> list[str]:
    """The hyperparameters that `data` varies."""
    own = ("point", "objective") if has_fronts(data) else ()
    return [str(d) for d in data["fun"].dims if d not in ("strategy", "problem", "trial", *own)]


def combinations(data: "xr.Dataset", names: list[str]) -> Iterator[Cell]:
    """Every choice of one value along each of the dimensions `names`."""
    for values in itertools.product(*(data[name].values.tolist() for name in names)):
        yield dict(zip(names, values, strict=True))


def distinct(data: "xr.Dataset", names: list[str], record: str = "best") -> list[tuple[Cell, Cell]]:
    """The combinations along `names`, without repeats, each as a pair: its selection and labels.

    A sweep repeats a strategy's results along a hyperparameter that the strategy lacks. Where
    the final values and `record` are the same all along an axis, the first stands for `ALL`.
    """
    grid = [name for name in names if name not in ("strategy", "problem") and data.sizes[name] > 1]
    same: dict[Any, list[str]] = {}
    found = []
    for cell in combinations(data, names):
        if (strategy := cell.get("strategy")) not in same:
            own = data if strategy is None else data.sel(strategy=strategy)
            same[strategy] = [name for name in grid if _is_repeated(own, name, record)]
        if all(cell[name] == data[name].values[0] for name in same[strategy]):
            found.append((cell, cell | dict.fromkeys(same[strategy], ALL)))
    return found


def label(cell: Cell) -> str:
    """A readable label for a strategy, problem or grid point."""

    def words(name: str, value: Any) -> str:
        if name in ("strategy", "problem"):
            return str(value)
        return f"every {name}" if value == ALL else f"{name} = {value}"

    return ", ".join(words(*item) for item in cell.items())


def has_result(data: "xr.Dataset") -> "xr.DataArray":
    """For each trial, whether `data` holds its values: a store that is unfinished leaves blanks."""
    import xarray as xr

    if "generations" in data:
        return data["generations"] > 0
    if "status" in data:
        return data["status"] != "running"
    if "evaluations" in data.data_vars:
        return data["evaluations"].isel(generation=-1, drop=True, missing_dims="ignore") > 0
    return xr.DataArray(True)


def _is_repeated(data: "xr.Dataset", along: str, record: str) -> bool:
    # The small variables come first, so that a history on disk is seldom read.
    variables = (data[name].variable for name in ("fun", "x", record) if name in data)
    return all(
        variable.isel({along: i}).equals(variable.isel({along: 0}))
        for variable in variables
        for i in range(1, data.sizes[along])
    )
