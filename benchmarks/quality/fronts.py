"""The hypervolume on problems with several objectives: real designs, ZDT, DTLZ and constraints.

Every contender's answer is made in the same way, from all the feasible points that it evaluated:
at most 200 of the non-dominated ones. It is measured from the problem's own reference point.
"""

import functools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import evojax_robust as er
from evojax_robust.core.numerics.fronts import hypervolume, thinned

BUDGETS, SEEDS, SIZE = (200, 1000, 10_000), range(11, 16), 200

#: Optuna's time grows fast: 1,000 evaluations of RE35 take it two minutes.
OPTUNA_BUDGET = 200

#: The default was tuned on the first five.
DESIGNS = [f"RE{code}" for code in (21, 23, 33, 35, 41, 22, 24, 25, 31, 32, 34, 36, 37, 42, 61)]


def bnh():
    """Binh and Korn 1997."""
    return er.Problem(
        lambda x: (4 * x @ x, (x - 5) @ (x - 5)),
        [(0, 5), (0, 3)],
        inequality=lambda x: jnp.stack(
            [(x[0] - 5) ** 2 + x[1] ** 2 - 25, 7.7 - (x[0] - 8) ** 2 - (x[1] + 3) ** 2]
        ),
        objectives=2,
        reference=(150, 55),
    )


def tnk():
    """Tanaka et al. 1995."""

    def constraints(x):
        waves = 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
        return jnp.stack([1 + waves - x @ x, (x - 0.5) @ (x - 0.5) - 0.5])

    bounds = [(0, np.pi)] * 2
    return er.Problem(
        lambda x: x, bounds, inequality=constraints, objectives=2, reference=(1.15,) * 2
    )


def osy():
    """Osyczka and Kundu 1995."""

    def objectives(x):
        return -jnp.array([25, 1, 1, 1, 1]) @ (x[:5] - jnp.array([2, 2, 1, 4, 1])) ** 2, x @ x

    def constraints(x):
        a, b, c, d, e, f = x
        lines = [2 - a - b, a + b - 6, b - a - 2, a - 3 * b - 2]
        return jnp.stack([*lines, (c - 3) ** 2 + d - 4, 4 - (e - 3) ** 2 - f])

    bounds = [(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)]
    return er.Problem(objectives, bounds, inequality=constraints, objectives=2, reference=(-19, 83))


def welded_beam():
    """Its cost and deflection, as in Deb and Sundar 2006."""

    def objectives(x):
        h, length, t, b = x
        return 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length), 2.1952 / (t**3 * b)

    def constraints(x):
        h, length, t, b = x
        radius, first = jnp.hypot(length, h + t) / 2, 6000 / (2**0.5 * h * length)
        inertia = 2**0.5 * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
        second = 6000 * (14 + length / 2) * radius / inertia
        shear = jnp.sqrt(first**2 + second**2 + first * second * length / radius)
        stress, buckling = 504_000 / (t**2 * b), 64746.022 * (1 - 0.0282346 * t) * t * b**3
        return jnp.stack([shear / 13600 - 1, stress / 30000 - 1, h - b, 1 - buckling / 6000])

    bounds = [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)]
    return er.Problem(
        objectives, bounds, inequality=constraints, objectives=2, reference=(40, 0.017)
    )


GROUPS = {
    "designs": {code: functools.partial(er.problems.design, code) for code in DESIGNS},
    "ZDT and DTLZ": {f"ZDT{i}": functools.partial(er.problems.zdt, i) for i in (1, 2, 3, 4, 6)}
    | {f"DTLZ{i}": functools.partial(er.problems.dtlz, i) for i in range(1, 8)},
    "constrained": {"BNH": bnh, "TNK": tnk, "OSY": osy, "welded beam": welded_beam},
}


class Flat:
    """A problem as a function of rows of numbers, which keeps the values of the feasible ones."""

    def __init__(self, problem):
        names = list(problem.bounds) if isinstance(problem.bounds, dict) else None
        if names:
            sides = [(problem.bounds[name].low, problem.bounds[name].high) for name in names]
            self.is_whole = np.array([isinstance(v, er.Integer) for v in problem.bounds.values()])
        else:
            sides = problem.bounds
            sides = sides if isinstance(sides, list) else np.transpose([sides.lower, sides.upper])
            self.is_whole = np.zeros(len(sides), bool)
        self.lower, self.upper = np.array(sides, float).T

        def both(x):
            values = problem.fn(dict(zip(names, x, strict=True)) if names else x)
            return jnp.asarray(values), problem.inequality(x) if problem.inequality else x[:0]

        self.function, self.values = jax.jit(jax.vmap(both)), []
        self.objectives, self.constraints = (a.shape[1] for a in self.function(self.upper[None]))

    def __call__(self, points):
        padded = np.resize(points, (1 if len(points) == 1 else 100, points.shape[1]))
        values, excess = (np.array(a)[: len(points)] for a in self.function(padded))
        self.values.extend(np.where((excess <= 0).all(axis=1)[:, None], values, np.nan))
        return np.nan_to_num(values, nan=1e30, posinf=1e30), excess


def pymoo(flat, budget, seed):
    """Its NSGA-II with the default settings. Integers are rounded before duplicates are removed."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.core.repair import Repair
    from pymoo.optimize import minimize

    class Given(Problem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = flat(x)

    class Rounded(Repair):
        def _do(self, _, x, **__):
            return np.where(flat.is_whole, x.round(), x)

    margin = 0.499 * flat.is_whole
    sizes = len(margin), flat.objectives, flat.constraints
    problem = Given(*sizes, xl=flat.lower - margin, xu=flat.upper + margin)
    minimize(problem, NSGA2(repair=Rounded()), ("n_eval", budget), seed=seed)


def optuna(flat, budget, seed):
    """The sampler that a study with several objectives has by default, with a seed."""
    import optuna

    def objective(trial):
        sides = enumerate(zip(flat.lower, flat.upper, flat.is_whole, strict=True))
        x = [
            trial.suggest_int(str(i), int(a), int(b))
            if whole
            else trial.suggest_float(str(i), a, b)
            for i, (a, b, whole) in sides
        ]
        return tuple(flat(np.array([x], float))[0][0])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions = ["minimize"] * flat.objectives
    sampler = type(optuna.create_study(directions=directions).sampler)(seed=seed)
    optuna.create_study(directions=directions, sampler=sampler).optimize(objective, budget)


PEERS = {"pymoo": pymoo, "Optuna": optuna}


def reference(problem):
    """The problem's own or, as in `minimize`, a tenth of the range beyond its true front."""
    if problem.reference is not None:
        return np.array(problem.reference, float)
    return np.max(problem.minimum, axis=0) + 0.1 * np.ptp(problem.minimum, axis=0)


def answers(name, problem, budgets, seed):
    """The front for each budget. A peer ignores its budget, so one run serves for all."""
    if name in PEERS:
        with warnings.catch_warnings(action="ignore"):
            PEERS[name](flat := Flat(problem), max(budgets), seed)
        seen = [np.array(flat.values[:budget]) for budget in budgets]
        return [values[thinned(values, SIZE)] for values in seen]
    strategy = None if name == "default" else eval(name, vars(er))
    options = {"strategy": strategy, "seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        found = [er.minimize(problem, evaluations=budget, **options) for budget in budgets]
    return [np.reshape(result.fun, (-1, len(reference(problem)))) for result in found]


def volumes(name, label, problem, keep):
    """By budget, the median hypervolume. Runs that are in the folder `keep` are not made again."""
    budgets, found = [b for b in BUDGETS if name != "Optuna" or b <= OPTUNA_BUDGET], []
    for seed in SEEDS:
        path = keep and Path(keep, "fronts", name, f"{label}-{seed}.npy")
        if path and path.exists():
            found.append(np.load(path))
            continue
        fronts = answers(name, problem, budgets, seed)
        found.append([hypervolume(front, reference(problem)) for front in fronts])
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, found[-1])
    print(name, "has run", label, file=sys.stderr, flush=True)
    return dict(zip(budgets, np.median(found, axis=0), strict=False))


def tables(names, keep):
    """For each group, the hypervolumes as shares of the highest on that problem at any budget."""
    jax.config.update("jax_enable_x64", True)
    for group, makers in GROUPS.items():
        table, present = {}, [name for name in names if name != "Optuna" or group == "designs"]
        for label, make in makers.items():
            found = {name: volumes(name, label, make(), keep) for name in present}
            highest = max(max(by_budget.values()) for by_budget in found.values()) or 1
            for budget in BUDGETS:
                for name in (name for name in present if budget in found[name]):
                    table[label, f"{name}, {budget}"] = f"{found[name][budget] / highest:.5f}"
        yield table
