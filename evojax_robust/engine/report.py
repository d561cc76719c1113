"""Results on the host, and how those of different lengths are put together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from evojax_robust.engine import records


class Report(NamedTuple):
    """The results of some trials, flat and in the user's sign. Every array leads with trials."""

    trials: np.ndarray  # their numbers
    x: np.ndarray
    fun: np.ndarray
    evaluations: np.ndarray
    generations: np.ndarray
    status: np.ndarray
    feasibility: np.ndarray  # [trials, 3]: an estimate and its interval; NaN without flags
    survivors: np.ndarray  # in a sweep, only `x`
    survivor_fitness: np.ndarray
    history: dict[str, np.ndarray]
    cautions: tuple[str, ...]  # warnings for the end of the run

    def arrays(self) -> dict[str, np.ndarray]:
        """As named arrays, to be stored."""
        history = {f"history/{name}": values for name, values in self.history.items()}
        plain = {name: getattr(self, name) for name in _PLAIN}
        return plain | history | {"cautions": np.array(self.cautions, str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        history = {k.removeprefix("history/"): v for k, v in arrays.items() if "/" in k}
        cautions = tuple(arrays["cautions"].tolist())
        return cls(**{name: arrays[name] for name in _PLAIN}, history=history, cautions=cautions)


_PLAIN = Report._fields[:-2]

#: A report, after the number of its job.
Piece = tuple[int, Report]


def merge(reports: Iterable[Report]) -> Report:
    """The reports of one job as one, in the order of their trials."""
    reports = list(reports)
    if len(reports) == 1:
        return reports[0]
    order = np.unique(np.concatenate([r.trials for r in reports]), return_index=True)[1]
    history = {}
    for name in reports[0].history:
        parts = [report.history[name] for report in reports]
        length = max(part.shape[1] for part in parts)
        padded = [pad(name, part, (len(part), length, *part.shape[2:])) for part in parts]
        history[name] = np.concatenate(padded)[order]
    plain = {name: np.concatenate([getattr(r, name) for r in reports])[order] for name in _PLAIN}
    cautions = tuple(dict.fromkeys(text for report in reports for text in report.cautions))
    return Report(**plain, history=history, cautions=cautions)


def pad(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Extend the record `name` to `shape`.

    Along the generations a held record keeps its last value, so that a median over trials stays
    meaningful after some have stopped. Anything else is padded with NaN.
    """
    if values.shape == shape:
        return values
    widths = [(0, wanted - size) for wanted, size in zip(shape, values.shape, strict=True)]
    if name in records.RECORDS and records.RECORDS[name].held:
        values = np.pad(values, [*widths[:2], *[(0, 0)] * (values.ndim - 2)], "edge")
        return pad("", values, shape)
    return np.pad(values, widths, constant_values=np.nan)
