"""How busy eight real workers are, from the first evaluation until the last one begins.

Each evaluation sleeps for 0.1 to 1 second. Dask needs the `test` extra.
"""

import contextlib
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
from tables import show

import evojax_robust as er

WORKERS, EVALUATIONS, BOX = 8, 300, [(-2, 2)] * 5


def simulate(x):
    time.sleep(np.random.default_rng().uniform(0.1, 1))
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def with_constraint(x):
    return simulate(x), x @ x - 2


def with_noise(x, key):
    return simulate(x) + np.random.default_rng().normal()


def with_space(x):
    return simulate(x["reals"]) + (x["count"] - 7) ** 2 + (x["kind"] != "b")


@contextlib.contextmanager
def dask():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=WORKERS, **local) as cluster, Client(cluster) as client:
        client.run(er.Real, 0, 1)  # or the first task of each would import the library
        yield client.get_executor()


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(WORKERS),
    "processes": lambda: ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")),
    "Dask": dask,
}
SPACE = {"reals": BOX, "count": er.Integer(1, 20), "kind": er.Choice(list("abc"))}
PROBLEMS = {
    "plain": er.Problem(simulate, BOX),
    "a constraint": er.Problem(with_constraint, BOX, constraints=1),
    "noise": er.Problem(with_noise, BOX, stochastic=True),
    "a search space": er.Problem(with_space, SPACE),
}


def busy(problem, executor, asynchronous):
    options = {"evaluations": EVALUATIONS, "jit": False, "asynchronous": asynchronous}
    with tempfile.TemporaryDirectory() as folder:
        table = er.minimize(problem, executor=executor, checkpoint=folder, **options).table
    starts = (table["started"] - table["started"].min()).dt.total_seconds()
    working = np.minimum(table["seconds"], starts.max() - starts).sum()
    return f"{working / WORKERS / starts.max():.1%}"


if __name__ == "__main__":
    cells = {}
    for name, make in EXECUTORS.items():
        with make() as executor:
            for title, problem in PROBLEMS.items():
                cells[f"{name}, asynchronous", title] = busy(problem, executor, True)
    with EXECUTORS["threads"]() as executor:
        for title, problem in PROBLEMS.items():
            cells["threads, by generations", title] = busy(problem, executor, False)
    show(cells)
