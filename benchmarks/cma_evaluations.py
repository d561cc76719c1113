"""The evaluations that CMAES and pycma need to reach 1e-8, from the same start and step size.

Usage: python benchmarks/cma_evaluations.py
"""

import dataclasses

import cma
import jax
import numpy as np

import evojax_robust as er

TRIALS, TARGET, START, STEP, BUDGET = 21, 1e-8, 3.0, 2.0, 300_000


def problems(dim):
    ellipsoid = er.problems.rotated(er.problems.ellipsoid(dim))
    for problem in er.problems.sphere(dim), ellipsoid, er.problems.rosenbrock(dim):
        yield dataclasses.replace(problem, bounds=None, x0=np.full(dim, START))


def ours(strategy, problem):
    result = er.minimize(
        problem, strategy=strategy, evaluations=BUDGET, target=TARGET, trials=TRIALS
    )
    return result.evaluations[result.status == "target"]


def pycma(problem):
    evaluate, spent = jax.jit(jax.vmap(problem)), []
    for seed in range(1, 1 + TRIALS):
        options = {"seed": seed, "ftarget": TARGET, "maxfevals": BUDGET, "verbose": -9}
        search = cma.CMAEvolutionStrategy(problem.x0, STEP, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, evaluate(np.array(points)).tolist())
        spent += [search.countevals] if search.best.f <= TARGET else []
    return np.array(spent)


def cell(spent):
    return f"{np.median(spent):,.0f}" + (f" ({len(spent)})" if len(spent) < TRIALS else "")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"pycma {cma.__version__}; medians of {TRIALS} trials, or of the successes in brackets\n")
    print("| problem | n | pycma | `CMAES` | ratio | `DXNES` |\n|---|---|---|---|---|---|")
    for dim in 10, 30:
        for problem in problems(dim):
            theirs = pycma(problem)
            own, nes = (ours(kind(init_step=STEP), problem) for kind in (er.CMAES, er.DXNES))
            ratio = f"{np.median(own) / np.median(theirs):.2f}"
            row = problem.name, str(dim), cell(theirs), cell(own), ratio, cell(nes)
            print("|", " | ".join(row), "|", flush=True)
