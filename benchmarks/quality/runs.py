"""One contender on one problem. The problem keeps its own count, so all are judged alike."""

import contextlib
import functools
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


class Over(Exception):
    """The budget is spent or the target reached: raised at a peer that cannot be told so."""


class Run:
    """A function of points [rows, n], which notes every improvement within the budget.

    So many of its first coordinates are `integers`.
    """

    def __init__(self, function, bounds, budget, seed, target=-np.inf, integers=0):
        self.function, self.bounds, self.budget = function, np.array(bounds, float), budget
        self.seed, self.target, self.integers = seed, target, integers
        self.spent, self.improvements = 0, [(0, np.inf)]

    def __call__(self, points):
        values = np.atleast_1d(self.function(np.ascontiguousarray(np.atleast_2d(points))))
        for row in np.flatnonzero(values[: max(self.budget - self.spent, 0)] < self.best):
            if values[row] < self.best:
                self.improvements.append((self.spent + row + 1, values[row]))
        self.spent += len(values)
        return values

    def one(self, point):
        if self.spent >= self.budget or self.best <= self.target:
            raise Over
        return float(self(point)[0])

    @property
    def best(self):
        return self.improvements[-1][1]


def optimal_value(problem):
    """That of a problem of COCO's, which tells its optimum only in a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return problem(np.loadtxt(next(Path().iterdir())))


def best_after(improvements, evaluations):
    """The best value after each of so many evaluations."""
    counts, values = np.transpose(improvements)
    return values[np.searchsorted(counts, evaluations, "right") - 1]


def every(contenders, make, cases, keep=None, workers=None):
    """By name and then by case, the improvements of each contender on `make(*case)`.

    Runs are saved in the folder `keep`, and those that are there already are not made again.
    """
    os.environ["OMP_NUM_THREADS"] = "1"  # the workers have the cores
    found = {}
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for name, contender in contenders.items():
            folder = keep and Path(keep, make.__module__, name)
            each = pool.map(functools.partial(_improvements, contender, make, folder), cases)
            found[name] = dict(zip(cases, each, strict=True))
            print(name, "has run", file=sys.stderr, flush=True)
    return found


def _improvements(contender, make, folder, case):
    path = folder and folder / ("-".join(map(str, case)) + ".npy")
    if path and path.exists():
        return np.load(path)
    contender(run := make(*case))
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, run.improvements)
    return np.array(run.improvements)
