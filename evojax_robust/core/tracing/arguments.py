"""The user's `args`, which follow the solution in calls of the objective and the constraints."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from evojax_robust.core.basics import devices, each, memory, ordered
from evojax_robust.core.basics.pytree import is_traced, is_whole

#: More plain numbers than this, as in a long list, would make too many arguments for a program.
_MOST_NUMBERS = 100


class Split(NamedTuple):
    """`args`, as the data that compiled code is handed, and the way back from those."""

    given: tuple[Any, ...]
    data: list[Array]
    joined: Callable[[Sequence[Any]], tuple[Any, ...]]


NO_ARGUMENTS = Split((), [], lambda _: ())


class Arguments:
    """Those of one run. As in SciPy, anything but a tuple is a single argument."""

    def __init__(self, given: Any = ()) -> None:
        self.given = given if isinstance(given, tuple) else (given,)
        self._placed: dict[int, Array] = {}

    def for_items(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of a layout and more, with the data of the layout's item for every `Each`."""
        if not each.found_in(self.given):
            return function

        def for_item(layout: Any, *rest: Any) -> Any:
            item = layout.item
            own = each.filled(rest, item.args) if item.args else each.at(rest, int(item.number))
            return function(layout, *own)

        return for_item

    def are_taken_by(self, function: Callable[..., Any]) -> bool:
        """Whether there are any, and `function` can take them after a solution.

        If it could also do without them, they may not be meant for it, so there is a warning.
        """
        try:
            signature = inspect.signature(function, follow_wrapped=False)
            filled = list(signature.bind(None, *self.given).arguments)[1:]
        except TypeError:
            return False
        except ValueError:  # it has no signature
            return bool(self.given)
        if filled and signature.parameters[filled[0]].default is not inspect.Parameter.empty:
            warnings.warn(
                f"args replaces the default value of a function's parameter {filled[0]!r}. If that "
                "is intended, remove the default. If not, make the parameter keyword-only.",
                RuntimeWarning,
                stacklevel=1,
            )
        return bool(self.given)

    def splits(self) -> Iterator[Split]:
        """The ways to trace a function, from that with most data to that with none.

        What is not data stays as it is, so that it can be a size, or go into NumPy or a branch.
        """
        leaves = jax.tree.leaves(self.given, is_whole)
        structure = ordered.structure(self.given, is_whole)
        kinds, home = [_kind(leaf) for leaf in leaves], devices.holding(leaves)
        choices = [("array", "float", "int"), ("array", "float"), ("array",), ()]
        if kinds.count("float") + kinds.count("int") > _MOST_NUMBERS:
            del choices[:2]
        wanted = (tuple(i for i, kind in enumerate(kinds) if kind in own) for own in choices)
        for places in dict.fromkeys(wanted):
            for place in set(places) - set(self._placed):
                self._placed[place] = devices.moved(on_device(leaves[place]), home)
            joined = functools.partial(_joined, structure, leaves, places)
            yield Split(self.given, [self._placed[place] for place in places], joined)


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """`function` with `args` after the arguments of each call. It can go to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, *self.args)


def can_take(function: Callable[..., Any], count: int, follow: bool = False) -> bool:
    """Whether `function` can be called with so many arguments, as far as its signature shows.

    With `follow`, the signature of a decorated function is that of the original.
    """
    try:
        inspect.signature(function, follow_wrapped=follow).bind(*[None] * count)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature
    return True


def on_device(value: Any) -> Array:
    """`value` as a JAX array, which a later change to a NumPy array does not reach."""
    if is_traced(value):
        return value
    if isinstance(value, np.ndarray):
        subject, remedy = f"A copy of the data of shape {value.shape}", "Pass less of it."
        memory.require(value.nbytes, subject, remedy)
        value = _aligned_copy(value, jax.dtypes.canonicalize_dtype(value.dtype.newbyteorder("=")))
    with jax.core.eval_context():
        return jax.device_put(value)


def _aligned_copy(array: np.ndarray, dtype: np.dtype, alignment: int = 64) -> np.ndarray:
    """On CPU, JAX takes such memory over without a second copy."""
    raw = np.empty(array.size * dtype.itemsize + alignment, np.uint8)
    start = -raw.ctypes.data % alignment
    copy = raw[start : start + array.size * dtype.itemsize].view(dtype).reshape(array.shape)
    with np.errstate(over="ignore"):
        copy[...] = array
    return copy


def _kind(leaf: Any) -> str | None:
    if isinstance(leaf, Array) or (type(leaf) in (np.ndarray, np.memmap) and each.is_numeric(leaf)):
        return "array"
    if isinstance(leaf, float | np.floating):
        return "float"
    return "int" if isinstance(leaf, int | np.integer) and _is_small_integer(leaf) else None


def _is_small_integer(number: Any) -> bool:
    return not isinstance(number, bool) and abs(number) < 2**31


def _joined(
    structure: Any, leaves: list[Any], places: Sequence[int], data: Sequence[Any]
) -> tuple[Any, ...]:
    given = dict(zip(places, data, strict=True))
    return structure.unflatten(given.get(place, leaf) for place, leaf in enumerate(leaves))
