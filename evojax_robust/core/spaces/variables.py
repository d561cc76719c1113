"""Real, integer and categorical variables, and the real coordinates that stand for them.

A value has three forms. A strategy searches its *coordinates*. Traced code and datasets get its
*number*, which for a non-numeric option is its index. Its *own* form is the user's Python object.
"""

import abc
import contextlib
import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics import checks, memory
from evojax_robust.core.basics.each import Each
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.spaces.objects import are_equal, contains, duplicates, kind_of

#: Each option is a coordinate of its own, so no search could use more than this.
_MOST_OPTIONS = 10**6


class Variable(abc.ABC):
    """A leaf of a search space. `xp` is NumPy or `jax.numpy`."""

    shape: tuple[int, ...]

    @property
    def _scores(self) -> int:
        """How many one-hot coordinates encode each value; 0 if a single coordinate does."""
        return 0

    @abc.abstractmethod
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates."""

    @abc.abstractmethod
    def _encoded(self, xp: Any, number: Any) -> Any:
        """The coordinates of numbers."""

    @abc.abstractmethod
    def _decoded(self, xp: Any, coordinates: Any) -> Any:
        """The numbers at coordinates."""

    @abc.abstractmethod
    def _number(self, name: str, value: Any, ndim: int) -> np.ndarray:
        """Check the user's values, which should have `ndim` axes, and convert them to numbers."""

    @abc.abstractmethod
    def _own(self, number: np.ndarray) -> Any:
        """The user's values: an array or, without axes, a plain Python object."""


@dataclasses.dataclass(frozen=True)
class _Range(Variable):
    low: Any
    high: Any
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: Any = ()

    def __post_init__(self) -> None:
        name = type(self).__name__
        checks.flag("log", self.log)
        low, high = _side(name, "low", self.low, -np.inf), _side(name, "high", self.high, np.inf)
        try:
            shape = np.broadcast_shapes(low.shape, high.shape, _checked_shape(self.shape))
        except ValueError as error:
            raise ValueError(f"The low, high and shape of {name} do not fit: {error}") from None
        vars(self).update(low=_hashable(low), high=_hashable(high), shape=shape)
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(f"{self!r:.90} has low above high: give the lower bound first.")
        if self.log and np.any(low <= 0):
            raise ValueError(
                f"{self!r:.90} touches zero, which a log scale never reaches: make low positive, "
                "or leave log out."
            )

    def __repr__(self) -> str:
        options = ", log=True" * bool(self.log) + f", shape={self.shape}" * bool(self.shape)
        return f"{type(self).__name__}({self.low}, {self.high}{options})"

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value."""
        return np.asarray(self.low, float), np.asarray(self.high, float)

    def _encoded(self, xp: Any, number: Any) -> Any:
        return xp.log(number) if self.log else number

    def _number(self, name: str, value: Any, ndim: int) -> np.ndarray:
        number = np.asarray(value)
        if not jax.dtypes.issubdtype(number.dtype, np.number) or np.iscomplexobj(number):
            raise TypeError(f"{name} must be a number in {self!r:.90}, got {value!r:.80}.")
        if not np.all(self._holds(number)):
            raise ValueError(
                f"{name} is {value!r:.80}, which is outside {self!r:.90}: move x0 or widen bounds."
            )
        return np.clip(number.astype(float), *self._ends())

    def _holds(self, number: np.ndarray) -> np.ndarray:
        # Round the bounds like the value, or a float32 value on a bound could fall outside.
        coarse = number.dtype if number.dtype == np.float32 else float
        with np.errstate(over="ignore"):
            low, high = (side.astype(coarse) for side in self._ends())
        return np.isfinite(number) & (low <= number) & (number <= high)


class Real(_Range):
    """A real variable for `bounds`, from `low` to `high`. In a dict, `(low, high)` means the same.

    >>> import evojax_robust as er
    >>> space = {"rate": er.Real(1e-6, 1, log=True), "decay": (0, 1)}
    >>> result = er.minimize(lambda x: abs(x["rate"] / 1e-4 - 1) + x["decay"], bounds=space,
    ...                      strategy=er.DE(20), generations=100)
    >>> round(result.x["rate"], 7)
    0.0001

    Args:
        low, high: Numbers or arrays; both ends are included. `None` leaves a side open.
        log: Search on a log scale, so that every order of magnitude gets equal weight.
        shape: Makes it an array of variables. Defaults to the shape of `x0`, or of the bounds.
    """

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._ends()
        return self._encoded(np, low), self._encoded(np, high)

    def _decoded(self, xp: Any, coordinates: Any) -> Any:
        if not self.log:
            return coordinates
        dtype, (low, high) = coordinates.dtype, self._ends()
        ends = _inwards(low, dtype, np.inf), _inwards(high, dtype, -np.inf)
        with np.errstate(over="ignore"):
            return _within(xp, xp.exp(coordinates), *ends)

    def _own(self, number: np.ndarray) -> Any:
        return number if number.ndim else float(number)


class Integer(_Range):
    """An integer variable for `bounds`, from `low` to `high`. It takes the arguments of `Real`.

    Both ends are included. Each integer gets an equal share of the search range or, with `log`,
    a share that is inversely proportional to its value.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.any(np.greater(*self._ends())):
            raise ValueError(f"{self!r:.90} holds no integer: widen it, or use Real.")

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = super()._ends()
        return np.ceil(low), np.floor(high)

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._ends()
        half = np.where(low < high, 0.5, 0)
        return self._encoded(np, low - half), self._encoded(np, high + half)

    def _decoded(self, xp: Any, coordinates: Any) -> Any:
        most = self._largest(coordinates.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            whole = xp.round(xp.exp(coordinates) if self.log else coordinates)
            whole = _within(xp, whole, *np.clip(np.broadcast_arrays(*self._ends()), -most, most))
            return whole.astype(int)

    def _largest(self, dtype: np.dtype) -> int:
        """The magnitude up to which coordinates of `dtype` tell integers apart."""
        return 2 ** (np.finfo(dtype).nmant - (6 if self.log else 1))

    def _holds(self, number: np.ndarray) -> np.ndarray:
        return super()._holds(number) & (number == np.round(number))

    def _own(self, number: np.ndarray) -> Any:
        with np.errstate(invalid="ignore"):  # an item that has not begun has NaN
            return number.astype(int) if number.ndim else int(number)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Variable):
    """A categorical variable for `bounds`: one of several unordered options.

    With `jit=False`, and in `x0` and results, its value is the option itself. Under `jit` and from
    `ask`, it is the option if all options are distinct numbers, and otherwise the option's index.

    Args:
        options: A list of any objects, without duplicates. 1, 1.0 and True count as different.
        shape: Makes it an array of variables, each with these options.
    """

    options: Sequence[Any]
    shape: Any = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.options, str | bytes | set | frozenset) or not np.iterable(self.options):
            raise TypeError(
                f"options must be a list, as in Choice(['rbf', 'poly']); got {self.options!r:.80}."
            )
        fix = "for a range of numbers use er.Integer or er.Real"
        options = tuple(checks.listed("options", self.options, _MOST_OPTIONS, fix))
        vars(self).update(options=options, shape=_checked_shape(self.shape))
        if not options:
            raise ValueError("options is empty: give Choice at least one.")
        memory.require_coordinates(math.prod(self.shape) * max(self._scores, 1))
        if repeated := duplicates(options):
            raise ValueError(f"options has {repeated[0]!r:.80} twice: give Choice each one once.")
        for option in options:
            if contains(option, Variable, set()):
                raise ValueError(
                    f"The option {option!r:.80} holds a variable, which would not be searched. "
                    "Put the variable in bounds beside the Choice, and ignore it for the other "
                    "options."
                )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Choice) or self._kinds != other._kinds:
            return False
        return all(map(are_equal, self.options, other.options))

    def __hash__(self) -> int:
        return hash(self._kinds)

    @functools.cached_property
    def _kinds(self) -> tuple[Any, ...]:
        return self.shape, *map(type, self.options)

    @functools.cached_property
    def _is_numeric(self) -> bool:
        """Whether the options are numbers that a float64 tells apart, unlike 1 and 1.0."""
        if not all(isinstance(option, numbers.Real | np.bool_) for option in self.options):
            return False
        return len(set(map(float, self.options))) == len(self.options)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """The number of each option."""
        return np.array(self.options) if self._is_numeric else np.arange(len(self.options))

    @property
    def _scores(self) -> int:
        """The option with the highest score is chosen. Two options are a single binary digit."""
        return len(self.options) if len(self.options) > 2 else 0

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (-0.5, 1.5) if len(self.options) > 1 else (0.0, 0.0)
        return np.asarray(low), np.asarray(high)

    def _encoded(self, xp: Any, number: Any) -> Any:
        index = self._nearest(xp, number)
        return (_along_last(xp, index, np.arange(self._scores)) == 0) if self._scores else index

    def _decoded(self, xp: Any, coordinates: Any) -> Any:
        index = xp.argmax(coordinates, -1) if self._scores else (coordinates > 0.5).astype(int)
        table = self._table if xp is np else self._traced_table(coordinates.dtype)
        return xp.asarray(table)[index]

    def _traced_table(self, dtype: np.dtype) -> np.ndarray:
        """`_table` for JAX. Beyond 32 bits integers become reals, unless that would round them."""
        table, values = self._table, self._table.tolist()
        are_integers = all(isinstance(value, int) for value in values)
        if are_integers and -(2**31) <= min(values) <= max(values) < 2**31:
            return table
        if not are_integers or table.astype(dtype).tolist() == values:
            return table.astype(dtype)
        for kind in np.int64, np.uint64:
            with contextlib.suppress(OverflowError):
                return np.array(values, jax.dtypes.canonicalize_dtype(kind))
        warnings.warn(
            f"Under jit the options of {self!r:.90} are rounded to {dtype}. To get them exactly, "
            "pass dtype='float64' if they have at most 64 bits, or else jit=False.",
            RuntimeWarning,
            stacklevel=1,
        )
        return table.astype(dtype)

    def _number(self, name: str, value: Any, ndim: int) -> np.ndarray:
        if ndim:
            if isinstance(value, str) or not np.iterable(value):
                raise ValueError(f"{name} must be a list of options, got {value!r:.80}.")
            return np.array([self._number(name, each, ndim - 1) for each in value])
        if (index := self._index(value)) is None:
            raise ValueError(
                f"{name} is {value!r:.80}, which is not among {list(self.options)!r:.200}: change "
                "x0, or add it to the options."
            )
        return np.asarray(self._table[index], float)

    def _own(self, number: np.ndarray) -> Any:
        index = self._nearest(np, number)
        if not index.ndim:
            return self.options[index]
        is_plain = self._is_numeric or all(isinstance(option, str) for option in self.options)
        is_alike = is_plain and len(set(self._kinds[1:])) == 1
        return (np.array(self.options) if is_alike else np.fromiter(self.options, object))[index]

    def _index(self, value: Any) -> int | None:
        """The index of the option that equals `value`, preferring one of the same kind."""
        equal = [i for i, option in enumerate(self.options) if are_equal(value, option)]
        return min(equal, key=lambda i: kind_of(self.options[i]) != kind_of(value), default=None)

    def _nearest(self, xp: Any, number: Any) -> Any:
        table, number = self._table.astype(float), number.astype(float)
        with np.errstate(invalid="ignore"):
            gaps = xp.abs(_along_last(xp, number, table))
        # The gap is NaN between an infinity and itself, and between NaN and anything.
        are_alike = _along_last(xp, xp.isnan(number).astype(float), np.isnan(table)) == 0
        return xp.argmin(xp.where(are_alike, xp.nan_to_num(gaps), np.inf), -1)


def _along_last(xp: Any, values: Any, table: np.ndarray) -> Any:
    """Each of `values` minus each entry of `table`, along a new last axis."""
    values = values[..., None]
    return values - xp.asarray(table, values.dtype).reshape((1,) * (values.ndim - 1) + (-1,))


def _within(xp: Any, values: Any, *ends: np.ndarray) -> Any:
    return xp.clip(values, *(np.broadcast_to(e.astype(values.dtype), values.shape) for e in ends))


def _inwards(end: np.ndarray, dtype: np.dtype, towards: float) -> np.ndarray:
    """The nearest value of `dtype` on the inner side of `end`."""
    with np.errstate(over="ignore"):
        near = np.minimum(end, np.finfo(dtype).max).astype(dtype)
    is_outside = near < end if towards > 0 else near > end
    return np.where(is_outside, np.nextafter(near, dtype.type(towards)), near)


def _side(kind: str, name: str, value: Any, missing: float) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"The {name} of {kind} cannot be traced: pass a number, or use Box.")
    if isinstance(value, Each):
        raise TypeError(f"The {name} of {kind} cannot be Each: use a plain pair, (0, Each(high)).")
    value = missing if value is None else value
    memory.require_coordinates(getattr(value, "size", 1))
    checks.values(f"The {name} of {kind}", value, lambda v: ~np.isnan(v), "a number or None")
    return np.asarray(value)


def _hashable(side: np.ndarray) -> Any:
    return tuple(map(_hashable, side)) if side.ndim else side.item()


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(checks.count("shape", n) for n in (shape if np.iterable(shape) else [shape]))
    memory.require_coordinates(math.prod(sizes))
    return sizes
