"""What is measured. Each function runs in a fresh process, and returns plain values."""

import dataclasses
import importlib
import time

import contests
import jax
import ours
import timing
from work import STEP, Work, rosenbrock

import evojax_robust as er
from evojax_robust.engine.device import lanes
from evojax_robust.engine.host import dealing
from evojax_robust.engine.host.collector import Collector
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.sweep import Sweep


def steady(name, rounds):
    contest = (contests.PEERS | contests.ENGINE)[name]
    return timing.race(contest, rounds)


def compilation(strategy, contender, cache=None):
    """Seconds for the first call less those for the second: tracing and compiling, not imports."""
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for module in "evosax.algorithms", "optax", "xarray":
        importlib.import_module(module)
    jax.jit(lambda x: x + 1)(0)
    members, contenders = contests.COMPILED[strategy]
    began = time.perf_counter()
    run = contenders[contender](Work(members, generations=10, trials=8))
    run()
    between = time.perf_counter()
    run()
    return (between - began) - (time.perf_counter() - between)


def default_sweep():
    """Seconds for a sweep once it has compiled, on however many cores the process has."""

    def seconds(trials):
        began = time.perf_counter()
        er.sweep(er.RES(), er.problems.rosenbrock(30), trials=trials, progress=False)
        return time.perf_counter() - began

    seconds(2)
    return min(seconds(32) for _ in range(2))


def growth(name, rounds):
    """By what is made ten times as large: the time and the memory, relative to the base case."""
    base = Work(members=100, generations=100, trials=16)
    works = {"base": base}
    works |= {k: base._replace(**{k: 10 * getattr(base, k)}) for k in ("trials", "members", "dim")}
    runs, memory, seconds = {}, {}, {size: [] for size in works}
    for size, work in works.items():
        sizes = {"population": work.members, "init_step": STEP}
        if name == "RES":
            sizes = {"parents": work.members // 10, "offspring": work.members}
        strategy = dataclasses.replace(getattr(er, name)(), **sizes)
        runs[size] = ours.sweep(strategy)(work)
        runs[size]()
        memory[size] = _device_bytes(strategy, work)
    for _ in range(rounds):
        for size, run in runs.items():
            began = time.perf_counter()
            run()
            seconds[size].append(time.perf_counter() - began)
    return {
        size: (timing.ratios(seconds[size], seconds["base"])[0], held / memory["base"])
        for size, held in memory.items()
        if size != "base"
    }


def _device_bytes(strategy, work):
    """XLA's own account of the generation loop, for the trials that one call of it holds."""
    settings = Settings.checked(generations=work.generations, trials=work.trials)
    problem = er.Problem(rosenbrock, **ours.place(work, True))
    (group,) = Sweep({"": strategy}, {"": problem}, None, settings).groups
    next(dealing.tiles(Collector([group]), in_step=False)).compile()
    (program,) = (p for key, p in group.programs.kept.items() if lanes.advance in key)
    held = program.function.memory_analysis()  # it is bound to the numbers in the objective
    return held.output_size_in_bytes + held.temp_size_in_bytes
