"""A million curves from a file into a store. Each run is a new process, on Linux."""

import hashlib
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from models import POINTS, SINUSOID
from tables import show

import evojax_robust as er

ITEMS, FEWER = 1_000_000, 100_000

#: A short budget, since only the memory is of interest.
EVALUATIONS = 300


def fitted(root, store, count):
    """The seconds, the peak memory, and a digest of the results."""
    began, curves = time.perf_counter(), np.load(root / "curves.npy", mmap_mode="r")[:count]
    options = {"bounds": SINUSOID.bounds, "evaluations": EVALUATIONS, "store": root / store}
    data = er.sweep(er.Auto(), SINUSOID.squares, args=(er.Each(curves),), **options)
    seconds, status = time.perf_counter() - began, Path("/proc/self/status").read_text()
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])  # ru_maxrss begins at the parent's
    return seconds, peak, hashlib.sha256(data["x"].values.tobytes()).hexdigest()


def main():
    context, runs = multiprocessing.get_context("spawn"), {}

    def run(*arguments):
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(fitted, *arguments).result()

    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        curves = np.lib.format.open_memmap(root / "curves.npy", "w+", float, (ITEMS, POINTS))
        for first in range(0, ITEMS, FEWER):
            curves[first : first + FEWER] = SINUSOID.data(FEWER, first)[0]
        curves.flush()
        for count in FEWER, ITEMS:
            runs[f"{count:,} items"] = whole = run(root, str(count), count)
        killed = context.Process(target=fitted, args=(root, "killed", ITEMS))
        killed.start()
        time.sleep(whole[0] / 2)
        killed.kill()
        killed.join()
        runs["The same, resumed after a kill half-way"] = resumed = run(root, "killed", ITEMS)
    cells = {(label, "seconds"): f"{run[0]:.0f}" for label, run in runs.items()}
    show(cells | {(label, "peak MB"): f"{run[1] / 1e6:.0f}" for label, run in runs.items()})
    print("The resumed run's results are", "the same." if resumed[2] == whole[2] else "DIFFERENT.")
