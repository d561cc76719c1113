"""Contenders timed in turn, in a process of their own."""

import multiprocessing
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np


class Timing(NamedTuple):
    """One contender's steady state."""

    micros: list[float]  # for each round, µs for each `members` evaluations
    value: float  # the median over its trials


def fresh(function, *args, cores=1):
    """`function(*args)` in a new process, in float64, on so many cores if the system can pin it."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    os.environ["JAX_ENABLE_X64"] = "1"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["EVOJAX_ROBUST_CACHE"] = "off"
    if allowed:  # inherited, so that it binds the threads that libraries start as they are imported
        os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(function, *args).result()
    finally:
        if allowed:
            os.sched_setaffinity(0, allowed)


def machine():
    """The hardware and the versions, in a line."""
    import jax

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{jax.devices()[0].device_kind} ({platform.machine()}), {cores} of the host's cores, "
        f"JAX {jax.__version__}, Python {platform.python_version()}"
    )


def race(contest, rounds):
    """The `Timing` of each entry. Its first call, which compiles or imports, is not counted."""
    runs = {name: entry.prepare(contest.work(name)) for name, entry in contest.entries.items()}
    values = {name: float(np.median(run().values)) for name, run in runs.items()}
    micros = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            began = time.perf_counter()
            generations = run().evaluations / contest.members
            micros[name].append(1e6 * (time.perf_counter() - began) / generations)
    return {name: Timing(micros[name], values[name]) for name in runs}


def ratios(times, yardstick):
    """The median, lowest and highest ratio, round by round: slow spells then cancel."""
    each = np.divide(times, yardstick)
    return float(np.median(each)), float(each.min()), float(each.max())
