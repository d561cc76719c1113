"""Arguments that differ from one item to the next: marking them, checking them and reading them."""

import contextlib
import functools
import mmap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_robust.core.basics import masks, ordered
from evojax_robust.core.basics.pytree import is_traced, is_whole

#: A pass over all items reads about this many bytes at a time.
_BATCH_BYTES = 1 << 22


class Each:
    """Marks data with one entry for each *item*. Every item then gets a search of its own.

    It can stand for all or part of `args`, `x0`, `bounds` and `target`, in `minimize` and `sweep`.

    >>> import numpy as np, evojax_robust as er
    >>> centres = np.array([[1.0, 2.0], [3.0, 4.0], [-1.0, 0.5]])
    >>> fits = er.minimize(lambda x, centre: ((x - centre) ** 2).sum(), bounds=[(-5, 5)] * 2,
    ...                    args=(er.Each(centres),))
    >>> fits.x.round(6).tolist()
    [[1.0, 2.0], [3.0, 4.0], [-1.0, 0.5]]

    Args:
        values: An array whose first axis is the item, or a list of items; or a tuple, dict or other
            pytree of those. An array on disk, such as `np.memmap`, is read a part at a time. With
            `jit=False` a list may hold any objects.
    """

    def __init__(self, values: Any) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"Each({self.values!r:.60})"


class Item(NamedTuple):
    """What a search holds of its item."""

    number: Any
    args: list[Any]  # its part of each `Each` in `args`; empty with `jit=False`
    target: Any  # as in `Limits`; None if all items share one
    can_start: Any  # False if its x0 or bounds hold NaN; None if all items share those


class Table(Each):
    """An `Each` that has been checked. Every leaf of its values is an array with a row per item.

    Attributes:
        name: Where the user wrote it, such as "args[1]".
    """

    def __init__(self, name: str, values: Any, keeps_lists: bool) -> None:
        """Lists become arrays, of their very objects if it `keeps_lists`."""
        self.name = name
        column = functools.partial(_column, name, keeps_lists)
        leaves = map(column, jax.tree.leaves(values, _is_column))
        super().__init__(ordered.structure(values, _is_column).unflatten(leaves))
        lengths = {leaf.shape[0] for leaf in self.columns}
        if len(lengths) > 1:
            raise ValueError(
                f"The arrays in Each of {name} differ in length: {sorted(lengths)}. Their first "
                "axis is the item; pass what all items share outside Each."
            )
        self.length = max(lengths, default=0)
        if not self.length:
            raise ValueError(f"Each of {name} is empty: give it at least one item.")

    @functools.cached_property
    def columns(self) -> list[Any]:
        """The leaves of its values."""
        return jax.tree.leaves(self.values)

    @functools.cached_property
    def structure(self) -> Any:
        """That of its values."""
        return ordered.structure(self.values)

    @property
    def is_numeric(self) -> bool:
        """Whether JAX can take it."""
        return all(map(is_numeric, self.columns))

    def require_numbers(self) -> None:
        """Refuse items that compiled code cannot take."""
        if not self.is_numeric:
            raise ValueError(
                f"The items in Each of {self.name} must be numbers, or arrays of one shape. Pad "
                "shorter ones and pass a mask beside them; or pass jit=False, which takes a list "
                "of any objects. Several arrays that each have a row per item go in a tuple."
            )

    def rows(self, items: np.ndarray) -> Any:
        """Its values for these items, in memory, with NaN for any that are masked."""
        return self.structure.unflatten(masks.filled(_read(c, items)) for c in self.columns)

    def at(self, item: int) -> Any:
        """Its value for one item."""
        return self.structure.unflatten(_read(c, np.array([item]))[0] for c in self.columns)


def checked(name: str, tree: Any, keeps_lists: bool = False) -> Any:
    """The argument `name`, with a `Table` for every `Each` in it."""
    if not found_in(tree):
        return tree
    tables = [
        leaf
        if isinstance(leaf, Table)
        else Table(name + jax.tree_util.keystr(path), leaf.values, keeps_lists)
        for path, leaf in jax.tree.leaves_with_path(tree, is_whole)
        if isinstance(leaf, Each)
    ]
    return filled(tree, tables)


def found_in(tree: Any) -> list[Any]:
    """Every `Each` in `tree`."""
    try:
        return [leaf for leaf in jax.tree.leaves(tree, is_whole) if isinstance(leaf, Each)]
    except RecursionError:  # a plain objective's arguments may hold themselves
        return []


def filled(tree: Any, values: Iterable[Any]) -> Any:
    """`tree` with one of `values` for each `Each`. Parts without any stay the same objects."""

    def is_leaf(node: Any) -> bool:
        return isinstance(node, Each) or not found_in(node)

    new, leaves = iter(values), jax.tree.leaves(tree, is_leaf)
    structure = ordered.structure(tree, is_leaf)
    return structure.unflatten(next(new) if isinstance(leaf, Each) else leaf for leaf in leaves)


def at(tree: Any, item: int) -> Any:
    """A checked argument as it is for one item."""
    return filled(tree, (table.at(item) for table in found_in(tree)))


def count(tree: Any) -> int | None:
    """How many items the checked arguments in `tree` have; None if they hold no `Each`."""
    first, *others = found_in(tree) or [None]
    for other in others:
        if other.length != first.length:
            raise ValueError(
                f"Each of {first.name} has {first.length:,} items, and Each of {other.name} has "
                f"{other.length:,}. Give them one length, with the items along the first axis."
            )
    return first and first.length


def batches(tables: list[Table]) -> Iterator[np.ndarray]:
    """The numbers of all items, in runs that are small enough to be read at once."""
    numbers = sum(int(np.prod(c.shape[1:])) for table in tables for c in table.columns)
    size, length = max(1, _BATCH_BYTES // (8 * numbers + 256)), tables[0].length
    return (np.arange(first, min(first + size, length)) for first in range(0, length, size))


def _is_column(node: Any) -> bool:
    return isinstance(node, list) or is_whole(node)


def _column(name: str, keeps_lists: bool, leaf: Any) -> Any:
    """An array, or a pytree of arrays if `leaf` is a list of pytrees."""
    if isinstance(leaf, list | range):
        return np.fromiter(leaf, object, len(leaf)) if keeps_lists else _stacked(leaf)
    # An array on disk stays there. One of another library's, or of JAX's, is converted.
    stays = isinstance(getattr(leaf, "dtype", None), np.dtype) and not hasattr(leaf, "iloc")
    if isinstance(leaf, jax.Array):
        stays = is_traced(leaf) or not stays
    array = leaf if stays else np.asarray(leaf)
    if not array.shape:
        raise TypeError(
            f"Each of {name} needs an array or a list, with one entry for each item; got "
            f"{leaf!r:.60}. Pass what all items share outside Each."
        )
    return array


def _stacked(items: Any) -> Any:
    """Items that are alike as one array or as a pytree of arrays; and others as they are."""

    def numbers(*parts: Any) -> Any:
        array = (jax.numpy if is_traced(parts) else np).asarray(masks.filled(list(parts)))
        if not is_numeric(array):
            raise TypeError
        return array

    with contextlib.suppress(TypeError, ValueError):
        leaves = jax.tree.leaves(jax.tree.map(numbers, *items, is_leaf=_is_column))
        return ordered.structure(items[0], _is_column).unflatten(leaves)
    return np.fromiter(items, object, len(items))


def is_numeric(array: Any) -> bool:
    """Whether JAX can hold an array of its dtype."""
    kinds = np.number, np.bool_, jax.dtypes.prng_key
    is_time = getattr(array.dtype, "kind", "") == "m"
    return not is_time and any(jax.dtypes.issubdtype(array.dtype, kind) for kind in kinds)


def _read(column: Any, items: np.ndarray) -> Any:
    """A copy of some rows."""
    if isinstance(column, jax.Array):
        return column[items]
    if isinstance(column, np.ndarray):
        rows = column[items] if np.ma.isMaskedArray(column) else np.asarray(column)[items]
        _release_pages(column)
    else:  # HDF5 and the like read slices best
        wanted, places = np.unique(items, return_inverse=True)
        runs = np.split(wanted, 1 + np.flatnonzero(np.diff(wanted) > 1))
        rows = np.concatenate([np.asarray(column[run[0] : run[-1] + 1]) for run in runs])[places]
    return rows.astype(rows.dtype.newbyteorder("="), copy=False)


def _release_pages(array: Any) -> None:
    """Or each page of a mapped file that has been read would count as this process's memory."""
    mode = "c"  # in this mode the pages may hold changes that the file does not
    while isinstance(array, np.ndarray):
        array, mode = array.base, getattr(array, "mode", None) or mode
    if isinstance(array, mmap.mmap) and mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
