"""Real-world problems of CEC 2011 (Das and Suganthan 2010), as minionpy has and numbers them."""

import minionpy
import numpy as np
import runs
from contenders import named
from scipy.stats import rankdata

BUDGET, SEEDS = 50_000, range(1, 6)

#: Twelve of the 22. None is larger than n = 100, or has a single coordinate.
PROBLEMS = {
    1: "FM sound waves",
    2: "Lennard-Jones cluster",
    7: "Radar polyphase code",
    8: "Transmission network",
    10: "Antenna array",
    13: "Load dispatch, 6 units",
    14: "Load dispatch, 13 units",
    15: "Load dispatch, 15 units",
    16: "Load dispatch, 40 units",
    18: "Hydrothermal scheduling",
    21: "Messenger trajectory",
    22: "Cassini 2 trajectory",
}


def make(number, seed):
    problem = minionpy.CEC2011Functions(number)
    return runs.Run(problem.evaluate, problem.bounds, BUDGET, seed)


def cells(names, keep):
    """The mean of each contender's best values on each problem, with its standard error.

    A mean is bold if it is the lowest, or within two standard errors of their difference from that.
    """
    found = runs.every(named(names), make, [(k, seed) for k in PROBLEMS for seed in SEEDS], keep)
    table, ranks = {}, []
    for number, title in PROBLEMS.items():
        best = np.array([[found[name][number, seed][-1, 1] for seed in SEEDS] for name in names])
        means, errors = best.mean(axis=1), best.std(axis=1, ddof=1) / len(SEEDS) ** 0.5
        rounded = np.array([float(f"{mean:.6g}") for mean in means])
        is_first = rounded - rounded.min() <= 2 * np.hypot(errors, errors[means.argmin()])
        table[title, "n"] = str(minionpy.CEC2011Functions(number).dimension)
        for name, mean, error, bold in zip(names, means, errors, is_first.tolist(), strict=True):
            table[title, name] = f"{'**' * bold}{mean:.6g}{'**' * bold} ± {float(f'{error:.2g}'):g}"
        ranks.append(rankdata(rounded))
    means = zip(names, np.mean(ranks, axis=0), strict=True)
    return table | {("mean rank", "n"): ""} | {("mean rank", n): f"{r:.2f}" for n, r in means}
