"""The time and the peak memory of a sweep as its trials grow, with a store and without.

Each case runs in a fresh process, and is timed after it has compiled. Linux and macOS only.

Usage: python benchmarks/many_trials.py
"""

import resource
import subprocess
import sys
import tempfile
import time

from tables import show

import evojax_robust as er


def sweep(trials, stored):
    with tempfile.TemporaryDirectory() as folder:
        options = {"generations": 1000, "trials": trials, "store": folder if stored else None}
        er.sweep(er.OnePlusOne(), er.problems.rastrigin(10), **options)


if len(sys.argv) == 3:
    trials, stored = map(int, sys.argv[1:])
    sweep(2, stored)
    began = time.perf_counter()
    sweep(trials, stored)
    unit = 1 if sys.platform == "darwin" else 1024
    print(time.perf_counter() - began, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
else:
    cells = {}
    for stored, name in (1, "with a store"), (0, "in memory"):
        for trials in 1000, 10_000:
            command = sys.executable, __file__, str(trials), str(stored)
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            seconds, peak = map(float, output.split())
            cells[f"{trials:,} trials", f"{name}, s"] = f"{seconds:.1f}"
            cells[f"{trials:,} trials", f"{name}, MB"] = f"{peak / 1e6:.0f}"
    show(cells)
