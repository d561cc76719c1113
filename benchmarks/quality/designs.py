"""How often a run on a problem of `engineering.py` ends feasible, and at its best known value."""

import contextlib
import functools
import warnings

import engineering
import jax
import numpy as np
import runs
from runs import Over

import evojax_robust as er

#: By group: the problems, and the budget of evaluations.
GROUPS = {
    "six designs": (engineering.DESIGNS, 2000),
    "g01 to g13": (engineering.FIRST_THIRTEEN, 50_000),
    "unseen": (engineering.UNSEEN, 50_000),
}
PROBLEMS = {p.name: (p, budget) for problems, budget in GROUPS.values() for p in problems}

#: The relative error of a solution, and the tolerance of an equality.
ERROR, TOLERANCE = 1e-4, 1e-6

#: The default was tuned with seed 1.
SEED, TRIALS, PEER_TRIALS = 2, 40, 5


class Trials:
    """Leaves in `improvements` the evaluations of each trial, or inf if it has failed."""

    def __init__(self, name):
        self.problem, self.budget = PROBLEMS[name]
        self.target = self.problem.minimum + ERROR * abs(self.problem.minimum)

        def values(x):
            functions = self.problem.inequality, self.problem.equality
            return self.problem(x), *(np.zeros(0) if f is None else f(x) for f in functions)

        self.values = jax.jit(values)

    def is_solution(self, x):
        with jax.enable_x64(True):
            value, inequality, equality = jax.device_get(self.values(np.asarray(x, float)))
        # Compiled on its own, a constraint may round otherwise than it did in the search.
        is_feasible = np.all(inequality <= 1e-9) and np.all(np.abs(equality) <= TOLERANCE)
        return is_feasible and value <= self.target


def ours(name, own):
    strategy = None if name == "default" else eval(name, vars(er))
    options = {"evaluations": own.budget, "trials": TRIALS, "seed": SEED, "progress": False}
    result = er.minimize(own.problem, strategy=strategy, target=own.target, **options)
    points = np.transpose(result.x) if isinstance(result.x, list) else result.x
    own.improvements = np.where([own.is_solution(x) for x in points], result.evaluations, np.inf)


def slsqp(own):
    """From uniform points, again and again. Integers are rounded inside the functions."""
    from scipy.optimize import minimize

    bounds = own.problem.bounds
    if isinstance(bounds, er.Integer):
        bounds = [er.Integer(np.min(bounds.low), np.max(bounds.high))] * bounds.shape[0]
    is_whole = [hasattr(b, "low") for b in bounds]
    box = np.array([(b.low, b.high) if hasattr(b, "low") else b for b in bounds], float)

    @functools.cache
    def at(raw):
        x = np.frombuffer(raw)
        if at.cache_info().currsize >= own.budget:
            raise Over
        with jax.enable_x64(True):
            return jax.device_get(own.values(np.where(is_whole, x.round(), x)))

    constraints = [
        {"type": "ineq", "fun": lambda x: -at(x.tobytes())[1]},
        {"type": "eq", "fun": lambda x: at(x.tobytes())[2]},
    ]
    own.improvements = np.full(PEER_TRIALS, np.inf)
    for trial in range(PEER_TRIALS):
        generator, _ = np.random.default_rng([SEED, trial]), at.cache_clear()
        with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
            while own.improvements[trial] == np.inf:
                x0, options = generator.uniform(*box.T), {"bounds": box, "tol": 1e-10}
                x = minimize(
                    lambda x: at(x.tobytes())[0],
                    x0,
                    method="SLSQP",
                    constraints=constraints,
                    **options,
                ).x
                if own.is_solution(np.where(is_whole, x.round(), x)):
                    own.improvements[trial] = at.cache_info().currsize


def make(name):
    return Trials(name)


def cells(names, keep):
    """The share of the trials that succeed, and the median of their evaluations."""
    contenders = {n: slsqp if n == "SLSQP" else functools.partial(ours, n) for n in names}
    table = {}
    for name, found in runs.every(contenders, make, [(p,) for p in PROBLEMS], keep).items():
        for (problem,), spent in found.items():
            solved = spent[spent < np.inf]
            median = f" ({np.median(solved):,.0f})" if len(solved) else ""
            table[problem, name] = f"{len(solved) / len(spent):.0%}{median}"
        for title, groups in ("the first 19", list(GROUPS)[:2]), ("the unseen", ["unseen"]):
            spent = np.array([found[p.name,] for group in groups for p in GROUPS[group][0]])
            table[title, name] = f"{np.mean(spent < np.inf):.1%}"
    return table
