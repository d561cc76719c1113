"""The 54 problems of COCO's bbob-constrained in 10 dimensions, from their feasible starts.

As in COCO, a call of the objective and a call of the constraints count one each, and a point's
error is the excess of its value over the optimum plus the sum of its violations.
"""

import contextlib
import functools
import itertools
import warnings

import cocoex
import numpy as np
import runs
from runs import Over

DIM, BUDGET, MARKS = 10, 2000, (20, 100, 2000)
TARGETS = np.logspace(2, -6, 41)

#: The default was tuned on instances 1 and 2.
INSTANCES = (11,)

GROUPS = {"unimodal": range(1, 43), "Rastrigin": range(43, 55)}


class Run(runs.Run):
    """One whose `value` and `constraints` each count, unless they have had that point before."""

    def __init__(self, number, instance):
        self.suite = cocoex.Suite(
            "bbob-constrained", f"instances: {instance}", f"dimensions: {DIM}"
        )
        self.problem = self.suite.get_problem_by_function_dimension_instance(number, DIM, instance)
        self.optimum = runs.optimal_value(self.problem)
        self.x0, self._constrained, self._valued = self.problem.initial_solution, set(), set()
        seed = 100 * instance + number
        super().__init__(self._error, [(-5, 5)] * DIM, BUDGET * DIM, seed, TARGETS[-1])

    def value(self, x):
        if x.tobytes() not in self._valued:
            self._valued.add(x.tobytes())
            self.one(x)
        return self.problem(x)

    def constraints(self, x):
        self.spent += x.tobytes() not in self._constrained
        self._constrained.add(x.tobytes())
        return self.problem.constraint(x)

    def starts(self):
        """COCO's start, and then uniform points in the middle 80% of the box."""
        generator = np.random.default_rng(self.seed)
        return itertools.chain(
            [self.x0], (generator.uniform(-4, 4, DIM) for _ in itertools.count())
        )

    def _error(self, points):
        violation = np.maximum(self.problem.constraint(points[0]), 0).sum()
        return max(self.problem(points[0]) - self.optimum, 0) + violation


def ours(name, run):
    """A plain call of `minimize`, with the strategy that `name` spells out, or with none."""
    import evojax_robust as er

    strategy = None if name == "default" else eval(name, vars(er))
    problem = er.Problem(run.value, run.bounds, run.x0, inequality=run.constraints)
    options = {"evaluations": run.budget // 2, "seed": run.seed, "jit": False, "progress": False}
    with contextlib.suppress(Over):
        er.minimize(problem, strategy=strategy, **options)


def scipy(method, options, run):
    """A method of `scipy.optimize.minimize`, which begins again whenever it stops."""
    from scipy.optimize import NonlinearConstraint, minimize

    given = {"bounds": run.bounds, "constraints": NonlinearConstraint(run.constraints, -np.inf, 0)}
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        for x0 in run.starts():
            minimize(run.value, x0, method=method, options=options, **given)


def pycma(run):
    """Its augmented Lagrangian, with σ = 1, which begins again with twice the population."""
    import cma

    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        for restart, x0 in enumerate(run.starts()):
            options = {"bounds": [-5, 5], "seed": run.seed + 10_000 * restart, "verbose": -9}
            options |= {"popsize_factor": 2**restart}
            cma.fmin_con2(run.value, x0, 1, run.constraints, options=options)


#: The tolerances are far below the defaults, which would end a run before the last targets.
PEERS = {
    "SLSQP": functools.partial(scipy, "SLSQP", {"ftol": 1e-11, "maxiter": 300}),
    "COBYQA": functools.partial(scipy, "COBYQA", {"final_tr_radius": 1e-10}),
    "COBYLA": functools.partial(scipy, "COBYLA", {"tol": 1e-10, "maxiter": 500 * DIM}),
    "pycma": pycma,
}


def make(number, instance):
    return Run(number, instance)


def cells(names, keep):
    """The shares of the targets reached at each mark, and at the last by group of problems."""
    contenders = {name: PEERS.get(name) or functools.partial(ours, name) for name in names}
    cases, table = [(number, i) for i in INSTANCES for number in range(1, 55)], {}
    columns = {f"{mark} n": (mark, range(1, 55)) for mark in MARKS}
    columns |= {group: (BUDGET, numbers) for group, numbers in GROUPS.items()}
    for name, by_case in runs.every(contenders, make, cases, keep).items():
        for column, (mark, numbers) in columns.items():
            errors = [runs.best_after(by_case[c], mark * DIM) for c in cases if c[0] in numbers]
            table[name, column] = f"{np.mean(np.array(errors)[:, None] <= TARGETS):.3f}"
    return table
