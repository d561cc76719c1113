"""A run leaves the user's code as it was, and calls it only with what it can take."""

import math
from multiprocessing.pool import ThreadPool

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

SMALL = {"strategy": er.DE(8), "generations": 4}
BOX = [(-2, 2)] * 2


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("called_before", [False, True])
def test_a_loss_over_numpy_data_works_in_both_precisions(called_before, jit):
    data = np.array([[1 + 1e-12, 0.0], [0.0, 1 / 3]])  # float32 would round these

    def loss(w):
        return jnp.sum(jnp.dot(data, w))

    own = jax.jit(loss)
    if called_before:
        assert own(jnp.ones(2)) == pytest.approx(4 / 3)
    for _ in range(2):
        found = er.minimize(loss, bounds=BOX, jit=jit, **SMALL)
        assert found.fun == pytest.approx(np.sum(data @ found.x), rel=1e-14)
        data[0, 1] += 1
    for function in loss, jax.jit(lambda w: loss(w)), jax.grad(loss):
        assert function(jnp.ones(2)).dtype == np.float32
    assert own(jnp.ones(2)).dtype == np.float32


@pytest.mark.parametrize(("jit", "kept"), [(True, "jit"), (False, "jit"), (True, "scan")])
def test_so_does_a_loss_whose_trace_jax_keeps(jit, kept, monkeypatch):
    data = np.array([[1 + 1e-12, 0.0], [0.0, 1 / 3]])

    def body(w, _):
        return w, jnp.sum(jnp.dot(data, w))

    def loss(w):
        return jax.lax.scan(body, w, length=1)[1][0]

    loss = jax.jit(lambda w: body(w, None)[1]) if kept == "jit" else loss
    monkeypatch.delattr(jax, "clear_caches")  # only its own cache need be cleared
    for _ in range(2):
        assert loss(jnp.ones(2)).dtype == jnp.dot(data, jnp.ones(2)).dtype == np.float32
        found = er.minimize(loss, bounds=BOX, jit=jit, **SMALL)
        assert found.fun == pytest.approx(np.sum(data @ found.x), rel=1e-14)


def test_a_constraint_over_numpy_data_works_afterwards():
    matrix = np.eye(2)

    def fence(x):
        return jnp.dot(matrix, x) - 1

    problem = er.Problem(jnp.sum, BOX, inequality=fence)
    er.minimize(problem, **SMALL | {"strategy": er.Constrained(er.DE(8))})
    np.testing.assert_array_equal(jax.jit(fence)(jnp.ones(2)), 0)


def test_the_comparison_with_a_plain_call_leaves_the_data_alone():
    target = np.ones(2)

    def loss(x):
        residual = target
        residual -= x  # in place only if x is a NumPy array
        return (residual**2).sum()

    found = er.minimize(loss, bounds=BOX, **SMALL)
    np.testing.assert_array_equal(target, 1)
    assert target.flags.writeable
    assert found.fun == pytest.approx(((1 - found.x) ** 2).sum())


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_a_constraint_is_called_only_within_the_bounds(jit, tmp_path):
    seen = []

    def fence(x):
        seen.append(math.log(x[0] - 2))
        return x[0] - 3.5

    problem = er.Problem(jnp.sum, [(3, 4)], inequality=fence)
    options = {
        "strategy": er.Constrained(er.Restart(er.CMAES(4), doublings=1), method="lagrangian"),
        "jit": jit,
        "checkpoint": tmp_path,
    }
    er.minimize(problem, **SMALL | options)
    assert 0 <= min(seen) <= max(seen) <= math.log(2)


@pytest.mark.parametrize(
    "start",
    [
        {"x0": {"c": 1.0, "v": np.ones(1)}},
        {"bounds": er.Box({"c": 0.0, "v": np.zeros(1)}, {"c": 2.0, "v": np.ones(1)})},
    ],
    ids=["x0", "bounds"],
)
def test_a_number_comes_back_as_a_number(start):
    seen = []
    found = er.minimize(lambda p: seen.append(p) or p["c"], jit=False, **SMALL | start)
    for solution in *seen, found.x:
        assert type(solution["c"]) is np.float64
        assert solution["v"].shape == (1,)


def test_a_callback_cannot_change_the_result():
    def spoil(result):
        for array in result.x, result.population.x, *result.history.values():
            array[...] = 0

    expected = er.minimize(jnp.sum, bounds=BOX, **SMALL)
    found = er.minimize(jnp.sum, bounds=BOX, callback=spoil, **SMALL)
    for part in (lambda r: r.x, lambda r: r.population.x, lambda r: r.history):
        np.testing.assert_equal(part(found), part(expected))


def test_a_multiprocessing_pool_serves_as_the_executor():
    options = SMALL | {"bounds": BOX, "jit": False}
    with ThreadPool(2) as pool:
        found = er.minimize(np.sum, executor=pool, **options)
    np.testing.assert_array_equal(found.x, er.minimize(np.sum, **options).x)


def test_an_iterator_that_runs_out_is_named():
    batches = iter(range(10))
    with pytest.raises(RuntimeError, match="StopIteration: an iterator"):
        er.minimize(lambda _: next(batches), bounds=BOX, jit=False, **SMALL)
