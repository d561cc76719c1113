"""Plain NumPy DE/rand/1/bin under each way of treating the bounds, beside the published means.

Usage: python benchmarks/replication/de_repair.py
"""

import numpy as np

TRIALS, SIZE, DIM = 50, 100, 30

# Formula, edge of the box, generations, and the mean in Zhang and Sanderson 2009, Table IV.
PROBLEMS = {
    "step": (lambda x: np.sum(np.floor(x + 0.5) ** 2, axis=-1), 100, 100, 4.7e3),
    "sphere": (lambda x: np.sum(x * x, axis=-1), 100, 1500, 9.8e-14),
}
REPAIRS = {
    "midpoint": lambda child, parent, side, _: (parent + side) / 2,
    "clip": lambda child, parent, side, _: side,
    "redraw": lambda child, parent, side, rng: side * rng.uniform(-1, 1, side.shape),
    "none": lambda child, parent, side, _: child,
}


def mean_best(formula, edge, generations, repair):
    rng = np.random.default_rng(0)
    x = rng.uniform(-edge, edge, (TRIALS, SIZE, DIM))
    value, trial, member = formula(x), np.arange(TRIALS)[:, None], np.arange(SIZE)
    for _ in range(generations - 1):
        shifts = rng.integers(1, SIZE, (3, TRIALS, SIZE))
        while (same := (shifts == np.roll(shifts, 1, axis=0)).any(axis=0)).any():
            shifts[:, same] = rng.integers(1, SIZE, (3, same.sum()))
        a, b, c = x[trial, (member + shifts) % SIZE]
        crossed = rng.random(x.shape, np.float32) < 0.9
        crossed[trial, member, rng.integers(DIM, size=(TRIALS, SIZE))] = True
        child = np.where(crossed, a + 0.5 * (b - c), x)
        out = np.abs(child) > edge
        child[out] = repair(child[out], x[out], edge * np.sign(child[out]), rng)
        wins = (new := formula(child)) <= value
        x[wins], value[wins] = child[wins], new[wins]
    return value.min(axis=1).mean()


if __name__ == "__main__":
    print("| | published |", " | ".join(REPAIRS), "|\n|" + "---|" * (2 + len(REPAIRS)))
    for name, (formula, edge, generations, published) in PROBLEMS.items():
        means = [published, *(mean_best(formula, edge, generations, r) for r in REPAIRS.values())]
        print(f"| {name}, {generations} |", " | ".join(f"{mean:.1e}" for mean in means), "|")
