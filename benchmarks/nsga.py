"""NSGA-II and NSGA-III beside pymoo's and pygmo's: `agreement` in IGD+, and `speed` on one core.

Needs the `bench` extra. Each library runs its own copy of a problem, with its default operators.
"""

import argparse
import resource
import time

import numpy as np
import scipy.stats
from speed.timing import fresh, machine, ratios
from tables import show

import evojax_robust as er
from evojax_robust.core.numerics import simplex

TRIALS, MEMBERS, GENERATIONS, ROUNDS = 30, 100, 250, 3
PROBLEMS = {f"zdt{k}": er.problems.zdt(k) for k in (1, 2, 3, 4)}
PROBLEMS |= {f"dtlz{k}": er.problems.dtlz(k) for k in (1, 2, 7)}


def ours(method, name, members, generations, trials):
    strategy = getattr(er, method)(members)
    options = {"strategy": strategy, "generations": generations, "trials": trials}
    return er.minimize(PROBLEMS[name], **options).population.fitness


def pymoo(method, name, members, generations, trials):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    dim, count = sizes(name)
    problem = get_problem(name, dim, *[count] * name.startswith("dtlz"))
    directions = simplex.directions(count, members)
    algorithm = NSGA2(members) if method == "NSGA2" else NSGA3(directions, members)
    runs = (minimize(problem, algorithm, ("n_gen", generations), seed=s) for s in range(trials))
    return np.array([run.pop.get("F") for run in runs])


def pygmo(_method, name, members, generations, trials):
    """Its NSGA-II, in C++ throughout."""
    import pygmo

    kind, number = name[:-1], int(name[-1])
    problem = getattr(pygmo, kind)(number, *sizes(name)[: 1 + (kind == "dtlz")])
    for seed in range(trials):
        population = pygmo.population(problem, members, seed=seed)
        pygmo.algorithm(pygmo.nsga2(generations - 1, seed=seed)).evolve(population)


def sizes(name):
    """The numbers of coordinates and of objectives."""
    return len(PROBLEMS[name].bounds.lower), PROBLEMS[name].minimum.shape[1]


def agreement(method, name):
    fronts = (run(method, name, MEMBERS, GENERATIONS, TRIALS) for run in (ours, pymoo))
    own, peer = (er.diagnostics.igd_plus(front, PROBLEMS[name].minimum) for front in fronts)
    p = scipy.stats.mannwhitneyu(own, peer).pvalue
    return {"ours": f"{np.median(own):.3g}", "pymoo": f"{np.median(peer):.3g}", "p": f"{p:.2g}"}


def speed(method, name, members, generations, trials, rounds):
    """Ours is timed from its second call, with all that it does for the answer."""
    ours(method, name, members, generations, trials)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    times = {ours: [], pymoo: [], pygmo: []}
    for _ in range(rounds):
        for run, own in times.items():
            count, began = 1 if run is pymoo else trials, time.perf_counter()
            run(method, name, members, generations, count)
            own.append((time.perf_counter() - began) / count / generations)
    cells = {"ms a generation": f"{1e3 * np.median(times[ours]):.3g}", "peak MB": f"{peak:.0f}"}
    for peer in pymoo, pygmo:
        cells[peer.__name__] = "{:.3g} ({:.3g} to {:.3g})".format(*ratios(times[peer], times[ours]))
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=("agreement", "speed"))
    if parser.parse_args().section == "agreement":
        cases = [(method, name) for method in ("NSGA2", "NSGA3") for name in PROBLEMS]
        rows = {f"{method}, {name.upper()}": agreement(method, name) for method, name in cases}
    else:
        print(machine())
        rows = {
            f"{method}, {name.upper()}, {work[0]:,}": fresh(speed, method, name, *work)
            for work in ((MEMBERS, GENERATIONS, 32, ROUNDS), (10_000, 5, 1, 1))
            for method, name in (("NSGA2", "zdt1"), ("NSGA2", "dtlz2"), ("NSGA3", "dtlz2"))
        }
    show({(row, column): text for row, own in rows.items() for column, text in own.items()})
