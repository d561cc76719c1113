"""What differs between the items of a problem, read for some of them at a time."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import each, masks
from evojax_robust.core.basics.each import Item
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.spaces import preparing
from evojax_robust.core.spaces.bounds import as_box
from evojax_robust.core.spaces.layout import Layout, PyTree
from evojax_robust.core.spaces.preparing import Flat
from evojax_robust.core.spaces.space import Population, Space, Start
from evojax_robust.engine.device.trial import ItemStart
from evojax_robust.engine.spec.budget import as_cost
from evojax_robust.engine.spec.settings import Settings


class Starts:
    """`x0` and `bounds`, either of which may hold an `Each`.

    Attributes:
        example: The first item that can start. Its x0 and bounds stand in for those with NaN.
    """

    def __init__(self, x0: PyTree, bounds: Any, maximize: bool) -> None:
        self._given, self._maximize = (x0, bounds), maximize
        self.tables = each.found_in(self._given)
        batches = each.batches(self.tables) if self.tables else ()
        usable = (items[self.can_start(items)] for items in batches)
        self.example = int(next(itertools.chain.from_iterable(usable), 0))

    def at(self, item: int) -> tuple[PyTree, Any]:
        """Those of one item, with any fitness as a value to minimise."""
        return self._signed(*each.at(self._given, item))

    def can_start(self, items: np.ndarray) -> np.ndarray:
        """Which of these items have no NaN in their points or bounds."""
        x0, bounds = each.filled(self._given, (_has_nan(t.rows(items)) for t in self.tables))
        leaves = jax.tree.leaves((x0.x if isinstance(x0, Population) else x0, bounds))
        flags = (leaf.flags for leaf in leaves if isinstance(leaf, _Flags))
        return ~functools.reduce(np.logical_or, flags, np.zeros(len(items), bool))

    def flat(self, layout: Layout, items: np.ndarray, dtype: Any, jit: bool) -> Flat:
        """Those of some items, as vectors in the `layout` of the example."""
        items = np.where(self.can_start(items), items, self.example)
        is_plain = type(layout) is Layout and not (layout.arrays or layout.objects)
        if is_plain and all(table.is_numeric for table in self.tables):
            return self._gathered(layout, items)
        distinct, places = np.unique(items, return_inverse=True)
        rows = (self._one(layout, item, dtype, jit) for item in distinct.tolist())
        return jax.tree.map(lambda *parts: np.stack(parts)[places], *rows)

    def _signed(self, x0: PyTree, bounds: Any) -> tuple[PyTree, Any]:
        if self._maximize and isinstance(x0, Population) and x0.fitness is not None:
            fitness = masks.filled(x0.fitness)
            xp = jnp if is_traced(fitness) else np
            return Population(x0.x, -xp.asarray(fitness, float)), bounds
        return x0, bounds

    def _one(self, layout: Layout, item: int, dtype: Any, jit: bool) -> Flat:
        try:
            own, flat = preparing.flattened(*self.at(item), dtype, jit)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Item {item}: {error}") from None
        first, second = jax.tree.flatten(own), jax.tree.flatten(layout)
        if first[1:] != second[1:] or not all(map(np.array_equal, first[0], second[0])):
            raise ValueError(
                f"x0 and bounds of items {self.example} and {item} differ in more than their real "
                "numbers: in shapes, variables or leaves that are not searched. Make those equal, "
                "or pass them in args."
            )
        return flat._replace(fitness=None if flat.fitness is None else np.asarray(flat.fitness))

    def _gathered(self, layout: Layout, items: np.ndarray) -> Flat:
        """Flattening only moves an item's numbers. So it is done once, to their serial numbers."""
        rows = jax.tree.leaves([table.rows(items) for table in self.tables])
        numbers = np.concatenate([np.reshape(a, (len(items), -1)) for a in rows], 1, dtype=float)

        def of_serial_numbers(sign: float) -> Flat:
            serial = itertools.count(sign, sign)

            def numbered(column: Any) -> Any:
                shape = column.shape[1:]
                return np.fromiter(serial, float, int(np.prod(shape))).reshape(shape)[()]

            values = (
                table.structure.unflatten(map(numbered, table.columns)) for table in self.tables
            )
            x0, bounds = self._signed(*each.filled(self._given, values))
            flat = preparing.in_layout(layout, x0, as_box(bounds))
            return flat._replace(fitness=None if flat.fitness is None else np.asarray(flat.fitness))

        def gathered(serial: np.ndarray, negated: np.ndarray) -> np.ndarray:
            is_own = (serial == -negated) & (serial != 0)  # a shared number is the same in both
            place = np.where(is_own, np.abs(serial), 1).astype(int) - 1
            with np.errstate(over="ignore"):
                own = (np.where(serial < 0, -1, 1) * numbers[:, place]).astype(serial.dtype)
            return np.where(is_own, own, serial)

        return jax.tree.map(gathered, of_serial_numbers(1.0), of_serial_numbers(-1.0))


class _Flags:
    """A flag for each of some items, as one leaf."""

    def __init__(self, flags: Any) -> None:
        self.flags = flags


def _has_nan(rows: Any) -> Any:
    def flags(leaf: Any) -> _Flags:
        is_real = jax.dtypes.issubdtype(leaf.dtype, np.floating)
        return _Flags(is_real and np.isnan(leaf).reshape(len(leaf), -1).any(axis=1))

    return jax.tree.map(flags, rows)


class Items:
    """The items of one problem. All are checked as it is made."""

    def __init__(self, starts: Starts, layout: Layout, dtype: Any, settings: Settings) -> None:
        self._starts, self._layout, self._dtype, self._settings = starts, layout, dtype, settings
        self.count = settings.items or 1
        self._args = each.found_in(settings.args) if settings.jit else []
        self.tables = [*each.found_in((settings.args, settings.budget.target)), *starts.tables]
        for items in each.batches(starts.tables) if starts.tables else ():
            preparing.require_valid(layout, self._flat(items), items)

    def read(self, items: np.ndarray) -> ItemStart:
        """What the searches of these items start with."""
        settings, target, can_start = self._settings, None, None
        own: tuple[dict[str, Any], Start | None] = {}, None
        if isinstance(table := settings.budget.target, each.Table):
            target = as_cost(table.rows(items), self._layout.dtype, -1 if settings.maximize else 1)
        if self._starts.tables:
            can_start = self._starts.can_start(items)
            own = preparing.assembled(self._layout, self._flat(items))
        args = [table.rows(items) for table in self._args]
        return ItemStart(Item(items.astype(np.int32), args, target, can_start), *own)

    def space_of(self, item: int, space: Space) -> Space:
        """`space`, with the data of that item."""
        own = jax.tree.map(lambda a: a[0], self.read(np.array([item])).item)
        return ItemStart(jax.device_put(own), {}, None).applied(space, None)[0]

    def _flat(self, items: np.ndarray) -> Flat:
        return self._starts.flat(self._layout, items, self._dtype, self._settings.jit)
