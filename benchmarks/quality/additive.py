"""Badly scaled functions under additive noise. No method was tuned on these."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import evojax_robust as er

DIM, BUDGET, TRIALS = 12, 200_000, 7
OURS = "default", "DXNESUE()", "UHCMAES(max_repeats=None)"
PLACE = np.arange(DIM) / (DIM - 1)

#: Of a rotated and shifted point. Each has its minimum 0 at 0.
FUNCTIONS = {
    "one soft axis": lambda z: z[0] ** 2 + 2000 * z[1:] @ z[1:],
    "three soft axes": lambda z: z[:3] @ z[:3] / 2 + 400 * z[3:] @ z[3:],
    "condition 1e5": lambda z: 1e5**PLACE @ z**2 / 10,
    "soft and quartic": lambda z: z[0] ** 4 + 300 * z[1:] @ z[1:],
    "bent valley": lambda z: z[0] ** 2 + 100 * jnp.sum((z[1:] - z[0] ** 2 / 10) ** 2),
    "lopsided": lambda z: 1000**PLACE @ (jnp.exp(z) - z - 1),
    "kinked": lambda z: 100**PLACE @ jnp.abs(z),
}


def cells(names):
    """The median over the trials of the answer's value without noise. The noise has σ = 1."""
    generator = np.random.default_rng(11)
    rotation, optimum = ortho_group.rvs(DIM, random_state=generator), generator.uniform(-3, 3, DIM)

    def exact(x, number):
        return jnp.stack([f(rotation @ (x - optimum)) for f in FUNCTIONS.values()])[number]

    def noisy(x, key, number):
        return exact(x, number) + jax.random.normal(key)

    problem, table = er.Problem(noisy, [(-5, 5)] * DIM, stochastic=True), {}
    options = {"evaluations": BUDGET, "trials": TRIALS, "progress": False}
    for name in names:
        strategy = None if name == "default" else eval(name, vars(er))
        for number, title in enumerate(FUNCTIONS):
            result = er.minimize(problem, args=(number,), strategy=strategy, **options)
            with jax.enable_x64(True):
                table[title, name] = f"{np.median([exact(x, number) for x in result.x]):.2g}"
    return table
