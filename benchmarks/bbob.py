"""Search quality on the 24 noiseless BBOB functions of COCO (Hansen et al. 2021).

Each contender gets 20,000 evaluations in [-5, 5]^10 on five instances of each function, and solves
one if it comes within 1e-8 of the optimum. Needs the `bench` extra.

Usage: python benchmarks/bbob.py [--first-instance 1] [CONTENDER ...]
"""

import argparse
import functools
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import cocoex
import jax
import numpy as np
from tables import show

import evojax_robust as er

DIM, BUDGET, TARGET, INSTANCES = 10, 20_000, 1e-8, 5
BOUNDS = [(-5.0, 5.0)] * DIM
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}


class Function:
    """One instance. It keeps its own count, so that every contender is judged alike."""

    def __init__(self, number, instance):
        self.problem = cocoex.BareProblem("bbob", number, DIM, instance)
        self.number, self.seed = number, 100 * instance + number
        self.optimum, self.spent, self.error = self.problem.best_value(), 0, np.inf

    def __call__(self, points):
        values = np.atleast_1d(self.problem(np.ascontiguousarray(points)))
        if not self.over:
            self.error = min(self.error, values[: BUDGET - self.spent].min() - self.optimum)
            self.spent += len(values)
        return values

    @property
    def over(self):
        return self.error <= TARGET or self.spent >= BUDGET


def default(functions):
    for f in functions:
        options = {"evaluations": BUDGET, "target": f.optimum + TARGET, "seed": f.seed}
        problem = er.Problem(f, bounds=BOUNDS, vectorized=True)
        er.minimize(problem, jit=False, progress=False, **options)


def pycma(functions):
    """IPOP-CMA-ES, from a new uniform point and with a step of 2 each time."""
    import cma

    for f in functions:
        generator = np.random.default_rng(f.seed)
        options = {"bounds": [-5, 5], "maxfevals": BUDGET, "ftarget": f.optimum + TARGET}
        options |= {"seed": f.seed, "verbose": -9}
        start = functools.partial(generator.uniform, -4, 4, DIM)
        cma.fmin2(lambda x, f=f: f(x)[0], start, 2.0, options, restarts=9)


def scipy(functions):
    """Its defaults, but that it neither stops early nor polishes."""
    from scipy.optimize import differential_evolution

    for f in functions:
        options = {"tol": 0, "polish": False, "seed": f.seed, "maxiter": BUDGET // (15 * DIM)}
        differential_evolution(lambda x, f=f: f(x)[0], BOUNDS, **options)


def ask_and_tell(strategy, functions):
    """All instances in step, which shares the cost of each call into JAX among them."""

    @jax.jit
    def start(seeds):
        keys = jax.vmap(jax.random.key)(seeds)
        return jax.vmap(lambda key: strategy.ask(strategy.init(key, bounds=BOUNDS)))(keys)

    @jax.jit
    def advance(*told):
        return jax.lax.map(lambda pair: strategy.ask(strategy.tell(*pair)), told)

    with jax.enable_x64(True):
        populations, states = start(np.array([f.seed for f in functions]))
        while not all(f.over for f in functions):
            points, real = np.asarray(populations), np.asarray(states.repeats) > 0
            fitness = np.zeros(real.shape)
            for i, f in enumerate(functions):
                if not f.over:
                    fitness[i, real[i]] = f(points[i, real[i]])
            populations, states = advance(states, fitness)


PLAIN = "CMAES SepCMAES DXNES SNES DE JADE SHADE CES FES RES CEP FEP REP OnePlusOne RealGA"
STRATEGIES = {
    "Restart(CMAES())": er.Restart(),
    "Restart(DXNES())": er.Restart(er.DXNES()),
    "LSHADE": er.LSHADE(horizon=BUDGET),
    **{name: getattr(er, name)() for name in PLAIN.split()},
}
CONTENDERS = {"default": default, "pycma": pycma, "SciPy": scipy} | {
    name: functools.partial(ask_and_tell, strategy) for name, strategy in STRATEGIES.items()
}


def row(name, first_instance):
    instances = range(first_instance, first_instance + INSTANCES)
    functions = [Function(*pair) for pair in itertools.product(range(1, 25), instances)]
    CONTENDERS[name](functions)
    solved = [f for f in functions if f.error <= TARGET]
    cells = {f"solved of {len(functions)}": len(solved)}
    cells |= {group: sum(f.number in GROUPS[group] for f in solved) for group in GROUPS}
    cells["median error"] = f"{np.median([max(f.error, TARGET) for f in functions]):.1g}"
    print(name, *cells.values(), sep=" | ", file=sys.stderr, flush=True)  # progress
    return {(name, column): str(value) for column, value in cells.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("contenders", nargs="*", metavar="CONTENDER", help=", ".join(CONTENDERS))
    parser.add_argument("--first-instance", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.contenders) - set(CONTENDERS):
        parser.error(f"no contender is called {unknown.pop()!r}; see --help")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        names = given.contenders or CONTENDERS
        rows = pool.map(row, names, itertools.repeat(given.first_instance))
        rows = sorted(rows, key=lambda cells: -int(next(iter(cells.values()))))
    show({key: text for cells in rows for key, text in cells.items()})
