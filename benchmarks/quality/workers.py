"""BBOB on eight workers whose times vary tenfold, by a simulated clock.

Choosing a point takes no time on that clock. A mark of 30 n is the moment by which workers that are
never idle have made 30 n evaluations, on average.
"""

import contextlib
import functools
import heapq
import itertools
import warnings

import bbob
import numpy as np
import runs

WORKERS, SHORTEST, LONGEST = 8, 1, 10
MARKS, DIMENSIONS = (30, 100), (5, 10)

#: The search was tuned on instances 1 to 3. The peers take long, and get only the first instance.
INSTANCES = range(11, 16)


class Timed:
    """A problem, and workers with a clock. It keeps the best value that has arrived by the end."""

    def __init__(self, dim, number, instance, mark):
        self.problem = bbob.make(dim, number, instance)
        self.bounds, self.seed, self.budget = self.problem.bounds, self.problem.seed, mark * dim
        self.end = self.budget * (SHORTEST + LONGEST) / 2 / WORKERS
        self.random, self.now = np.random.default_rng(self.seed), 0.0
        self.improvements = [np.inf, 0.0]  # the best value, and the share of the time spent working

    def evaluate(self, x, start):
        """The value at a point, and when it arrives."""
        value = float(self.problem.function(np.array(x, float)))
        arrival = start + self.random.uniform(SHORTEST, LONGEST)
        if arrival <= self.end:
            self.improvements[0] = min(self.improvements[0], value)
        self.improvements[1] += max(min(arrival, self.end) - start, 0) / self.end / WORKERS
        return value, arrival

    def keep_busy(self, ask, tell):
        """`ask` gives a point and a token, and `tell` takes that token and a value."""
        running, order = [], itertools.count()
        while self.now < self.end:
            while len(running) < WORKERS:
                x, token = ask()
                value, arrival = self.evaluate(x, self.now)
                heapq.heappush(running, (arrival, next(order), token, value))
            self.now, _, token, value = heapq.heappop(running)
            tell(token, value)


def asynchronous(name, run):
    """`Search` is what `minimize(asynchronous=True)` runs."""
    import evojax_robust as er

    strategy = None if name == "default" else eval(name, vars(er))
    search = er.Search(bounds=run.bounds, strategy=strategy, seed=run.seed)

    def ask():
        if (job := search.ask()) is None:
            raise runs.Over
        return job.x, job.id

    with contextlib.suppress(runs.Over):
        run.keep_busy(ask, search.tell)


def synchronous(name, run):
    """`minimize`, whose executor gives each point of a generation to the first free worker."""
    import evojax_robust as er

    free = [0.0] * WORKERS

    class Executor:
        _max_workers = WORKERS

        def map(self, function, calls):
            free[:] = [max(free)] * WORKERS
            if free[0] >= run.end:
                raise runs.Over
            return map(function, calls)

    def objective(x):
        value, free[np.argmin(free)] = run.evaluate(x, min(free))
        return value

    strategy = None if name == "default" else eval(name, vars(er))
    options = {"evaluations": run.budget, "seed": run.seed, "jit": False, "progress": False}
    with contextlib.suppress(runs.Over):
        er.minimize(objective, bounds=run.bounds, strategy=strategy, executor=Executor(), **options)


def optuna(run):
    """Its default sampler, TPE."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=run.seed))

    def ask():
        trial = study.ask()
        return [trial.suggest_float(f"x{i}", *sides) for i, sides in enumerate(run.bounds)], trial

    run.keep_busy(ask, study.tell)


def nevergrad(run):
    """`NGOpt`, which is told the budget and the number of workers."""
    import nevergrad as ng

    space = ng.p.Array(shape=(len(run.bounds),), lower=run.bounds[:, 0], upper=run.bounds[:, 1])
    space.random_state.seed(run.seed)
    optimiser = ng.optimizers.NGOpt(space, budget=run.budget, num_workers=WORKERS)
    with warnings.catch_warnings(action="ignore"):
        run.keep_busy(lambda: ((one := optimiser.ask()).value, one), optimiser.tell)


PEERS = {"Optuna": optuna, "nevergrad": nevergrad}


def make(*case):
    return Timed(*case)


def cells(names, keep):
    """The share of the targets on all instances and, in brackets, on the first."""
    contenders = {}
    for name in names:
        kinds = (synchronous, asynchronous) if name not in PEERS else ()
        own = {f"{name}, {kind.__name__}": functools.partial(kind, name) for kind in kinds}
        contenders |= own or {name: PEERS[name]}
    table = {}
    for name, contender in contenders.items():
        instances = INSTANCES[:1] if name in PEERS else INSTANCES
        cases = list(itertools.product(DIMENSIONS, range(1, 25), instances, MARKS))
        found = runs.every({name: contender}, make, cases, keep)[name]
        best, busy = np.transpose(list(found.values())).reshape(
            2, len(DIMENSIONS), 24, -1, len(MARKS)
        )
        shares = (best[..., None] <= bbob.TARGETS).mean(axis=(1, -1))
        for (i, dim), (j, mark) in itertools.product(enumerate(DIMENSIONS), enumerate(MARKS)):
            every = f"{shares[i, :, j].mean():.3f} " * (len(instances) > 1)
            table[name, f"n = {dim}, {mark} n"] = f"{every}({shares[i, 0, j]:.3f})"
        table[name, "busy"] = f"{busy.mean():.0%}"
    return table
