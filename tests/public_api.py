"""What a release promises, as plain values: names, signatures, flags and stored layouts.

`python tests/public_api.py > tests/fixtures/public_api.json` pins an addition.
"""

import dataclasses
import functools
import hashlib
import inspect
import json

import jax
import jax.numpy as jnp
import numpy as np
import typer

import evojax_robust as er
from evojax_robust import cli
from evojax_robust.core.strategy import status
from evojax_robust.core.strategy.context import Draws
from evojax_robust.core.strategy.overrides import SearchSpace
from evojax_robust.core.strategy.state import State
from evojax_robust.engine.device import records, trial
from evojax_robust.engine.results.result import Result
from evojax_robust.engine.spec.groups import Group
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.problems import TracedProblem, as_problem
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.strategies import __all__ as STRATEGIES


def signature(function):
    """Without annotations, which may change."""
    given = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in given.parameters.values()]
    return str(inspect.Signature(bare))


def exported():
    """Each public function and class, by its name after `er.`."""
    found = {}
    for name in er.__all__:
        value = getattr(er, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        else:
            found[name] = value
    return found


def calls():
    found = {name: signature(value) for name, value in exported().items()}
    del found["analysis.Table"]  # returned, never built by users
    for name, kind in (exported() | {"random": Draws, "space": SearchSpace}).items():
        is_strategy = name in (*STRATEGIES, "interop.Evosax", "Strategy", "Wrapper")
        for attribute, member in inspect.getmembers(kind) if inspect.isclass(kind) else ():
            if inspect.isfunction(member) and not attribute.startswith("_"):
                key = f"{'strategy' if is_strategy else name}.{attribute}"
                own = signature(member).replace("context=None", "context")
                assert found.setdefault(key, own) == own
    return found


def commands():
    return {
        name: " ".join(option for parameter in command.params for option in parameter.opts)
        for name, command in typer.main.get_command(cli.app).commands.items()
    }


class Walk(er.Strategy):
    """A user's strategy. Its state has numbers that become arrays, and a list within a dict."""

    def start(self, random, space):
        return {"x": space.sample(random, 4), "moves": [0.0, 0]}

    def propose(self, own, random, space):
        return own["x"] + random.normal(own["x"].shape), own

    def update(self, own, points, cost, random):
        return {"x": points, "moves": [points - own["x"], own["moves"][1] + 1]}


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


BOX = er.problems.sphere(3)
OPEN = er.Problem(total, x0=np.ones(3))
PARTLY_FIXED = er.Problem(total, [(0, 1), (2, 2), (0, 1)])
MIXED = er.Problem(total, {"kind": er.Choice([2, 3, 5]), "n": er.Integer(0, 9), "x": (0, 1)})
FENCED = er.Problem(total, BOX.bounds, inequality=jnp.sin, equality=jnp.sum)
WIDE = er.Problem(total, x0=np.ones(8192))
LAYER = er.Problem(total, x0={"b": np.ones(3), "w": np.ones((4, 3))})
FRONT = er.problems.zdt(1, 3)
NOISY = er.problems.noisy(BOX, 1.0)

LEGACY = ", in an older store"

#: States that no strategy has by default in a box. By name: the strategy, the problem and options.
FORMS = {
    "Restart of CMAES from x0": (er.Restart(er.CMAES()), OPEN, {}),
    "Restart of SepCMAES": (er.Restart(er.SepCMAES()), BOX, {}),
    "Restart of DXNES": (er.Restart(er.DXNES()), BOX, {}),
    "Restart of SNES": (er.Restart(er.SNES()), BOX, {}),
    "Restart of PGPE": (er.Restart(er.PGPE()), BOX, {}),
    "Restart of DE": (er.Restart(er.DE()), BOX, {}),
    "a user's own": (Walk(), BOX, {}),
    "Auto with a budget": (er.Auto(), BOX, {"generations": 1000}),
    "Auto for an item": (er.Auto(), er.Problem(total, x0=er.Each(np.ones((2, 3)))), {}),
    "Auto from x0": (er.Auto(), OPEN, {"evaluations": 5000}),
    "Auto with a fixed coordinate": (er.Auto(), PARTLY_FIXED, {"evaluations": 5000}),
    "Auto with many coordinates": (er.Auto(), WIDE, {"evaluations": 10**6}),
    "Auto with noise": (er.Auto(), NOISY, {"evaluations": 5000}),
    "Auto with integers": (er.Auto(), MIXED, {"evaluations": 20_000}),
    "Auto with a surrogate": (er.Auto(), BOX, {"evaluations": 1000, "jit": False}),
    "Auto with constraints": (er.Auto(), FENCED, {"evaluations": 5000}),
    "Auto with constraints and a large budget": (er.Auto(), FENCED, {"evaluations": 50_000}),
    "Auto with two objectives": (er.Auto(), FRONT, {"evaluations": 5000}),
    "Constrained by ranking": (er.Constrained(er.DE(), method="ranking"), FENCED, {}),
    "Constrained by the Lagrangian": (er.Constrained(er.DE(), method="lagrangian"), FENCED, {}),
    "CMAES with adapted rates": (er.CMAES(adapt_learning_rates=True), BOX, {}),
    "SNES streamed": (er.SNES(), WIDE, {}),
    "OpenES streamed": (er.OpenES(), WIDE, {}),
    "LowRankES with a matrix": (er.LowRankES(), LAYER, {}),
    "CES correlated": (er.CES(adaptation="correlated"), BOX, {}),
    "CES isotropic": (er.CES(adaptation="isotropic"), BOX, {}),
    "SHADE with an adaptive archive": (er.SHADE(archive="adaptive"), BOX, {}),
    "DE with a box archive": (er.DE(archive="box"), BOX, {}),
    "Accelerate by neighbours": (er.Accelerate(er.DE(), vectors="neighbours"), BOX, {}),
}

#: A store of format 1 or 2 lays these out otherwise than a new one does.
for _name in (
    "Auto with a fixed coordinate",
    "Auto with many coordinates",
    "Auto with noise",
    "Auto with constraints",
    "Constrained by ranking",
    "Constrained by the Lagrangian",
):
    FORMS[_name + LEGACY] = FORMS[_name]


def by_default(name):
    """An exported strategy, with only the arguments that it cannot do without."""
    kind = getattr(er, name)
    needs = [p.name for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
    required = {"strategy": er.DE(), "strategies": [er.DE()], "sigma": 0.1}
    return kind(*(required[need] for need in needs))


FOR_ONE_OBJECTIVE = [name for name in STRATEGIES if not by_default(name).traits().multi_objective]


def layout(name):
    """A digest of the names, shapes and types under which a trial in flight is stored."""
    usual = BOX if name in FOR_ONE_OBJECTIVE else FRONT
    strategy, problem, options = FORMS.get(name) or (by_default(name), usual, {})
    problem = as_problem(problem, None, None)
    settings = Settings.checked(**options).with_items([problem])
    problem = TracedProblem.checked(problem, settings)
    group = Group([Job(strategy, problem, settings.budget, name.endswith(LEGACY))], [0], settings)
    arguments = np.zeros(2, np.uint32), group.limits, problem.space, problem.given
    objective = group.config.objective
    start = functools.partial(trial.start, columns=objective.columns, archive=objective.archive)
    with jax.enable_x64(True):
        started = jax.eval_shape(start, group.parameters(0).strategy, *arguments)
    leaves = [
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf.shape, leaf.dtype.name)
        for path, leaf in jax.tree.leaves_with_path(started)
    ]
    return hashlib.sha256(json.dumps(leaves).encode()).hexdigest()[:12]


def surface():
    state = "repeats", "generation", "evaluations", "best_fitness", "stopped"
    return {
        "calls": calls(),
        "commands": commands(),
        "names": {
            "result": " ".join(field.name for field in dataclasses.fields(Result)),
            "state": " ".join(n for n in state if n in (*dir(State), *State.__annotations__)),
            "statuses": " ".join(status.NAMES),
            "records": " ".join(sorted(records.RECORDS)),
        },
    }


if __name__ == "__main__":
    layouts = {name: layout(name) for name in [*STRATEGIES, *FORMS]}
    print(json.dumps(surface() | {"layouts": layouts}, indent=1))
