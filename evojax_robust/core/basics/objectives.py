"""The arguments that describe several objectives, checked."""

import numbers
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from evojax_robust.core.basics import checks


def names(given: Any) -> tuple[str, ...]:
    """Those of the user's `objectives`; none if there is only one."""
    if isinstance(given, numbers.Number):
        count = checks.count("objectives", given)
        return tuple(f"f{i + 1}" for i in range(count if count > 1 else 0))
    is_list = np.iterable(given) and not isinstance(given, str | Set | Mapping)
    listed = tuple(given) if is_list else ()
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(
            "objectives must be their number or a list of their names, such as ['mass', 'cost']; "
            f"got {given!r:.80}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"The names in objectives must differ; got {listed!r:.200}.")
    return tuple(map(str, listed)) if len(listed) > 1 else ()


def flags(maximize: Any) -> bool | tuple[bool, ...]:
    """The user's `maximize`: one flag, or one for each objective."""
    is_list = isinstance(maximize, list | tuple) or getattr(maximize, "ndim", 0) == 1
    for flag in maximize if is_list else [maximize]:
        checks.flag("maximize", flag)
    return tuple(map(bool, maximize)) if is_list else bool(maximize)


def signs(maximize: bool | tuple[bool, ...], count: int) -> tuple[float, ...]:
    """For each of so many objectives, the factor that makes it one to minimise."""
    each = maximize if isinstance(maximize, tuple) else (maximize,) * count
    if len(each) != count:
        raise ValueError(
            f"maximize has {len(each)} flags, but the number of objectives is {count}. Give one "
            f"flag for all or one for each, or pass objectives={len(each)}."
        )
    return tuple(-1.0 if flag else 1.0 for flag in each)


def require_points(name: str, points: Any, count: int, ndim: int) -> None:
    """Refuse anything but finite values with so many axes and `count` along the last."""
    checks.values(name, points, np.isfinite, "finite numbers")
    shape = np.shape(points)
    if len(shape) != ndim or shape[-1] != count or 0 in shape:
        wanted = f"({count},)" if ndim == 1 else f"(points, {count})"
        raise ValueError(f"With {count} objectives, {name} must have shape {wanted}; got {shape}.")
