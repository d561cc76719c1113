"""How long a new process waits for the default's first answer, beside pycma; and `jit=False`.

All minimise Rosenbrock's function in 10 dimensions from 0. Imports are not timed.
"""

import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
from tables import show

import evojax_robust as er

ROUNDS, START = 5, np.zeros(10)

#: By name, the options of `minimize`. pycma converges in about 6000 evaluations.
CALLS = {
    "`target=1e-8`": {"evaluations": 6000, "target": 1e-8},
    "`target=1e-8`, `jit=False`": {"evaluations": 6000, "target": 1e-8, "jit": False},
    "6000 evaluations": {"evaluations": 6000},
    "6000 evaluations, `jit=False`": {"evaluations": 6000, "jit": False},
    "no options": {},
}


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def pycma():
    """Its number of generations."""
    import cma  # not in our processes: it loads `scipy.linalg`, which our first call must wait for

    return cma.fmin2(rosenbrock, START, 0.1, {"verbose": -9, "seed": 1})[1].countiter


def plain_cmaes():
    return er.minimize(rosenbrock, START, strategy=er.CMAES(), jit=False).generations


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def in_a_new_process(name, cache):
    """The seconds of the first call and of the second."""
    variables = os.environ | {"EVOJAX_ROBUST_CACHE": cache}
    command = [sys.executable, __file__, name]
    printed = subprocess.run(command, env=variables, capture_output=True, check=True)
    return [float(number) for number in printed.stdout.split()]


def one_round(name):
    """The seconds with an empty cache and with a warm one, of a second call, and of pycma's."""
    with tempfile.TemporaryDirectory() as cache:
        (cold, second), (warm, _) = (in_a_new_process(name, cache) for _ in range(2))
        return cold, warm, second, *in_a_new_process("pycma", cache)


def ratios(ours, theirs):
    each = [a / b for a, b in zip(ours, theirs, strict=True)]
    return f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})"


def main():
    rounds = [{name: one_round(name) for name in CALLS} for _ in range(ROUNDS)]
    cells = {}
    for name in CALLS:
        cold, warm, second, theirs, their_second = zip(
            *(each[name] for each in rounds), strict=True
        )
        cells[name, "first call, empty cache"] = ratios(cold, theirs)
        cells[name, "first call, warm cache"] = ratios(warm, theirs)
        cells[name, "second call"] = ratios(second, their_second)
    show(cells)
    first = statistics.median(each[name][3] for each in rounds for name in CALLS)
    print(f"\npycma's first call takes {first:.2f} s.")

    plain_cmaes(), pycma()
    turns = [[np.divide(*timed(run)) for run in (plain_cmaes, pycma)] for _ in range(4 * ROUNDS)]
    ours, theirs = zip(*turns, strict=True)
    print(
        f"\nA generation of CMAES with jit=False takes {statistics.median(ours) * 1e6:.0f} µs, "
        f"{ratios(ours, theirs)} times pycma's."
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        if (options := CALLS.get(sys.argv[1])) is None:
            importlib.import_module("cma")
        call = pycma if options is None else lambda: er.minimize(rosenbrock, START, **options)
        print(timed(call)[0], timed(call)[0])
