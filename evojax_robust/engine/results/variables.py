"""What a dataset says of its problems' search spaces: the attribute `variables`, in JSON."""

import collections
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from evojax_robust.core.spaces.coding import CodedLayout
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.variables import Choice, Real

#: The dimension `coordinate` is labelled only up to this size.
_MOST_NAMES = 10_000

#: A variable's "name", "kind" and "shape"; whether it is on a "log" scale, or its "options".
Entry = dict[str, Any]


def attribute(layouts: Mapping[str, Layout]) -> dict[str, str]:
    """The attribute for problems with these labels and layouts; empty if none has a space."""
    spaces = {k: entries(own) for k, own in layouts.items() if isinstance(own, CodedLayout)}
    return {"variables": json.dumps(spaces)} if spaces else {}


def texts(layout: Layout) -> dict[str, str] | None:
    """A short description of each variable, by name. A store compares these when it resumes."""
    if not isinstance(layout, CodedLayout):
        return None
    described = {}
    for entry in entries(layout):
        detail = entry.get("options", "log" if entry.get("log") else "")
        described[entry["name"]] = f"{entry['kind']} {detail}".strip()
    return described


def by_coordinate(attrs: Mapping[str, Any], problem: str) -> Iterator[tuple[str, Entry]]:
    """`by_name` for a problem of a dataset, if it has a search space."""
    return by_name(json.loads(attrs.get("variables", "{}")).get(problem, ()))


def by_name(described: Iterable[Entry]) -> Iterator[tuple[str, Entry]]:
    """The name and the variable of each coordinate.

    No two coordinates have one name, and no two options of a choice are written alike.
    """
    names, found = [], []
    for entry in described:
        if "options" in entry:
            entry = entry | {"options": _distinct(entry["options"])}
        for index in np.ndindex(*entry["shape"]):
            names.append(entry["name"] + (str(list(index)) if index else ""))
            found.append(entry)
    return zip(_distinct(names), found, strict=True)


def _distinct(items: list[Any]) -> list[Any]:
    """`items`, with their places added to those that would be written alike."""
    counts = collections.Counter(map(str, items))
    return [item if counts[str(item)] == 1 else f"{item} #{i}" for i, item in enumerate(items)]


def shared_names(attrs: Mapping[str, Any], problems: Iterable[str]) -> list[str]:
    """The names of the coordinates, if all problems have the same, and not too many."""
    spaces = json.loads(attrs.get("variables", "{}")).values()
    if any(sum(math.prod(entry["shape"]) for entry in own) > _MOST_NAMES for own in spaces):
        return []
    first, *others = ([name for name, _ in by_coordinate(attrs, p)] for p in problems)
    return first if all(names == first for names in others) else []


def own_value(entry: Entry, number: float) -> Any:
    """What a number in `x` stands for; an option that JSON cannot hold, as text."""
    if math.isnan(number) or entry["kind"] == "real":
        return number
    if entry["kind"] == "integer":
        return int(number)
    options = entry["options"]
    if entry["indexed"]:
        return options[int(number)]
    # An option such as a Fraction is stored as text. A large integer is rounded in `x`.
    return next((o for o in options if not isinstance(o, str) and float(o) == number), number)


def entries(layout: Layout) -> list[Entry]:
    """One for each variable. Without a search space, each leaf that is searched is a `Real`."""
    reals = (Real(None, None, shape=leaf.shape) for leaf in layout.searched)
    found = []
    for name, variable in zip(layout.names(), getattr(layout, "variables", reals), strict=True):
        entry = {"name": name, "kind": type(variable).__name__.lower(), "shape": variable.shape}
        if isinstance(variable, Choice):
            options = [_as_json(option) for option in variable.options]
            found.append(entry | {"options": options, "indexed": not variable._is_numeric})
        else:
            found.append(entry | {"log": bool(getattr(variable, "log", False))})
    return found


def _as_json(option: Any) -> Any:
    option = option.item() if isinstance(option, np.generic) else option
    if isinstance(option, str | int | float):
        return option
    return getattr(option, "__name__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(option))
