"""The records of a batch of trials, thinned as they arrive."""

import numpy as np

from evojax_robust.engine import records
from evojax_robust.engine.job import Job


class History:
    """Each record is held as [generation or snapshot, trial, ...]."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._parts: dict[str, list[np.ndarray]] = {}
        self._latest: dict[str, np.ndarray] = {}  # the last generation, if thinning passes it over

    def extend(self, name: str, done: int, rows: np.ndarray) -> None:
        """Add the generations after the first `done`."""
        thin, parts = self._job.settings.thin, self._parts.setdefault(name, [])
        if done == 0 and thin > 1:
            parts.append(rows[:1].copy())
        parts.append(rows[-(done + 1) % thin :: thin].copy())
        # Joining parts of like length keeps a long run linear, in few arrays.
        while len(parts) > 1 and len(parts[-2]) <= len(parts[-1]):
            parts[-2:] = [np.concatenate(parts[-2:])]
        last = done + len(rows)
        self._latest[name] = (rows[-1:] if last > 1 and last % thin else rows[:0]).copy()

    def snapshot(self, name: str, generation: int, value: np.ndarray) -> None:
        """Keep `value` if the record is wanted at this generation; else only make room."""
        when = self._job.schedule[name] or ()
        if name not in self._parts:
            self._parts[name] = [np.full((len(when), *value.shape), np.nan, value.dtype)]
        if generation in when:
            self._parts[name][0][when.index(generation)] = value

    def collected(self, generations: np.ndarray) -> dict[str, np.ndarray]:
        """The records as [trial, generation, ...], for trials that have run so far."""
        job, result = self._job, {}
        for name, when in job.schedule.items():
            record, latest = records.RECORDS[name], [self._latest[name]] if when is None else []
            values = np.concatenate(self._parts[name] + latest).swapaxes(0, 1)
            if when is not None or not record.held:
                at = when or job.settings.kept_generations(generations.max())
                values[np.array(at) > generations[:, None]] = np.nan
            if record.is_fitness:
                values *= job.task.objective.sign
            result[name] = values.astype(np.int64) if name == "evaluations" else values
        return result

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, with the trials first."""
        joined = {f"history/{name}": np.concatenate(parts) for name, parts in self._parts.items()}
        joined |= {f"latest/{name}": rows for name, rows in self._latest.items()}
        return {name: values.swapaxes(0, 1) for name, values in joined.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Take up what `arrays` gave."""
        for name, when in self._job.schedule.items():
            self._parts[name] = [arrays[f"history/{name}"].swapaxes(0, 1).copy()]
            if when is None:
                self._latest[name] = arrays[f"latest/{name}"].swapaxes(0, 1)
