"""Argument checks whose errors name the argument and the fix."""

import difflib
import itertools
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics.pytree import is_traced


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int; a whole float such as 1e6 is accepted."""
    if type(value) is int and value >= minimum:
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced; pass a Python int.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def listed(name: str, values: Iterable[Any], most: int, fix: str) -> list[Any]:
    """Return `values` as a list, without reading more than `most` from an endless or huge one."""
    result = list(itertools.islice(values, most + 1))
    if len(result) > most:
        raise ValueError(f"{name} has more than {most:,} entries: {fix}.")
    return result


def counts(settings: Any, **minimums: int) -> None:
    """Check the named fields of a frozen dataclass, unless they are None, and make them ints."""
    for name, minimum in minimums.items():
        if getattr(settings, name) is not None:
            object.__setattr__(settings, name, count(name, getattr(settings, name), minimum))


def doublings(settings: Any) -> None:
    """Check the field `doublings` of a frozen dataclass, and make it an int."""
    object.__setattr__(settings, "doublings", count("doublings", settings.doublings, 0))
    if settings.doublings > 20:
        raise ValueError(f"doublings must be at most 20, got {settings.doublings}.")


def choice(name: str, value: Any, options: Iterable[str | None]) -> None:
    """Require one of `options`."""
    options = list(options)
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(value, options)}")


def suggest(value: Any, options: Iterable[str | None]) -> str:
    """A sentence or two naming the nearest option, and all of them."""
    options = list(options)
    by_lower = {option.lower(): option for option in options if option is not None}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower, n=1)
    hint = f"Did you mean {by_lower[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(map(repr, options))}."


def values(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> None:
    """Require `valid` of every number in the pytree `value`. Traced numbers are taken on trust."""
    if isinstance(value, float) and valid(value):  # a grid asks this for every point
        return
    for leaf in jax.tree.leaves(value, is_leaf=lambda node: node is None) or [None]:
        if is_traced(leaf):
            continue
        array = np.asarray(leaf)
        if not jax.dtypes.issubdtype(array.dtype, np.number) or np.iscomplexobj(array):
            raise TypeError(f"{name} must be {wanted}, got {leaf!r}.")
        if not np.all(valid(array.astype(float))):
            raise ValueError(f"{name} must be {wanted}, got {leaf!r}.")


def flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def function(name: str, value: Any) -> None:
    """Require a function of one solution, or None."""
    if value is not None and not callable(value):
        raise TypeError(
            f"{name} must be one function of a solution, such as lambda x: x[0] - 1; "
            f"got {value!r:.80}."
        )


def single(name: str, value: Any) -> None:
    """Refuse a collection where one number is meant."""
    if isinstance(value, list | tuple | dict):
        raise TypeError(f"{name} must be one number; to try several, use sweep's grid.")


def probability(name: str, value: Any) -> None:
    """Require a number in [0, 1]."""
    if isinstance(value, float) and 0 <= value <= 1:  # a grid asks this for every point
        return
    single(name, value)
    values(name, value, lambda p: (p >= 0) & (p <= 1), "a probability in [0, 1]")


def positive(name: str, value: Any) -> None:
    """Require finite numbers above zero."""
    values(name, value, lambda v: (v > 0) & (v < np.inf), "a finite number above 0")


def seconds(name: str, value: Any) -> float:
    """Return a length of time."""
    if np.ndim(value) or isinstance(value, bool):
        raise TypeError(f"{name} must be one number, such as 60; got {value!r}.")
    positive(name, value)
    return float(value)


def non_negative(name: str, value: Any) -> None:
    """Require finite numbers, zero or above."""
    values(name, value, lambda v: (v >= 0) & (v < np.inf), "a finite number, 0 or above")
