"""How much a run will hold, and so how it is cut into batches or whether it is refused."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from evojax_robust.core import memory
from evojax_robust.engine import loop, records
from evojax_robust.engine.job import Job

#: A generation holds the state, its successor, and about as much again in between.
_STATE_COPIES = 4

#: Records are held as they arrive and once more as they are put together.
_RECORD_COPIES = 2

#: Stored records are packed, but seldom to less than this share.
_BEST_PACKING = 0.1


class Estimate(NamedTuple):
    """The size of a run that spends its whole budget."""

    runs: int
    evaluations: float
    records: float  # bytes, of all trials
    working: float  # bytes, of the largest trial in flight


def budget(job: Job) -> float:
    """The bytes that a run may use: those given, or half of what there is."""
    return job.settings.memory or memory.capacity() / 2


def record_bytes(job: Job, certain: bool = False) -> float:
    """The records of one trial; if `certain`, less the small ones that a target may cut short."""
    settings = job.settings
    kept = math.ceil(job.expected_generations / settings.thin) + 1
    skipped = records.ALWAYS if certain and settings.budget.target is not None else ()
    rows = {name: kept if when is None else len(when) for name, when in job.schedule.items()}
    return sum(rows[name] * job.row_bytes[name] for name in rows if name not in skipped)


def working_bytes(job: Job) -> float:
    """One trial in flight, apart from what its objective needs."""
    chunk = min(loop.CHUNK_BYTES, loop.CHUNK_GENERATIONS * sum(job.row_bytes.values()))
    return _STATE_COPIES * job.state_bytes + chunk + _RECORD_COPIES * record_bytes(job, True)


def at_once(job: Job) -> int:
    """How many trials may be in flight on a device."""
    return max(1, int(min(budget(job) / working_bytes(job), 2**31)))


def estimate(jobs: Sequence[Job], cells: Sequence[int]) -> Estimate:
    """For `jobs`, of which `cells` lists one for each place in the results."""
    trials = jobs[0].settings.trials or 1
    return Estimate(
        runs=trials * len(jobs),
        evaluations=trials * sum(job.expected_evaluations for job in jobs),
        records=trials * len(cells) * max(map(record_bytes, jobs)),
        working=max(map(working_bytes, jobs)),
    )


def require_room(jobs: Sequence[Job], cells: Sequence[int], folder: Path | None) -> None:
    """Refuse a run whose records cannot fit in memory or, given a store, on its disk."""
    settings, largest = jobs[0].settings, max(record_bytes(job, True) for job in jobs)
    each = largest + max(8 * (job.task.space.layout.size + 16) for job in jobs)
    total, limit = (settings.trials or 1) * len(cells) * each, 2 * budget(jobs[0])
    limit = min(limit, settings.memory or limit)
    fewer = "record fewer names or only some generations, as in record={'population': [1, 100]}"
    if _RECORD_COPIES * largest > limit:
        needed, remedy = (
            f"One trial's records need {size(largest)}",
            "Thin them (thin=100 in sweep)",
        )
    elif folder is None and _RECORD_COPIES * total > limit:
        needed = f"The records need {size(total)}"
        remedy = "Stream them to disk (store=FOLDER in sweep), thin them (thin=100)"
    else:
        if folder is not None and _BEST_PACKING * total > (free := _free_bytes(folder)):
            raise ValueError(
                f"The records need {size(total)} before packing, and the disk of {folder} has "
                f"{size(free)} free. Thin them (thin=100), run fewer trials, or {fewer}."
            )
        return
    raise ValueError(
        f"{needed}, twice over as they are put together, and there is {size(limit)} of memory. "
        f"{remedy}, or {fewer}."
    )


def _free_bytes(folder: Path) -> int:
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    stored = sum(file.stat().st_size for file in folder.glob("pieces/*.npz"))
    return shutil.disk_usage(existing).free + stored


def size(count: float) -> str:
    """Bytes, for readers."""
    power = min(4, max(1, int(math.log10(max(count, 1)) // 3)))
    return f"{count / 1000**power:,.1f} {' kMGT'[power]}B"
