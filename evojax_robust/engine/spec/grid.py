"""Hyperparameter grids, and the labels of what is swept."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from evojax_robust.core.basics import checks
from evojax_robust.core.strategy.base import Strategy

Grid = dict[str, list[Any]]

MOST_COMBINATIONS = 100_000


def labelled(argument: str, items: Any, label: Callable[[Any], str]) -> dict[str, Any]:
    """A mapping, a list or a single item as a mapping from distinct labels."""
    if isinstance(items, Mapping):
        pairs = [(str(name), item) for name, item in items.items()]
    else:
        pairs = [(label(i), i) for i in (items if isinstance(items, list | tuple) else [items])]
    names = [name for name, _ in pairs]
    if not names:
        raise ValueError(f"{argument} is empty: pass at least one.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"{argument} repeats the label {repeated[0]!r}: pass a dict of labels.")
    return dict(pairs)


@functools.singledispatch
def hyperparameters(strategy: Strategy[Any]) -> list[str]:
    """The names that a grid may vary: the strategy's own, and those of one that it wraps."""
    return [
        name
        for field, value in vars(strategy).items()
        for name in (hyperparameters(value) if isinstance(value, Strategy) else [field])
    ]


@functools.singledispatch
def vary(strategy: Any, changes: Mapping[str, Any]) -> Any:
    """`strategy` with those of `changes` that apply to it, or to one that it wraps."""
    own = {name: value for name, value in changes.items() if name in vars(strategy)}
    if rest := {name: value for name, value in changes.items() if name not in own}:
        own |= {k: vary(v, rest) for k, v in vars(strategy).items() if isinstance(v, Strategy)}
    return dataclasses.replace(strategy, **own)


def checked(grid: Mapping[str, Iterable[Any]] | None, strategies: Iterable[Strategy[Any]]) -> Grid:
    """Require that every name is some strategy's, and has a list of distinct, plain values."""
    if not isinstance(grid, Mapping | None):
        raise TypeError("grid must map names to lists of values, as in {'min_step': [0.1, 0.01]}.")
    known = sorted({name for strategy in strategies for name in hyperparameters(strategy)})
    result = {}
    for name, values in (grid or {}).items():
        if name not in known:
            raise ValueError(
                f"grid names {name!r}, which no strategy has. {checks.suggest(name, known)}"
            )
        if isinstance(values, str) or not np.iterable(values):
            raise TypeError(f"grid[{name!r}] must be a list of values; write [{values!r}].")
        listed = checks.listed(f"grid[{name!r}]", values, MOST_COMBINATIONS, "use a coarser grid")
        listed = [v.item() if getattr(v, "shape", None) == () else v for v in listed]
        if not all(isinstance(value, numbers.Real | str | None) for value in listed):
            raise TypeError(
                f"grid[{name!r}] may hold numbers, strings and None. To compare other values, "
                "pass one labelled strategy for each."
            )
        if not listed or len(set(listed)) < len(listed):
            raise ValueError(f"grid[{name!r}] must hold at least one value, and none twice.")
        result[name] = listed
    return result


def coordinate(values: list[Any]) -> np.ndarray:
    """Grid values as an axis that netCDF can hold: numbers, or else text, with None as "none"."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.array(values)
    return np.array(["none" if value is None else str(value) for value in values])
