"""Differential evolution on one core: against evosax and pygmo, and as the population grows.

All minimise the 30-dimensional Rosenbrock function in [-5, 10], which pygmo has in C++, by
rand/1/bin with F = 0.5 and CR = 0.9. Needs the `bench` extra.
"""

import timing

timing.use_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pygmo  # noqa: E402
from evosax.algorithms import DifferentialEvolution  # noqa: E402

import evojax_robust as er  # noqa: E402

DIM, MEMBERS, TRIALS, GENERATIONS = 30, 100, 24, 1000
LOWER, UPPER = -5.0, 10.0
ROSENBROCK = er.problems.rosenbrock(DIM)


def library(strategy, trials=TRIALS, generations=GENERATIONS):
    def run():
        options = {"trials": trials, "generations": generations, "progress": False}
        bounds = [(LOWER, UPPER)] * DIM
        return np.median(er.minimize(ROSENBROCK, bounds=bounds, strategy=strategy, **options).fun)

    return run, trials * generations


def evosax():
    algorithm = DifferentialEvolution(MEMBERS, np.zeros(DIM))
    params = algorithm.default_params.replace(elitism=False, differential_weight=0.5)

    def generation(state, key):
        population, state = algorithm.ask(key, state, params)
        return algorithm.tell(key, population, jax.vmap(ROSENBROCK)(population), state, params)[
            0
        ], None

    @jax.jit
    @jax.vmap
    def trials(key):
        first, key = jax.random.split(key)
        population = jax.random.uniform(first, (MEMBERS, DIM), minval=LOWER, maxval=UPPER)
        state = algorithm.init(key, population, jax.vmap(ROSENBROCK)(population), params)
        return jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS - 1))[
            0
        ].best_fitness

    keys = jax.random.split(jax.random.key(0), TRIALS)
    return lambda: np.median(trials(keys)), TRIALS * GENERATIONS


def pagmo():
    def trial(seed):
        de = pygmo.de(GENERATIONS - 1, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
        population = pygmo.population(pygmo.rosenbrock(DIM), MEMBERS, seed=seed)
        return pygmo.algorithm(de).evolve(population).champion_f[0]

    return lambda: np.median([trial(seed) for seed in range(TRIALS)]), TRIALS * GENERATIONS


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ours = {name: library(getattr(er, name)()) for name in ("DE", "SHADE", "JADE")}
    timing.compare(ours | {"pygmo": pagmo(), "evosax": evosax()}, rounds=3)
    for kind in (er.DE, er.SHADE):
        print()
        sizes = {100: 20, 1000: 4, 10_000: 2}  # members: trials
        timing.compare(
            {f"{kind.__name__}, {n} members": library(kind(n), t, 500) for n, t in sizes.items()}
        )
