"""The 55 functions of COCO's bbob-biobj in 10 dimensions, in the box [-5, 5].

COCO's own observer measures how far the hypervolume of all the evaluated points falls short of its
reference value. Each budget is a run of its own.
"""

import contextlib
import functools
import sys
import tempfile
from pathlib import Path

import cocoex
import numpy as np

DIM, BUDGETS = 10, (100, 1000)
TARGETS = np.concatenate([-np.logspace(-4, -5, 6), [0], np.logspace(-5, 0, 51)])

#: The default was tuned on instances 1 and 2. From 11 on, COCO has only the reference value 1.
INSTANCES = (6,)


def ours(name, problem, budget, seed):
    """A plain call of `minimize`, with the strategy that `name` spells out, or with none."""
    import evojax_robust as er

    strategy = None if name == "default" else eval(name, vars(er))
    options = {"evaluations": budget, "seed": seed, "jit": False, "progress": False}
    er.minimize(problem, bounds=[(-5, 5)] * DIM, objectives=2, strategy=strategy, **options)


def pymoo(function, budget, seed):
    """Its NSGA-II with the default settings."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Given(Problem):
        def _evaluate(self, x, out):
            out["F"] = np.array([function(row) for row in x])

    minimize(Given(DIM, 2, xl=-5, xu=5), NSGA2(), ("n_eval", budget), seed=seed)


def shortfall(contender, number, instance, budget):
    """The last value within the budget that the observer has written."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", f"dimensions: {DIM}")
        problem = suite.get_problem_by_function_dimension_instance(number, DIM, instance)
        problem.observe_with(cocoex.Observer("bbob-biobj", "log_nondominated: none"))
        contender(lambda x: problem(x), budget, 100 * instance + number)
        problem.free()
        log = np.loadtxt(next(Path().rglob("*_hyp.tdat")), comments="%", ndmin=2)
    return log[log[:, 0] <= budget][-1, 1]


def cells(names, keep):
    """The shares of the targets reached. Runs that are in the folder `keep` are not made again."""
    cocoex.log_level("error")
    table = {}
    for name in names:
        contender = pymoo if name == "pymoo" else functools.partial(ours, name)
        for budget in BUDGETS:
            found = []
            for instance in INSTANCES:
                path = keep and Path(keep, "biobj", name, f"{instance}-{budget}.npy")
                if path and path.exists():
                    found.append(np.load(path))
                    continue
                found.append(
                    [shortfall(contender, i, instance, budget * DIM) for i in range(1, 56)]
                )
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    np.save(path, found[-1])
            table[name, f"{budget} n"] = f"{np.mean(np.ravel(found)[:, None] <= TARGETS):.3f}"
            print(name, "has run", budget, file=sys.stderr, flush=True)
    return table
