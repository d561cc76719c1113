"""The values that a plain objective has returned in one trial, if it is not declared stochastic.

They serve two ends. A point that comes again shows whether the objective is noisy after all. And
once it has shown that it is not, it can be spared the calls at points that are known.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evojax_robust.core.spaces.layout import Layout

#: Observes each of some points so many times. It gives `Observed.stacked`.
Observe = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The table is emptied when it holds more points than this.
_MOST_POINTS = 1 << 17
#: A search is over once so many generations in a row have had no new point.
_MOST_IDLE = 1000
#: Progress is first judged after so many evaluations and generations, and then ever more seldom.
_FIRST_EVALUATIONS, _FIRST_GENERATIONS, _GROWTH = 64, 16, 1.25
#: Values agree within this share of their size, or this share of the size of the first value.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-9


class KnownValues:
    """A table from a hash of each point to its fitness, its feasible share and its constraints.

    Attributes:
        noise: A warning, once one point has had two values.
    """

    def __init__(self, layout: Layout, sign: float, spares_calls: bool, columns: int = 0) -> None:
        """`columns` is the width of `Observed.constraints`."""
        self._layout, self._sign, self._spares_calls = layout, sign, spares_calls
        self._table: dict[bytes, tuple[float, ...]] = {}
        self._width = 2 + columns
        self._best, self._best_fitness = np.zeros(layout.size, layout.dtype), np.inf
        self._is_repeatable, self._idle, self._next_look, self.noise = False, 0, 0, ""

    @property
    def is_exhausted(self) -> bool:
        """Whether the strategy no longer finds any point that is new."""
        return self._idle >= _MOST_IDLE

    def observe(
        self, observe: Observe, points: np.ndarray, repeats: np.ndarray, room: float
    ) -> tuple[np.ndarray, int, int]:
        """A generation's observations, how many calls were spared, and how many were added.

        One is added if the best point is tried again, which needs `room` in the budget.
        """
        if self.noise or (self._is_repeatable and not self._spares_calls):
            self._table.clear()
            return observe(points, repeats), 0, 0
        if len(self._table) > _MOST_POINTS:
            self._table, self._next_look = {}, 0
        is_checked = not self._is_repeatable and room > repeats.sum() and self._stalls(len(points))
        if is_checked:
            again = observe(self._best[None], np.ones(1, repeats.dtype))
            self._compare(self._best_fitness, float(again[0, 0]))
        rows = np.flatnonzero(repeats)
        keys = dict(zip(rows.tolist(), map(_key, self._layout.numbers(points[rows])), strict=True))
        spared = self._spared(keys)
        wanted = repeats.copy()
        wanted[spared] = 0
        observed = np.zeros((self._width, len(points)), points.dtype)
        if wanted.any():
            observed = observe(points, wanted)
        self._idle = 0 if wanted.any() else self._idle + 1
        self._note(points, observed, {row: key for row, key in keys.items() if wanted[row]})
        for row in spared:
            observed[:, row] = self._table[keys[row]]
            observed[2:3, row] = 0  # or a call that `keep_feasible` spares would be spared twice
        return observed, len(spared), int(is_checked)

    def arrays(self) -> dict[str, Any]:
        """All of it, to be stored."""
        return {
            "keys": np.frombuffer(b"".join(self._table), "<u8"),
            "values": np.array(list(self._table.values())).reshape(-1, self._width),
            "best": np.append(self._best.astype(float), self._best_fitness),
            "counts": np.array([self._is_repeatable, self._idle, self._next_look], np.int64),
            "noise": np.array(self.noise),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up what `arrays` gave."""
        keys = (key.tobytes() for key in arrays["keys"][:, None])
        self._table = dict(zip(keys, map(tuple, arrays["values"].tolist()), strict=True))
        self._best[:], self._best_fitness = arrays["best"][:-1], float(arrays["best"][-1])
        is_repeatable, self._idle, self._next_look = arrays["counts"].tolist()
        self._is_repeatable, self.noise = bool(is_repeatable), str(arrays["noise"])

    def _spared(self, keys: dict[int, bytes]) -> list[int]:
        """The rows that need no call. The first repeat of all gets one, as a test for noise."""
        if not self._spares_calls or self.noise:
            return []
        first_rows = {key: row for row, key in reversed(keys.items())}
        known = [row for row, key in keys.items() if key in self._table or first_rows[key] != row]
        return known if self._is_repeatable else known[1:]

    def _note(self, points: np.ndarray, observed: np.ndarray, keys: dict[int, bytes]) -> None:
        fitness, columns = observed[0].tolist(), observed.T.tolist()
        for row, key in keys.items():
            if key in self._table:
                self._compare(self._table[key][0], fitness[row])
            self._table[key] = tuple(columns[row])
            if fitness[row] < self._best_fitness:
                self._best[:], self._best_fitness = points[row], fitness[row]

    def _compare(self, before: float, now: float) -> None:
        if not np.isfinite([before, now]).all():  # a failure may come and go; it is not noise
            self._is_repeatable |= np.array_equal(before, now, equal_nan=True)
            return
        first = next((value for value, *_ in self._table.values() if np.isfinite(value)), 0.0)
        rounding = max(_RELATIVE, 30 * float(np.finfo(self._layout.dtype).eps))
        if abs(now - before) <= max(rounding * abs(before), _ABSOLUTE * abs(first)):
            self._is_repeatable = True
            return
        self.noise = (
            f"The objective seems to be noisy: it returned {self._sign * before:.6g} and then "
            f"{self._sign * now:.6g} at one point, so `fun` is only its luckiest value. Declare it "
            "as Problem(lambda x, key: objective(x), stochastic=True), which averages."
        )

    def _stalls(self, rows: int) -> bool:
        """Whether the values still scatter but no longer fall, as they do under noise."""
        count = len(self._table)
        if count < max(self._next_look, _FIRST_EVALUATIONS, _FIRST_GENERATIONS * rows):
            return False
        self._next_look = int(_GROWTH * count)
        values = np.array([value for value, *_ in self._table.values()])[count // 2 :]
        earlier, later = (part[np.isfinite(part)] for part in np.array_split(values, 2))
        if not len(earlier) or not len(later) or self._best_fitness in values[-3 * rows :]:
            return False
        low, middle, high = np.percentile(later, [25, 50, 75])
        scatters = high - low > _RELATIVE * abs(middle) + _ABSOLUTE * np.ptp(earlier)
        return bool(scatters and np.median(earlier) - middle < (high - low) / 4)


def _key(numbers: np.ndarray) -> bytes:
    return hashlib.blake2b(numbers.tobytes(), digest_size=8).digest()
