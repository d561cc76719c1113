"""COCO's bbob-largescale (Varelas et al. 2020) in 160 dimensions, and the default's memory."""

import contextlib
import functools

import bbob
import cocoex
import contenders
import numpy as np
import runs
from runs import Over

DIM, INSTANCE = 160, 11


def make(number):
    suite = cocoex.Suite("bbob-largescale", f"instances: {INSTANCE}", f"dimensions: {DIM}")
    problem = suite.get_problem_by_function_dimension_instance(number, DIM, INSTANCE)
    optimum = runs.optimal_value(problem)

    def errors(points, _keep_alive=suite):
        return np.array([problem(point) for point in points]) - optimum

    return runs.Run(errors, [(-5, 5)] * DIM, bbob.BUDGET * DIM, number, bbob.TARGETS[-1])


def lbfgsb(run):
    """SciPy's, with a memory of 50 steps: from the middle, and then from uniform points."""
    from scipy.optimize import minimize

    generator, x0 = np.random.default_rng(run.seed), np.zeros(DIM)
    options = {"maxcor": 50, "ftol": 1e-15, "gtol": 1e-12, "maxfun": run.budget}
    with contextlib.suppress(Over):
        while True:
            minimize(run.one, x0, method="L-BFGS-B", bounds=run.bounds, options=options)
            x0 = generator.uniform(-4, 4, DIM)


def cells(names, keep):
    """The shares of the targets at two budgets, and at the larger by group of functions."""
    named = contenders.named(names) | ({"L-BFGS-B": lbfgsb} if "L-BFGS-B" in names else {})
    columns = {f"{mark} n": (mark, range(1, 25)) for mark in bbob.MARKS[1:]}
    columns |= {group: (bbob.BUDGET, functions) for group, functions in bbob.GROUPS.items()}
    table = {}
    for name, found in runs.every(named, make, [(k,) for k in range(1, 25)], keep).items():
        by_case = {(DIM, *case): run for case, run in found.items()}
        for column, (mark, functions) in columns.items():
            table[name, column] = f"{bbob.shares(by_case, [mark * DIM], functions)[0]:.3f}"
    return table


def memory():
    """The bytes of the default's state for each coordinate, with a budget of 2000 n."""
    import jax

    import evojax_robust as er

    table = {}
    for dim in 2500, 5000, 10_000:
        options = {"bounds": [(-5, 5)] * dim, "evaluations": bbob.BUDGET * dim, "progress": False}
        strategy = er.minimize(np.sum, target=np.inf, **options).strategy
        with jax.enable_x64(True):
            init = functools.partial(strategy.init, bounds=options["bounds"])
            state = jax.eval_shape(init, jax.random.key(0))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        table["bytes / n", f"n = {dim}"] = f"{size / dim:,.0f}"
    return table
