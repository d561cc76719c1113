"""The other libraries as contenders, each in the fastest of its ordinary forms.

Each imports its library when it is prepared, so that a fresh process loads only the one it times.
"""

import jax
import jax.numpy as jnp
import numpy as np
import plain_res
from work import LOWER, START, STEP, UPPER, Done, finished, rosenbrock


def in_jax(trial, work, vmapped):
    """`trial(key)` for all trials in one jitted call: under `vmap`, or one after another."""
    trials = jax.jit(jax.vmap(trial) if vmapped else lambda keys: jax.lax.map(trial, keys))
    keys = jax.random.split(jax.random.key(0), work.trials)
    return lambda: finished(work, trials(keys))


def plain(min_step, max_step, vmapped):
    def prepare(work):
        def trial(key):
            limits = LOWER, UPPER, min_step, max_step
            return plain_res.run(key, rosenbrock, work.dim, *limits, work.generations)[-1]

        return in_jax(trial, work, vmapped)

    return prepare


def evosax(name, vmapped):
    """Jitted and scanned, with our settings where it has them."""

    def prepare(work):
        import optax
        from evosax import algorithms

        mean, options = jnp.full(work.dim, START), {}
        if name == "Open_ES":
            options = {"optimizer": optax.adam(STEP / 5), "std_schedule": lambda _: STEP}
        algorithm = getattr(algorithms, name)(work.members, mean, **options)
        params, breeds = algorithm.default_params, name == "DifferentialEvolution"
        if breeds:
            params = params.replace(elitism=False, differential_weight=0.5, crossover_rate=0.9)
        elif name != "Open_ES":
            params = params.replace(std_init=STEP)

        def generation(state, key):
            population, state = algorithm.ask(key, state, params)
            fitness = jax.vmap(rosenbrock)(population)
            return algorithm.tell(key, population, fitness, state, params)[0], fitness

        def trial(key):
            first, key = jax.random.split(key)
            start = (mean,)
            if breeds:
                x = jax.random.uniform(first, (work.members, work.dim), minval=LOWER, maxval=UPPER)
                start = x, rosenbrock(x)
            keys = jax.random.split(key, work.generations - breeds)
            state, fitness = jax.lax.scan(generation, algorithm.init(first, *start, params), keys)
            return state.best_fitness if breeds else fitness[-1].min()

        return in_jax(trial, work, vmapped)

    return prepare


def one_by_one(trial):
    """`trial(work, seed)` returns the best value and the number of evaluations."""

    def prepare(work):
        def run():
            values, counts = zip(*(trial(work, 1 + i) for i in range(work.trials)), strict=True)
            return Done(np.array(values), sum(counts))

        return run

    return prepare


@one_by_one
def pygmo_de(work, seed):
    import pygmo

    de = pygmo.de(work.generations - 1, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
    population = pygmo.population(pygmo.rosenbrock(work.dim), work.members, seed=seed)
    population = pygmo.algorithm(de).evolve(population)
    return population.champion_f[0], population.problem.get_fevals()


@one_by_one
def pygmo_cmaes(work, seed):
    import pygmo

    population, mean = pygmo.population(pygmo.rosenbrock(work.dim)), np.full(work.dim, START)
    for _ in range(work.members):  # it starts at its population's best
        population.push_back(mean, [rosenbrock(mean)])
    cmaes = pygmo.cmaes(work.generations, sigma0=STEP / (UPPER - LOWER), ftol=0, xtol=0, seed=seed)
    population = pygmo.algorithm(cmaes).evolve(population)
    return population.get_f().min(), population.problem.get_fevals()


@one_by_one
def pycma(work, seed):
    import cma

    options = {"popsize": work.members, "seed": seed, "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.full(work.dim, START), STEP, options)
    for _ in range(work.generations):
        population = search.ask()
        search.tell(population, rosenbrock(np.array(population)).tolist())
    return min(search.fit.fit), search.countevals


@one_by_one
def scipy_de(work, seed):
    from scipy.optimize import differential_evolution

    result = differential_evolution(
        lambda x: rosenbrock(x.T),
        [(LOWER, UPPER)] * work.dim,
        strategy="rand1bin",
        maxiter=work.generations - 1,
        init=np.random.default_rng(seed).uniform(LOWER, UPPER, (work.members, work.dim)),
        mutation=0.5,
        recombination=0.9,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=seed,
    )
    return result.fun, (1 + result.nit) * work.members


@one_by_one
def pymoo_es(work, seed):
    from pymoo.algorithms.soo.nonconvex.es import ES
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Rosenbrock(Problem):
        def _evaluate(self, x, out):
            out["F"] = rosenbrock(x)

    problem = Rosenbrock(n_var=work.dim, xl=LOWER, xu=UPPER)
    result = minimize(problem, ES(work.members, 30), ("n_gen", work.generations), seed=seed)
    return result.F[0], result.algorithm.evaluator.n_eval


def minionpy(name, shrinks):
    """Its C++ algorithm on its own vectorised Rosenbrock function."""

    def trial(work, seed):
        import minionpy

        options = {"population_size": work.members, "x_tol": -1.0}
        options["minimum_population_size"] = 4 if shrinks else work.members
        bounds, budget = [(LOWER, UPPER)] * work.dim, work.generations * work.members
        algorithm = getattr(minionpy, name)
        result = algorithm(
            minionpy.rosenbrock, bounds, None, budget, None, seed, options
        ).optimize()
        return result.fun, result.nfev

    return one_by_one(trial)
