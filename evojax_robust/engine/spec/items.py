"""What differs between the items of a problem, read for some of them at a time."""

from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics import each
from evojax_robust.core.basics.each import Item
from evojax_robust.core.spaces import preparing
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.preparing import Flat
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.engine.device.trial import ItemStart
from evojax_robust.engine.spec.budget import as_cost
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.spec.starts import Starts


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
            target = as_cost(
                table.rows(items), self._layout.dtype, -1 if np.any(settings.maximize) else 1
            )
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
