"""The tables of a run's evaluations as one pandas DataFrame."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from evojax_robust.engine.evaluations.table import Outcome, Row, Table
from evojax_robust.engine.results import variables
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.settings import Settings

if TYPE_CHECKING:
    import pandas

_PENDING = Outcome(math.nan, status="pending")
_OWN_COLUMNS = "id", "item", "trial", "value", "feasible", "status", "error", "started", "seconds"


def heading(job: Job, settings: Settings) -> dict[str, Any]:
    """All that a frame needs beside the rows, in the types of JSON."""
    limits = job.objective.constraints and job.objective.constraints.limits
    return {
        "variables": variables.entries(job.problem.space.layout),
        "constraints": len(limits.is_returned) if limits else 0,
        "equalities": len(limits.equalities) if limits else 0,
        "tolerance": job.tolerance,
        "has_trials": settings.trials is not None,
        "items": settings.items,
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The rows of each lane. The frame is built when it is first wanted."""

    heading: dict[str, Any]
    lanes: dict[int, Sequence[Row]]

    @classmethod
    def of(cls, heading: dict[str, Any], tables: Mapping[int, Table]) -> Self:
        """Those that the tables have now."""
        return cls(heading, {lane: list(tables[lane].rows.values()) for lane in sorted(tables)})

    @functools.cached_property
    def frame(self) -> "pandas.DataFrame":
        """A row for each point that was handed out."""
        import pandas as pd

        rows = [row for own in self.lanes.values() for row in own]
        outcomes = [row.outcome or _PENDING for row in rows]
        lanes = np.repeat(list(self.lanes), list(map(len, self.lanes.values()))).astype(int)
        trial, item = np.divmod(lanes, self.heading["items"] or 1)
        columns: dict[str, Any] = {"item": item} if self.heading["items"] else {}
        columns |= {"trial": trial} if self.heading["has_trials"] else {}
        columns |= {"id": np.array([row.id for row in rows], int)} | self._variables(rows)
        columns |= {"value": np.array([one.value for one in outcomes])} | self._feasibility(
            outcomes
        )
        columns["status"] = np.array([one.status for one in outcomes], str)
        columns["error"] = np.array([one.error for one in outcomes], str)
        started = np.array([one.started for one in outcomes])
        started = np.where(np.isnan(started), [row.asked for row in rows], started)
        columns["started"] = pd.to_datetime((1e6 * started).astype(np.int64), unit="us", utc=True)
        return pd.DataFrame(columns | {"seconds": np.array([one.seconds for one in outcomes])})

    def _variables(self, rows: list[Row]) -> dict[str, Any]:
        named = list(variables.by_name(self.heading["variables"]))
        numbers, columns = np.array([row.numbers for row in rows]).reshape(-1, len(named)), {}
        for (name, entry), values in zip(named, numbers.T, strict=True):
            own = functools.partial(variables.own_value, entry)
            column = values if entry["kind"] == "real" else list(map(own, values))
            is_taken = name in _OWN_COLUMNS or name.startswith("constraint[")
            columns[f"x.{name}" if is_taken else name] = column
        return columns

    def _feasibility(self, outcomes: list[Outcome]) -> dict[str, Any]:
        """The values of the constraints, and whether they hold; nothing if there are none."""
        count, equalities = self.heading["constraints"], self.heading["equalities"]
        if not count and all(one.flag is None for one in outcomes):
            return {}
        values = np.full((len(outcomes), count), np.nan)
        is_feasible = np.array(
            [one.flag is not False and not math.isnan(one.value) for one in outcomes], bool
        )
        for row, one in enumerate(outcomes):
            if one.constraints is not None:
                values[row], *sides = np.split(
                    one.constraints[1:], [count, len(one.constraints) - 1 - equalities]
                )
                is_feasible[row] &= np.all(
                    np.r_[sides[0], np.abs(sides[1]) - self.heading["tolerance"]] <= 0
                )
        return {f"constraint[{i}]": values[:, i] for i in range(count)} | {"feasible": is_feasible}
