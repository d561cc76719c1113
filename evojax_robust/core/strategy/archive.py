"""With several objectives, the feasible points that a search has evaluated.

Points are only appended, which costs a generation next to nothing. The host sorts out the dominated
ones: for the answer, and whenever the archive is full.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, pytree_dataclass
from evojax_robust.core.numerics import fronts
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import running_count
from evojax_robust.core.tracing.host_function import host_call

#: The usual size of an answer.
FRONT_SIZE = 200

#: An archive holds about so many numbers, unless its answer or a generation needs more.
_MOST_NUMBERS = 1 << 19

#: Within that limit it has so many rows however small the budget is, since that may be raised.
_FEWEST_ROWS = 2048


class Front(NamedTuple):
    """Some points with what is known of them, in JAX or NumPy arrays."""

    x: Any  # [points, n]
    values: Any  # [points, objectives], to be minimised; NaN in rows that hold no point
    table: Any  # [points, columns], the engine's table of the constraints; None if there is none


class Demand(NamedTuple):
    """What a run needs of its archive. A limit is None if the run has none."""

    objectives: int
    size: int = FRONT_SIZE
    evaluations: int | None = None
    generations: int | None = None
    may_exceed: bool = False  # whether more points may be told than those limits allow
    columns: int = 0


@pytree_dataclass
class Archive:
    """The first `count` rows of `points` are in use."""

    points: Front
    count: Array
    size: int = dataclasses.field(metadata=STATIC)  # of the answer
    may_fill: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def empty(cls, demand: Demand, rows: int, like: Array) -> Self:
        """One for generations of so many `rows` of points `like` that one."""
        widths = len(like), demand.objectives, demand.columns
        needed = min(demand.evaluations or math.inf, rows * (demand.generations or math.inf))
        wanted = min(max(needed, _FEWEST_ROWS), _MOST_NUMBERS // sum(widths))
        capacity = max(int(wanted), 2 * (demand.size + rows))
        may_fill = demand.may_exceed or needed > _MOST_NUMBERS // sum(widths)
        arrays = (jnp.full((capacity, n), np.nan, like.dtype) if n else None for n in widths)
        return cls(Front(*arrays), jnp.int32(0), demand.size, may_fill)

    def extended(self, x: Array, cost: Array, table: Array | None, is_new: Array) -> Self:
        """With those of these points for which `is_new` is set."""
        capacity, own = len(self.points.x), self
        if self.may_fill:
            is_full = self.count > capacity - len(x)
            own = rarely(is_full, lambda old: old._cleared((capacity - len(x)) // 2, is_full), self)
        counts = own.count + running_count(is_new)
        places = jnp.where(is_new, counts - 1, capacity)
        new = Front(x, cost, None if own.points.table is None else table)
        points = jax.tree.map(
            lambda old, rows: old.at[places].set(
                rows.astype(old.dtype), mode="drop", wrap_negative_indices=False
            ),
            own.points,
            new,
        )
        return dataclasses.replace(own, points=points, count=counts[-1])

    def front(self) -> Front:
        """The answer, in `size` rows."""
        choose = functools.partial(_answer, self.size)
        return self._at(host_call(choose, self.points.values).astype(jnp.int32))

    def _cleared(self, most: int, is_due: Array) -> Self:
        choose = functools.partial(_kept, self.size, most)
        kept = host_call(choose, self.points.values, only_if=is_due).astype(jnp.int32)
        count = jnp.sum(kept >= 0, dtype=jnp.int32)
        return dataclasses.replace(self, points=self._at(kept), count=count)

    def _at(self, rows: Array) -> Front:
        """Those rows, with NaN for -1."""
        return jax.tree.map(lambda a: jnp.where(rows[:, None] < 0, np.nan, a[rows]), self.points)


def _answer(size: int, values: np.ndarray) -> np.ndarray:
    return _padded(fronts.thinned(values, size), size)


def _kept(size: int, most: int, values: np.ndarray) -> np.ndarray:
    """The non-dominated rows. If they are too many, the latest and those of the answer."""
    rows = fronts.nondominated(values)
    if len(rows) > most:
        rows = np.union1d(rows[fronts.thinned(values[rows], size)], rows[len(rows) + size - most :])
    return _padded(rows, len(values))


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, (0, size - len(rows)), constant_values=-1).astype(np.float32)
