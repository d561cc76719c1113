"""How a run that goes by generations fills its table, and finds its way in it again.

Each row's note is its generation. A run resumes from a saved state that may be behind its table.
It then asks for the same points as before, and finds those that it need not evaluate again.
"""

import collections
import time

import numpy as np

from evojax_robust.engine.evaluations.table import SLOW, Row, Table

#: Points of more numbers are not kept.
MOST_COORDINATES = 1000

#: Once a run has kept so many rows or so many numbers, it keeps only those of slow evaluations.
_MOST_ROWS, _MOST_NUMBERS = 100_000, 10**7


class Room:
    """What all trials of a run may still keep of quick evaluations."""

    def __init__(self) -> None:
        self.left = float(_MOST_ROWS)


class Entries:
    """The rows of one trial.

    Attributes:
        generation: How many have ended, which the tile keeps up to date.
    """

    def __init__(self, table: Table, generation: int, room: Room) -> None:
        """The rows that `table` has from that `generation` on are waiting to be found again."""
        self.table, self.generation, self._room = table, generation, room
        self._ahead = collections.defaultdict[tuple[int, bytes], list[Row]](list)
        for row in reversed(table.rows.values()):
            if row.note >= generation:
                self._ahead[row.note, row.numbers.tobytes()].append(row)

    def is_wanted(self, seconds: float) -> bool:
        """Whether to enter a generation, if the last one took so long for each evaluation."""
        return self._room.left > 0 or seconds >= SLOW / 10 or bool(self._ahead)

    def rows(self, numbers: np.ndarray) -> list[Row]:
        """A row for each of some points that are to be evaluated: one from before, or a new one."""
        numbers, now = numbers.astype(float), time.time()
        self._room.left -= len(numbers) * max(1, numbers.shape[1] * _MOST_ROWS / _MOST_NUMBERS)
        if not self._ahead:
            return self.table.add(numbers, now, self.generation)
        found = [self._found(own) for own in numbers]
        self._ahead = collections.defaultdict(
            list, {k: rows for k, rows in self._ahead.items() if rows and k[0] >= self.generation}
        )
        new = iter(self.table.add(numbers[[row is None for row in found]], now, self.generation))
        return [row or next(new) for row in found]

    def _found(self, numbers: np.ndarray) -> Row | None:
        rows = self._ahead.get((self.generation, numbers.tobytes()))
        return rows.pop() if rows else None
