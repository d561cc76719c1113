"""Results on the host, and how those of different lengths are put together."""

from typing import NamedTuple

import jax
import numpy as np

from evojax_robust.engine import records


class Report(NamedTuple):
    """The results of some trials, flat and in the user's sign. Every array leads with trials."""

    x: np.ndarray
    fun: np.ndarray
    evaluations: np.ndarray
    generations: np.ndarray
    status: np.ndarray
    survivors: np.ndarray
    survivor_fitness: np.ndarray
    history: dict[str, np.ndarray]
    cautions: dict[str, np.ndarray]  # whether each warning applies
    feasibility: np.ndarray  # [trials, 3]: an estimate and its interval; NaN without flags


def merge(reports: list[Report]) -> Report:
    """The reports of one job's batches as one."""
    if len(reports) == 1:
        return reports[0]
    history = {}
    for name in reports[0].history:
        parts = [report.history[name] for report in reports]
        length = max(part.shape[1] for part in parts)
        history[name] = np.concatenate(
            [pad(name, part, (len(part), length, *part.shape[2:])) for part in parts]
        )
    rest = [report._replace(history={}) for report in reports]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *rest)._replace(history=history)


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
        return values if values.shape == shape else pad("", values, shape)
    return np.pad(values, widths, constant_values=np.nan)
