"""COCO's bbob-mixint (Tušar, Brockhoff and Hansen 2019) with 8 integers and 2 reals."""

import contextlib
import functools
import itertools

import bbob
import cocoex
import numpy as np
import runs
from runs import Over

DIM, INSTANCES = 10, range(11, 14)  # the default was tuned on 1 to 10


def make(number, instance):
    suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {DIM}")
    problem = suite.get_problem_by_function_dimension_instance(number, DIM, instance)
    optimum = runs.optimal_value(problem)

    def errors(points, _keep_alive=suite):
        return np.array([problem(point) for point in points]) - optimum

    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
    options = 100 * instance + number, bbob.TARGETS[-1], problem.number_of_integer_variables
    return runs.Run(errors, bounds, bbob.BUDGET * DIM, *options)


def ours(name, run):
    """A plain call of `minimize`, with the strategy that `name` spells out, or with none."""
    import evojax_robust as er

    whole, real = np.split(run.bounds, [run.integers])
    bounds = [er.Integer(*whole.T), er.Real(*real.T)]
    problem = er.Problem(lambda x: run(np.hstack(x)), bounds, vectorized=True)
    strategy = None if name == "default" else eval(name, vars(er))
    options = {"evaluations": run.budget, "target": run.target, "seed": run.seed}
    er.minimize(problem, strategy=strategy, jit=False, progress=False, **options)


def pycma(run):
    """IPOP-CMA-ES with `integer_variables`, from uniform points, with a fifth of each range."""
    import cma

    (lower, upper), generator = run.bounds.T, np.random.default_rng(run.seed)
    options = {"bounds": [lower, upper], "seed": run.seed, "verbose": -9}
    options |= {"integer_variables": list(range(run.integers)), "CMA_stds": (upper - lower) / 5}
    with contextlib.suppress(Over):
        cma.fmin2(run.one, lambda: generator.uniform(lower, upper), 1, options, restarts=20)


def margin(run):
    """cmaes's `CMAwM`, begun as pycma is, and again with twice the population when it stops."""
    from cmaes import CMAwM

    (lower, upper), generator = run.bounds.T, np.random.default_rng(run.seed)
    steps = (np.arange(DIM) < run.integers).astype(float)
    with contextlib.suppress(Over):
        for restart in itertools.count():
            search = CMAwM(
                generator.uniform(lower, upper),
                1.0,
                run.bounds.copy(),
                steps,
                seed=run.seed + 10_000 * restart,
                population_size=(4 + int(3 * np.log(DIM))) << restart,
                cov=np.diag(((upper - lower) / 5) ** 2),
            )
            while not search.should_stop():
                asked = [search.ask() for _ in range(search.population_size)]
                search.tell([(told, run.one(point)) for point, told in asked])


def scipy(run):
    """`differential_evolution` with `integrality`. It neither stops early nor polishes."""
    from scipy.optimize import differential_evolution

    options = {"tol": 0, "polish": False, "seed": run.seed, "maxiter": run.budget}
    with contextlib.suppress(Over):
        integrality = np.arange(DIM) < run.integers
        differential_evolution(run.one, run.bounds, integrality=integrality, **options)


PEERS = {"pycma": pycma, "CMAwM": margin, "SciPy": scipy}


def cells(names, keep):
    """As `bbob.in_ten_dimensions`."""
    contenders = {name: PEERS.get(name) or functools.partial(ours, name) for name in names}
    found = runs.every(contenders, make, [(k, i) for i in INSTANCES for k in range(1, 25)], keep)
    return bbob.in_ten_dimensions(
        {name: {(DIM, *case): run for case, run in own.items()} for name, own in found.items()}
    )
