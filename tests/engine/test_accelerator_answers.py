"""What a GPU or a TPU answers when the engine asks it about memory, cost and precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.basics import memory
from evojax_robust.core.numerics.kernels import materialize
from evojax_robust.core.tracing import programs, runnable
from evojax_robust.core.tracing.recent import Recent
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host.tile import Tile
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings

pytestmark = pytest.mark.usefixtures("quick_engine")

DATA = np.ones((300, 40), np.float32)


@pytest.fixture
def device_of(monkeypatch):
    def set_up(limit, in_use=0):
        stats = {"bytes_limit": limit, "bytes_in_use": in_use}
        monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
        monkeypatch.setattr(type(jax.devices()[0]), "memory_stats", lambda _: stats)

    return set_up


def test_memory_that_is_in_use_is_not_free(device_of):
    device_of(8e9, 7e9)
    assert (memory.on_device().free, memory.on_device(whole=True).free) == (1e9, 8e9)


@pytest.mark.slow
def test_trials_whose_objective_needs_much_memory_run_in_turns(device_of, monkeypatch, tmp_path):
    def hungry(x):  # 4 MB for each trial
        stored = materialize(jnp.full(125_000, x[0]))
        return jnp.sum((x - 1) ** 2) + stored[jnp.argmax(x)]

    def run(**options):
        options |= {"bounds": [(-5, 5)] * 2, "trials": 40, "generations": 2, "dtype": "float32"}
        return er.minimize(hungry, strategy=er.DE(8), **options)

    widths, advance = set(), Tile.advance
    monkeypatch.setattr(Tile, "advance", lambda t, *a: widths.add(t.width) or advance(t, *a))
    device_of(8e9)
    at_once = run()
    run(checkpoint=tmp_path, callback=lambda _: True)
    assert widths == {40}
    device_of(1.2e8)
    for options in {}, {"checkpoint": tmp_path}:
        widths.clear()
        np.testing.assert_allclose(run(**options).x, at_once.x, rtol=1e-6)
        assert 1 < max(widths) <= 15


@pytest.mark.parametrize(
    "function",
    [
        lambda w: jnp.mean(jnp.tanh(DATA @ jnp.outer(w, w))),
        lambda w: jax.jit(lambda a: jnp.sum((a * w - 1) ** 2))(DATA),
        lambda w: jax.lax.conv(DATA.reshape(5, 4, 20, 30), w.reshape(2, 4, 5, 1), (1, 1), "VALID"),
    ],
)
def test_an_objectives_cost_is_counted_where_xla_gives_no_estimate(function, monkeypatch):
    traced = Traced(function, [(np.ones(40, np.float32),)])
    by_xla = traced.flops
    monkeypatch.setattr(jax.stages.Lowered, "cost_analysis", lambda _: None)
    monkeypatch.setattr(runnable, "_COSTS", Recent(1))
    assert traced.flops == pytest.approx(by_xla, rel=0.4)


def checked(objective, x0, **settings):
    return TracedProblem.checked(er.Problem(objective, x0=x0), Settings.checked(**settings))


def test_a_tpu_searches_in_float32_unless_told_otherwise(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert checked(jnp.sum, np.zeros(2)).space.layout.dtype == np.float32
    assert checked(jnp.sum, np.zeros(2), dtype="float64").space.layout.dtype == np.float64


def test_the_precision_that_the_user_sets_reaches_the_objectives_products():
    def precision():
        jaxpr = checked(lambda x: jnp.sum(DATA @ x), DATA[0]).objective.traced._general.jaxpr
        equations = (e for inner, _ in programs.nested(jaxpr, ()) for e in inner.eqns)
        return next(e.params["precision"] for e in equations if e.primitive.name == "dot_general")

    assert precision() is None
    with jax.default_matmul_precision("highest"):
        assert precision() == (jax.lax.Precision.HIGHEST,) * 2


def test_code_for_32_bits_gets_an_error_that_names_the_fix():
    def objective(x):
        return jax.lax.cond(x[0] > 0, lambda: jnp.float32(1), lambda: jnp.zeros(()))

    with pytest.raises(TypeError, match="pass dtype='float32'"):
        checked(objective, np.zeros(2))
    assert not checked(objective, np.zeros(2), dtype="float32").x64
