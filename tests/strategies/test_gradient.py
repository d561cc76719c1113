"""OpenES and PGPE, and the streaming of large populations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import evojax_robust as er
from evojax_robust.strategies.gaussian import streamed

pytestmark = pytest.mark.usefixtures("quick_engine")

KEY = jax.random.key(0)


def generations(strategy, start, objective, count=10):
    state = strategy.init(KEY, start)
    for _ in range(count):
        x, state = strategy.ask(state)
        fitness = objective(np.asarray(x))
        state = strategy.tell(state, fitness)
        yield np.asarray(x), fitness, state.search.learner.normal


def stairs(x):
    return np.floor(np.sum((x - 1) ** 2, axis=1) * 2)


@pytest.mark.parametrize("dim", [4, streamed._STREAMED_FROM], ids=["stored", "streamed"])
def test_pgpe_follows_its_equations_with_tied_ranks(x64, dim):
    schedule = optax.linear_schedule(1 / 8, 1 / 16, 8)  # exact in float32
    strategy = er.PGPE(16, optimizer=optax.sgd(schedule), init_step=0.3, step_decay=0.99)
    m, sigma, centres = np.zeros(dim), np.full(dim, 0.3), []
    for g, (x, fitness, normal) in enumerate(generations(strategy, m, stairs)):
        z, u = (x - m) / sigma, (scipy.stats.rankdata(fitness) - 1) / 15 - 0.5
        centres.append(np.sum(np.abs(z).max(axis=1) < 1e-9))
        np.testing.assert_allclose(z[1:8], -z[9:], atol=1e-9)
        m = m - (16 - min(g, 8)) / 128 * (u @ z) / (16 * sigma)
        sigma = 0.99 * sigma * (1 - np.clip(0.1 * u @ (z * z - 1) / 16, -0.2, 0.2))
        np.testing.assert_allclose(normal.mean, m, atol=1e-7)
        np.testing.assert_allclose(normal.scale, sigma, rtol=1e-7)
    assert centres == [1, 0, 0, 0, 0, 0, 0, 2, 0, 0]


def test_streamed_snes_follows_its_equations(x64):
    dim = streamed._STREAMED_FROM
    raw = np.maximum(0, np.log(4) - np.log(np.arange(1, 7)))
    m, sigma, w = np.zeros(dim), np.full(dim, 0.1), raw / raw.sum() - 1 / 6
    for x, fitness, normal in generations(er.SNES(6), m, lambda x: np.sum(x, axis=1), 3):
        z = ((x - m) / sigma)[np.argsort(fitness)]
        m = m + sigma * (w @ z)
        sigma = sigma * np.exp((3 + np.log(dim)) / (10 * np.sqrt(dim)) * (w @ (z * z - 1)))
        np.testing.assert_allclose(normal.mean, m, atol=1e-12)
        np.testing.assert_allclose(normal.scale, sigma)
    np.testing.assert_allclose(np.cov(z), np.eye(6), atol=0.06)


def test_schedules_drive_adam_and_the_deviation(x64):
    strategy = er.OpenES(
        learning_rate=optax.constant_schedule(0.03),
        step_decay=optax.linear_schedule(2.0, 0.5, 3),
        init_step=0.1,
    )
    normals = [normal for *_, normal in generations(strategy, np.zeros(2), stairs, 4)]
    np.testing.assert_allclose(normals[0].mean, 0.03, rtol=1e-5)  # Adam's first step
    np.testing.assert_allclose([n.scale[0] for n in normals], [0.15, 0.1, 0.05, 0.05], rtol=1e-6)


def test_a_plateau_has_no_gradient():
    *_, (_, _, normal) = generations(er.OpenES(), np.ones(3), lambda x: np.zeros(len(x)))
    np.testing.assert_array_equal(normal.mean, 1)


def test_an_optimiser_sees_the_solutions_pytree():
    labels = {"free": "adam", "frozen": "none", "count": None}
    optimizer = optax.multi_transform(
        {"adam": optax.adamw(optax.cosine_decay_schedule(0.1, 400)), "none": optax.set_to_zero()},
        labels,
    )
    x0 = {
        "free": np.zeros(2, jnp.bfloat16),
        "frozen": np.zeros(2, np.float32),
        "count": np.int32(3),
    }

    def loss(x):
        return jnp.sum((x["free"] - 1.0) ** 2 + (x["frozen"] - 1) ** 2)

    strategy = er.OpenES(optimizer=optimizer)
    result = er.minimize(loss, x0, strategy=strategy, generations=400, record="centre")
    np.testing.assert_allclose(result.history["centre"][-1], [1, 1, 0, 0], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.constant_schedule(1.0)}, "pass a schedule as learning_rate"),
        ({"optimizer": optax.sgd(1.0), "learning_rate": 0.1}, "leave learning_rate out"),
        ({"learning_rate": -1}, "learning_rate must be"),
        ({"population": 63}, "must be even"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        er.OpenES(**options)
