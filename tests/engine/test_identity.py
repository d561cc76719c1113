"""A store knows its own run: it refuses another, and accepts the same one written otherwise."""

import collections
import dataclasses
import json
import math
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_robust as er
from evojax_robust.engine.host import driver
from evojax_robust.engine.storage import manifest
from tests import released_runs

pytestmark = pytest.mark.usefixtures("quick_engine")

RELEASED = Path(__file__).parents[1] / "fixtures/released/0.1.0"
BOX = [(-2, 2)] * 2
DATA = np.random.default_rng(0).normal(size=(50, 2))


class Opened(Exception):
    """The store has accepted a run."""


@pytest.fixture
def open_store(tmp_path, monkeypatch):
    """Opens a checkpoint as `minimize` does, and stops before anything runs."""

    def stop(*_):
        raise Opened

    monkeypatch.setattr(driver, "run", stop)

    def open_(objective, strategy=er.DE(4), **options):  # noqa: B008
        options = {"bounds": BOX, "generations": 3, "checkpoint": tmp_path} | options
        with pytest.raises(Opened):
            er.minimize(objective, strategy=strategy, **options)

    return open_


def fenced(**constraint):
    return {"objective": er.Problem(jnp.sum, **constraint), "strategy": er.Constrained(er.DE(4))}


def descent(**options):
    return {"objective": jnp.sum, "strategy": er.OpenES(4, **options)}


def fitted(data):
    return {"objective": lambda x: 1e20 + jnp.sum(data @ x)}


def noisy(sigma, kind="additive"):
    return {"objective": er.problems.noisy(er.Problem(lambda x: 1e20 + x[0]), sigma, kind)}


def with_start(**leaves):
    return {"objective": lambda p: 1e20 + p["x"][0] * p["n"], "x0": {"x": np.ones(2), **leaves}}


#: By name: a run, another, and what the message says.
OTHERS = {
    "inequality": (
        fenced(inequality=lambda x: x[0] - 1),
        fenced(inequality=lambda x: x[1] - 1),
        "inequality's values",
    ),
    "plain inequality": (
        fenced(inequality=lambda x: math.cos(x[0])),
        fenced(inequality=lambda x: math.sin(x[0])),
        "inequality's values",
    ),
    "one more constraint": (
        fenced(inequality=jnp.sum),
        fenced(inequality=jnp.sum, equality=jnp.sum),
        "the limits of the constraints was",
    ),
    "far from the probes": (
        {"objective": lambda x: jnp.where(x[0] > 1.9999, 5.0, x[1])},
        {"objective": lambda x: jnp.where(x[0] > 1.9998, 5.0, x[1])},
        "objective's constants have changed: one is now 1.9998",
    ),
    "a small term": (
        {"objective": lambda x: 1e9 + x[0]},
        {"objective": lambda x: 1e9 + x[0] + 0.01 * x[1]},
        "objective's values",
    ),
    "one datum": (
        fitted(DATA),
        fitted(DATA + 1e-9 * (np.arange(100).reshape(50, 2) == 17)),
        r"data have changed, in an array of shape \(50, 2\)",
    ),
    "noise": (noisy(0.1), noisy(0.2), "the noise level was 0.1, and is now 0.2"),
    "input noise": (noisy(0.1, "input"), noisy(0.2, "input"), "objective's data"),
    "unsearched leaf": (with_start(n=np.array(2)), with_start(n=np.array(3)), "x0.unsearched"),
    "optimiser": (
        descent(optimizer=optax.adam(0.1)),
        descent(optimizer=optax.adam(0.1, nesterov=True)),
        "optimizer's values",
    ),
    "late in a schedule": (
        descent(learning_rate=optax.piecewise_constant_schedule(0.1, {20_000: 0.5})),
        descent(learning_rate=optax.piecewise_constant_schedule(0.1, {30_000: 0.5})),
        "learning_rate's constants",
    ),
    "evosax": (
        {"objective": jnp.sum, "strategy": er.interop.Evosax("SNES", 4)},
        {"objective": jnp.sum, "strategy": er.interop.Evosax("xNES", 4)},
        "algorithm was 'SNES', and is now 'xNES'",
    ),
}


@pytest.mark.parametrize("case", OTHERS)
@pytest.mark.slow
def test_another_run_is_refused_by_name(open_store, case):
    first, second, message = OTHERS[case]
    open_store(**first)
    with pytest.raises(ValueError, match=message):
        open_store(**second)
    open_store(**first)


def test_the_same_function_written_or_rounded_otherwise_is_accepted(open_store):
    open_store(lambda x: jnp.sum((DATA @ x) ** 2) / 2)
    open_store(lambda x: 0.5 * x @ (DATA.T @ DATA) @ x)
    open_store(lambda x: jnp.sum((np.nextafter(DATA, 9) @ x) ** 2) / 2)


@pytest.mark.parametrize("halted", [False, True], ids=["finished", "in flight"])
@pytest.mark.parametrize("jit", [True, False])
def test_a_change_where_the_search_has_led_is_refused(tmp_path, jit, halted):
    def run(depth, stop=None):
        def objective(x):
            cone = abs(x[0] - 0.3)
            return -cone if depth is None else -cone + depth * (cone < 1e-3)

        options = {"generations": 40, "maximize": True, "jit": jit, "callback": stop}
        return er.minimize(
            objective, bounds=BOX[:1], strategy=er.DE(8), checkpoint=tmp_path, **options
        )

    first = run(None, lambda so_far: halted and so_far.generations == 39)
    assert first.fun > -1e-4
    with pytest.raises(ValueError, match="objective's value at a stored point was -"):
        run(1.0)
    assert run(0.0).generations == 40


def test_a_plain_objective_may_be_mended_at_the_cost_of_one_call_but_not_renamed(tmp_path):
    def run(body, name="objective"):
        calls = collections.deque()
        exec(f"def {name}(x):\n    note(x)\n    return {body}", names := {"note": calls.append})
        options = {"strategy": er.DE(4), "generations": 2, "jit": False, "checkpoint": tmp_path}
        er.minimize(names[name], bounds=BOX, **options)
        return len(calls)

    assert [run("x[0]"), run("x[0]"), run("x[0] if len(x) else 0")] == [8, 0, 1]
    with pytest.raises(ValueError, match="was '.*objective', and is now '.*another'"):
        run("x[0]", name="another")


def test_a_noisy_plain_objective_cannot_be_compared_and_gets_a_warning(tmp_path):
    def run(shift):
        random = np.random.default_rng(shift)
        options = {"strategy": er.DE(4), "generations": 2, "jit": False, "checkpoint": tmp_path}
        er.minimize(lambda x: x[0] + shift + random.normal(), bounds=BOX, **options)

    run(1)
    with pytest.warns(RuntimeWarning, match="objective may have changed"):
        run(2)


def test_a_plain_objective_is_compared_however_its_data_are_held(tmp_path):
    config = type("Config", (), {"__slots__": ["shift"]})()
    options = {"strategy": er.DE(4), "generations": 2, "jit": False, "checkpoint": tmp_path}
    config.shift = 1.0
    er.minimize(lambda x: x[0] + config.shift, bounds=BOX, **options)
    config.shift = 2.0
    with pytest.raises(ValueError, match="value at a stored point"):
        er.minimize(lambda x: x[0] + config.shift, bounds=BOX, **options)


def test_rounding_is_not_taken_for_a_change_in_a_plain_objective(tmp_path):
    def chaotic(x):  # of every bit, which the logarithms of the search do not keep
        return float(hash(x["rates"].tobytes()) % 1000)

    def by_batch(x):  # as a matrix product may round by the number of rows
        return np.abs(x).sum(axis=1) + 1e-16 * len(x)

    space = {"rates": er.Real(1e-5, 1, log=True, shape=(40,))}
    problems = er.Problem(chaotic, space), er.Problem(by_batch, BOX, vectorized=True)
    for number, problem in enumerate(problems):
        options = {"generations": 150, "jit": False, "checkpoint": tmp_path / str(number)}
        first, again = (er.minimize(problem, strategy=er.DE(12), **options) for _ in range(2))
        assert first.fun == again.fun


def test_equal_objectives_in_other_boxes_each_keep_their_own_values(tmp_path):
    def sweep(first, second):
        problems = {"near": er.Problem(first, BOX), "far": er.Problem(second, [(8, 9)] * 2)}
        er.sweep(er.DE(4), problems, generations=2, trials=1, store=tmp_path)

    sweep(jnp.sum, jnp.sum)
    sweep(jnp.sum, lambda x: x[0] + x[1])
    with pytest.raises(ValueError, match="on 'far', the objective's values"):
        sweep(jnp.sum, lambda x: x[0] - x[1])


@pytest.mark.parametrize("family", ["default", "noise"])
def test_a_store_without_fingerprints_refuses_a_small_change(tmp_path, monkeypatch, family):
    folder = shutil.copytree(RELEASED / family, tmp_path / "run")
    stored = json.loads((folder / "store.json").read_text())
    (folder / "store.json").write_text(json.dumps(stored | {"versions": [manifest.versions()]}))
    valley, (_, *rest) = released_runs.BOXED, released_runs.CHECKPOINTS[family]
    changed = {
        "default": dataclasses.replace(valley, fn=lambda x: valley(x) + 1e-10),
        "noise": er.problems.noisy(valley, 0.300001),
    }
    monkeypatch.setitem(released_runs.CHECKPOINTS, family, (changed[family], *rest))
    with pytest.raises(ValueError, match="objective's value"):
        released_runs.minimize(family, checkpoint=folder)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_stored_fingerprints_are_known_again_by_their_values(tmp_path, open_store):
    """The fixture is the manifest of `fingerprinted`, as if other libraries had compiled it."""
    stored = json.loads((RELEASED.parents[1] / "fingerprints_v1.json").read_text())
    for fingerprint in stored["functions"]["fingerprints"]:
        fingerprint["program"] = "another"
    (tmp_path / "store.json").write_text(json.dumps(stored))
    open_store(**fingerprinted(0.1))
    with pytest.raises(ValueError, match="learning_rate's values"):
        open_store(**fingerprinted(0.101))


def fingerprinted(rate):
    def objective(x, key):
        return released_runs.valley(x) + jax.random.normal(key)

    problem = er.Problem(objective, stochastic=True, inequality=lambda x: math.hypot(*x) - 3)
    strategy = er.Constrained(er.OpenES(4, learning_rate=lambda count: rate / (1 + count)))
    options = {"bounds": [(-2, 3), (0, None), (None, None)], "x0": [0.5, 1.0, 20.0]}
    return {"objective": problem, "strategy": strategy, "generations": 100, **options}
