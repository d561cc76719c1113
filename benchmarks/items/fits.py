"""10,000 fits with no options, beside other libraries; and models that were not used in tuning.

A fit is solved if its sum of squares is no higher than that of the true parameters. Each contender
runs in a new process, in float64, and its time includes compiling but not importing.
"""

import functools
import multiprocessing
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from models import SINUSOID, UNSEEN
from tables import show

import evojax_robust as er

ITEMS, ROUNDS = 10_000, 3

#: A peer fits so many curves, and its time without compiling is scaled up to `ITEMS`.
SCIPY_ITEMS, BATCH = 100, 1000

LOW, HIGH = np.transpose(SINUSOID.bounds)


def timed(function):
    began = time.perf_counter()
    result = np.asarray(function())
    return time.perf_counter() - began, result


def ours(curves):
    return timed(
        lambda: er.minimize(SINUSOID.squares, bounds=SINUSOID.bounds, args=(er.Each(curves),)).fun
    )


def inside_vmap(curves):
    def fit(curve, _):
        return er.minimize(SINUSOID.squares, bounds=SINUSOID.bounds, args=(curve,)).fun

    return vmapped(fit, curves)


def scipy_loop(curves):
    from scipy.optimize import differential_evolution

    def fit(curve):
        return differential_evolution(SINUSOID.squares, SINUSOID.bounds, (curve, np), rng=0).fun

    seconds, values = timed(lambda: [fit(curve) for curve in curves[:SCIPY_ITEMS]])
    return seconds * ITEMS / SCIPY_ITEMS, values


def vmapped(fit, curves):
    """`fit(curve, key)` gives a sum of squares."""
    arguments = curves[:BATCH], jax.random.split(jax.random.key(0), BATCH)
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(fit)).lower(*arguments).compile()
    compiling = time.perf_counter() - began
    seconds, values = timed(lambda: compiled(*arguments))
    return compiling + seconds * ITEMS / BATCH, values


def best_of(run, starts):
    return lambda curve, key: jnp.nanmin(
        jax.vmap(run, (None, 0))(curve, jax.random.split(key, starts))
    )


def evosax(name, members, generations, starts, curves):
    """It searches the unit cube, and a point outside is clipped and penalised."""
    from evosax import algorithms

    algorithm = getattr(algorithms, name)(members, jnp.zeros(len(LOW)))
    params, breeds = algorithm.default_params, name == "DifferentialEvolution"
    params = params if breeds else params.replace(std_init=0.25)

    def run(curve, key):
        @jax.vmap
        def objective(u):
            inside = jnp.clip(u, 0, 1)
            return SINUSOID.squares(LOW + (HIGH - LOW) * inside, curve) + jnp.sum((u - inside) ** 2)

        def generation(state, key):
            population, state = algorithm.ask(key, state, params)
            return algorithm.tell(key, population, objective(population), state, params)[0], None

        first, key = jax.random.split(key)
        u = jax.random.uniform(first, (members, len(LOW)))
        state = algorithm.init(first, *((u, objective(u)) if breeds else (u[0],)), params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    return vmapped(best_of(run, starts), curves)


def optimistix(starts, curves):
    """It gets the residuals and their derivatives, and no bounds."""
    import optimistix

    def residuals(p, curve):
        return SINUSOID.curve(jnp, SINUSOID.times, *p) - curve

    def run(curve, key):
        p = jax.random.uniform(key, LOW.shape, minval=LOW, maxval=HIGH)
        solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
        found = optimistix.least_squares(residuals, solver, p, curve, max_steps=30, throw=False)
        return SINUSOID.squares(found.value, curve)

    return vmapped(best_of(run, starts), curves)


CONTENDERS = {
    "`minimize` with `Each`": ours,
    "A loop over SciPy's `differential_evolution`": scipy_loop,
    "`minimize` under `vmap`": inside_vmap,
    "evosax's CMA-ES, 16 members, 80 generations": functools.partial(evosax, "CMA_ES", 16, 80, 1),
    "The same, the best of 4 runs": functools.partial(evosax, "CMA_ES", 16, 80, 4),
    "evosax's DE, 40 members, 80 generations": functools.partial(
        evosax, "DifferentialEvolution", 40, 80, 1
    ),
    "optimistix's Levenberg-Marquardt, the best of 8 runs": functools.partial(optimistix, 8),
    "The same, the best of 24 runs": functools.partial(optimistix, 24),
}


def measured(name):
    jax.config.update("jax_enable_x64", True)
    curves, goals = SINUSOID.data(ITEMS)
    seconds, values = CONTENDERS[name](curves)
    return seconds, np.mean(values <= goals[: len(values)])


def in_a_new_process(name):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, name).result()


def beside_peers():
    os.environ["EVOJAX_ROBUST_CACHE"] = "off"
    first, second, *others = CONTENDERS
    runs = {name: [] for name in CONTENDERS}
    for name in [first, second] * ROUNDS + others:
        runs[name].append(in_a_new_process(name))
    seconds = {name: statistics.median(s for s, _ in own) for name, own in runs.items()}
    cells = {}
    for name, own in runs.items():
        cells[name, "solved"], cells[name, "seconds"] = f"{own[0][1]:.2%}", f"{seconds[name]:,.0f}"
        cells[name, "ratio"] = f"{seconds[name] / seconds[first]:.1f}"
    show(cells)
    ratios = [f"{b / a:.0f}" for (a, _), (b, _) in zip(runs[first], runs[second], strict=True)]
    print("SciPy's ratio in each round:", ", ".join(ratios))


def other_models():
    cells = {}
    for name, model in UNSEEN.items():
        curves, goals = model.data(2000)
        found = er.minimize(model.squares, bounds=model.bounds, args=(er.Each(curves),))
        cells[name, "solved"] = f"{np.mean(found.fun <= goals):.2%}"
        cells[name, "mean evaluations"] = f"{found.evaluations.mean():,.0f}"
    show(cells)
