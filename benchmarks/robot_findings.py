"""Reads the results of a shipped robotics study and prints its table in the docs.

Usage: evojax-robust run STUDY && python benchmarks/robot_findings.py results/STUDY
where STUDY is grasp, khepera or khepera-growing.
"""

import runpy
import sys
from pathlib import Path

import jax
import numpy as np
from tables import show

import evojax_robust as er

STARTS = 200


def grasp(data):
    check = runpy.run_path(str(Path(__file__).parents[1] / "tests/problems/plain_grasp.py"))[
        "check"
    ]
    cells = {}
    for strategy in data["strategy"].values:
        checked = [check(x) for x in data["x"].sel(strategy=strategy, problem="grasp").values]
        held, slips = sum(all(c.values()) for c, _ in checked), [slip for _, slip in checked]
        cells[strategy, "every constraint holds"] = f"{held} of {len(checked)}"
        cells[strategy, "displacement borne, mm: median"] = f"{np.median(slips):.2f}"
        cells[strategy, "best"] = f"{max(slips):.2f}"
    show(cells)


def navigation(data):
    """Each trial's answer, the centre of its last population, from fresh starts."""
    problem = getattr(er.problems, data["problem"].item())()
    observe, keys = (
        jax.jit(jax.vmap(problem, (None, 0))),
        jax.random.split(jax.random.key(0), STARTS),
    )
    marks = (
        er.analysis.compare(data, data.attrs["baseline"]).to_frame().set_index("strategy")["mark"]
    )
    cells = {}
    for strategy in data["strategy"].values:
        trials = data.sel(strategy=strategy).isel(problem=0)
        fitness = -np.array([observe(x, keys) for x in trials["x"].values])
        arrivals = np.mean(fitness >= 1, axis=1)
        cells[strategy, "fitness"] = f"{fitness.mean():.0f} {marks[strategy]}".strip()
        cells[strategy, "starts that arrive: median"] = f"{np.median(arrivals):.0%}"
        cells[strategy, "worst trial"] = f"{arrivals.min():.0%}"
        cells[strategy, "best observation at the end"] = f"{-trials['best'][:, -1].mean():.0f}"
        if "count" in trials:
            cells[strategy, "hidden units"] = f"{trials['count'][:, -1].mean():.1f}"
    show(cells)


results = er.load(sys.argv[1])
(grasp if results["problem"].item() == "grasp" else navigation)(results)
