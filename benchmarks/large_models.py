"""The peak memory of the linear strategies at a million parameters and 64 members.

Each case runs in a fresh process. Its peak resident memory is counted above that of the same case
on a model of 10,000 parameters, which has loaded and compiled as much. Linux and macOS only.

Usage: python benchmarks/large_models.py
"""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import evojax_robust as er

MEMBERS, WIDTH, SMALL_WIDTH, GENERATIONS = 64, 707, 70, 4


def model(width):
    generator = np.random.default_rng(0)
    weights = generator.normal(0, width**-0.5, (2, width, width)).astype(np.float32)
    return [{"w": w, "b": np.zeros(width, np.float32)} for w in weights]


def loss(layers):
    signal = jnp.ones(len(layers[0]["b"]))
    for layer in layers:
        signal = jnp.tanh(layer["w"] @ signal + layer["b"])
    return jnp.mean((signal - 0.5) ** 2)


def with_minimize(strategy, x0, **options):
    er.minimize(loss, x0, strategy=strategy, generations=GENERATIONS, **options)


def in_slices(strategy, x0):
    with_minimize(strategy, x0, batch_size=8)


def in_own_scan(strategy, x0):
    def generation(state, _):
        population, state = strategy.ask(state)
        return strategy.tell(state, jax.vmap(loss)(population)), None

    def search(x0):
        state = strategy.init(jax.random.key(0), x0)
        return strategy.recommend(jax.lax.scan(generation, state, length=GENERATIONS)[0])

    jax.block_until_ready(jax.jit(search)(x0))


WAYS = {"`minimize`": with_minimize, "`batch_size=8`": in_slices, "own `scan`": in_own_scan}


def measure(name, way, width):
    command = sys.executable, __file__, name, way, str(width)
    return int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if len(sys.argv) == 4:
    WAYS[sys.argv[2]](getattr(er, sys.argv[1])(MEMBERS), model(int(sys.argv[3])))
    unit = 1 if sys.platform == "darwin" else 1024
    print(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
else:
    size = sum(leaf.size for leaf in jax.tree.leaves(model(WIDTH)))
    population = 4 * MEMBERS * size
    print(f"{size:,} parameters; one population is {population / 1e6:.0f} MB\n")
    print("| |", " | ".join(WAYS), "|\n|" + "---|" * (1 + len(WAYS)))
    for name in sys.argv[1:] or ("SNES", "OpenES", "PGPE", "SepCMAES"):
        peaks = [[measure(name, way, w) for w in (WIDTH, SMALL_WIDTH)] for way in WAYS]
        cells = [f"{(large - small) / population:.1f}" for large, small in peaks]
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)
