"""Interleaved timing on one core, shared by the benchmarks."""

import os
import platform
import statistics
import time


def use_one_core():
    """Pin the process to one core. Call it before JAX starts its threads."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to a core: the figures are for all cores.")
        return
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def compare(contenders, rounds=5):
    """Time each contender in turn, `rounds` times, and print a table; the first is the reference.

    A contender is `name: (run, units)`: `run()` does `units` generations of one trial and returns
    the median value that its trials reached. Its first call, which compiles, is timed apart.
    """
    import jax

    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    seconds, quality = {name: [] for name in contenders}, {}
    for _ in range(1 + rounds):
        for name, (run, _) in contenders.items():
            began = time.perf_counter()
            quality[name] = float(run())
            seconds[name].append(time.perf_counter() - began)

    print("| | µs per trial and generation | range | ratio | compilation, s | value reached |")
    print("|---|---|---|---|---|---|")
    medians = {}
    for name, (_, units) in contenders.items():
        first, *steady = seconds[name]
        each = [s / units * 1e6 for s in steady]
        medians[name] = statistics.median(each)
        print(
            f"| {name} | {medians[name]:.1f} | {min(each):.1f} to {max(each):.1f} "
            f"| {medians[name] / next(iter(medians.values())):.2f} "
            f"| {max(0, first - statistics.median(steady)):.1f} | {quality[name]:.3g} |"
        )
    return medians
