"""A model-predictive controller that swings up a pendulum: `minimize` beside ask and tell."""

import statistics
import time

import jax
import jax.numpy as jnp
from jax import lax
from tables import show

import evojax_robust as er

HORIZON, STEPS, GENERATIONS, ROUNDS = 15, 200, 20, 60
BOUNDS = er.Box(-2.0, 2.0)
STRATEGIES = {"CMAES(16)": er.CMAES(16), "DE(32)": er.DE(32), "SNES(16)": er.SNES(16)}


def moved(state, torque):
    angle, speed = state
    speed += 0.1 * (15 * jnp.sin(angle) + 3 * torque)
    angle += 0.1 * speed
    return (angle, speed), 10 * (1 - jnp.cos(angle)) + 0.1 * speed**2 + 0.001 * torque**2


def cost(plan, state):
    return lax.scan(moved, state, plan)[1].sum()


def by_minimize(strategy, plan, state, key):
    options = {"strategy": strategy, "generations": GENERATIONS, "seed": key}
    return er.minimize(cost, plan, bounds=BOUNDS, args=(state,), **options).x


def by_ask_and_tell(strategy, plan, state, key):
    def generation(search, _):
        plans, search = strategy.ask(search)
        return strategy.tell(search, jax.vmap(cost, (0, None))(plans, state)), None

    first = strategy.init(key, plan, bounds=BOUNDS)
    return strategy.recommend(lax.scan(generation, first, length=GENERATIONS)[0])


def controller(planned, strategy):
    def step(carry, key):
        plan, state = carry
        plan = planned(strategy, plan, state, key)
        state, paid = moved(state, plan[0])
        return (jnp.roll(plan, -1), state), paid

    def run(key):
        hanging = jnp.zeros(HORIZON), (jnp.array(jnp.pi), jnp.array(0.0))
        return lax.scan(step, hanging, jax.random.split(key, STEPS))[1].sum()

    return jax.jit(run)


def timed(run, seed):
    key, began = jax.random.key(seed), time.perf_counter()
    paid = float(run(key))
    return time.perf_counter() - began, paid


def main():
    cells = {}
    for name, strategy in STRATEGIES.items():
        pair = [controller(way, strategy) for way in (by_minimize, by_ask_and_tell)]
        first, *rounds = ([timed(run, seed) for run in pair] for seed in range(1 + ROUNDS))
        ratios = [ours[0] / theirs[0] for ours, theirs in rounds]
        cells[name, "ratio of the times"] = f"{statistics.median(ratios):.2f}"
        cells[name, "of the first call"] = f"{first[0][0] / first[1][0]:.2f}"
        costs = (statistics.median(each[way][1] for each in rounds) for way in (0, 1))
        cells[name, "the controllers' costs"] = " and ".join(f"{paid:.0f}" for paid in costs)
    show(cells)
