"""How the default's members share a real run on an accelerator. Any device can find that out."""

import collections
import math
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

import evojax_robust as er
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host.portfolio_tile import VmappedPortfolio
from evojax_robust.engine.spec import tiling

#: Few enough for a CPU.
TRIALS, GENERATIONS = 64, 1000


class Phase(NamedTuple):
    """One member's part, as multiples of the run's generations."""

    useful: float  # the generations of trials that it made
    computed: float  # the same, with those of the lanes that waited meanwhile


def phases(work):
    """By the number of each member; -1 stands for the evaluation of x0."""
    totals = collections.defaultdict(lambda: np.zeros(2))
    run, loop_call = VmappedPortfolio._run, VmappedPortfolio._loop_call

    def counted(tile, due, *rest):
        member, before = loop_call(tile, tile._trials, due, *rest)[1][-2], tile._progress.generation
        progress, filled = run(tile, due, *rest)
        made, stride = progress.generation - before, tiling.stride(tile.group, tile.width)
        computed = tile.width * stride * math.ceil(made.max() / stride)
        totals[member] += made.sum() / TRIALS, computed / TRIALS
        return progress, filled

    with (
        mock.patch.object(hardware, "is_accelerator", return_value=True),
        mock.patch.object(VmappedPortfolio, "_run", counted),
        mock.patch("evojax_robust.engine.host.driver.CHUNK_SECONDS", 1e3),  # as on a fast device
    ):
        er.minimize(work.problem(), trials=TRIALS, generations=GENERATIONS, dtype=work.dtype)
    return {member: Phase(*(totals[member] / GENERATIONS)) for member in sorted(totals)}


def average(counts, weights):
    """The sum of the members' counts with these weights. It has any mark that one of them has."""
    launches, megabytes = (np.dot([count[i] for count in counts], weights) for i in (0, 1))
    return counts[0]._make(
        [round(launches), megabytes, *map(max, list(zip(*counts, strict=True))[2:])]
    )


def microseconds(work):
    """Of one generation of all trials, from a whole second call of `minimize`."""
    for _ in range(2):
        began = time.perf_counter()
        er.minimize(work.problem(), trials=work.trials, generations=GENERATIONS, dtype=work.dtype)
    return 1e6 * (time.perf_counter() - began) / GENERATIONS
