"""Whether a traced function takes the index of an option for the option itself.

Under `jit`, `x["kernel"] == "rbf"` raises no error. It is False, whatever the search has chosen.
Nor does `1 + x["cap"]` raise one: it adds the index.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from evojax_robust.core.spaces.coding import CodedLayout
from evojax_robust.core.spaces.variables import Choice
from evojax_robust.core.tracing import plain_call
from evojax_robust.core.tracing.agreement import agrees, flat
from evojax_robust.core.tracing.traced import Example, Traced

#: At how many examples it is tried, and with how many options.
_EXAMPLES, _OPTIONS = 3, 16


def check(subject: str, traced: Traced, function: Callable[..., Any]) -> bool:
    """Refuse a function that ignores a choice when traced, and warn of one that may misread it.

    Returns:
        Whether there was nothing to warn of.
    """
    layout = traced.examples[0][0]
    if not isinstance(layout, CodedLayout):
        return True
    own, start, is_clear = dataclasses.replace(layout, is_plain=True), 0, True
    for name, variable in zip(layout.names(), layout.variables, strict=True):
        places = slice(start, start := start + math.prod(variable.shape))
        # An array of all ints, or of all floats, behaves as the options themselves do.
        if not isinstance(variable, Choice) or set(variable._kinds[1:]) == {float}:
            continue
        if variable._is_numeric and set(variable._kinds[1:]) == {int}:
            continue
        numbers = variable._table[:_OPTIONS]
        tried = [[_with(e, places, n) for n in numbers] for e in traced.examples[:_EXAMPLES]]
        plain = [[plain_call.values(function, (own, *e[1:])) for e in each] for each in tried]
        if not any(map(_vary, plain)):
            continue
        given = "an array for" if variable._is_numeric else "the index of"
        said = f"Under jit {subject} gets {given} the choice {name!r}"
        fix = "Compare it with ==" if variable._is_numeric else "Compare it with 0, 1 and so on"
        if not any(_vary([flat(traced.roughly_at(e)) for e in each]) for each in tried):
            raise ValueError(
                f"{said}, but seems to expect the option itself, and so would ignore it. {fix}, "
                "or pass jit=False."
            )
        if any(_differ(traced, *pair) for pair in zip(tried, plain, strict=True)):
            is_clear = False
            warnings.warn(
                f"{said}, and returns other values than it does for the options themselves. If it "
                "is written for the options, pass jit=False.",
                RuntimeWarning,
                stacklevel=1,
            )
    return is_clear


def _differ(traced: Traced, examples: list[Example], plain: list[Any]) -> bool:
    """Whether the function takes every option, heeds them, and disagrees with its trace."""
    if not all(isinstance(result, np.ndarray) for result in plain) or not _vary(plain):
        return False
    return not all(agrees(traced, *pair) for pair in zip(examples, plain, strict=True))


def _with(example: Example, places: slice, number: Any) -> Example:
    layout, x, *rest = example
    numbers = layout.numbers(x)
    numbers[places] = number
    return layout, layout.coordinates(numbers), *rest


def _vary(results: list[Any]) -> bool:
    values = [result for result in results if isinstance(result, np.ndarray)]
    return not all(np.array_equal(value, values[0], equal_nan=True) for value in values)
