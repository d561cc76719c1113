"""(30, 200)-RES on one core: the library's whole `minimize` call against plain JAX."""

import timing

timing.use_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import plain_res  # noqa: E402

import evojax_robust as er  # noqa: E402

DIM, TRIALS, GENERATIONS = 30, 50, 100
MIN_STEP, MAX_STEP = 1e-10, 3.0
SPHERE = er.problems.sphere(DIM)


def library():
    strategy = er.RES(min_step=MIN_STEP, max_step=MAX_STEP)
    result = er.minimize(
        SPHERE, strategy=strategy, trials=TRIALS, generations=GENERATIONS, progress=False
    )
    return np.median(result.history["best"][:, -1])


def plain(batched):
    def trial(key):
        return plain_res.run(key, SPHERE, DIM, 100.0, MIN_STEP, MAX_STEP, GENERATIONS)

    trials = jax.jit(batched(trial))
    return lambda: np.median(trials(jax.random.split(jax.random.key(0), TRIALS))[:, -1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    contenders = {
        "evojax_robust": library,
        "plain JAX, trials under `vmap`": plain(jax.vmap),
        "plain JAX, trials one by one": plain(lambda f: lambda keys: jax.lax.map(f, keys)),
    }
    timing.compare({name: (run, TRIALS * GENERATIONS) for name, run in contenders.items()}, 3)
