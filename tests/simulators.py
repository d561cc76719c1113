"""Objectives that a worker process can import, and a user who keeps some workers busy."""

import heapq
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

BOX = [(-5, 5)] * 3


def bowl(x):
    return float(np.sum((x - 1) ** 2))


def fate(x):
    """What becomes of a point, by digits that no search can follow."""
    return {0: "timeout", 1: "error", 2: "died"}.get(hash(tuple(x.tolist())) % 12, "finished")


def unreliable(x, log, seconds=0.0):
    """It notes in the file `log` when it begins and when it ends."""
    note(log, "begins", x)
    time.sleep(seconds * (1 + hash(x[0]) % 10))
    if fate(x) == "timeout":
        time.sleep(600)
    if fate(x) == "died":
        os._exit(7)
    if fate(x) == "error":
        raise OSError("no licence")
    note(log, "ends", x)
    return bowl(x)


def hanging_program(x, file):
    program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    Path(file).write_text(str(program.pid))
    program.wait()


def note(log, event, x):
    with open(log, "a") as file:
        file.write(f"{event} {' '.join(map(repr, x.tolist()))}\n")


def noted(log, event):
    lines = [line.split() for line in Path(log).read_text().splitlines()]
    return [tuple(map(float, line[1:])) for line in lines if line[0] == event]


def points(table):
    return list(map(tuple, table.filter(like="x[").to_numpy().tolist()))


def finish(search, objective, workers=8):
    """The result, if each evaluation takes from 1 to 10 on a simulated clock."""
    random, running, now = np.random.default_rng(0), [], 0
    while True:
        while len(running) < workers and (job := search.ask()):
            heapq.heappush(running, (now + random.uniform(1, 10), *job))
        if not running:
            return search.result()
        now, id, x = heapq.heappop(running)
        search.tell(id, objective(x))
