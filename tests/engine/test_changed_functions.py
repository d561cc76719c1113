"""A user's function is known by what it computes now, not by which object it is."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_robust as er
from evojax_robust.core.tracing.traced import Traced

pytestmark = pytest.mark.usefixtures("quick_engine")

SMALL = {"x0": [0.0, 0.0], "strategy": er.OnePlusOne(), "generations": 3}


def tilt(x):
    return x[0] + 2 * x[1]


def descent(strategy):
    """How far three generations move the centre."""
    options = SMALL | {"strategy": strategy, "record": "centre"}
    return er.minimize(tilt, **options).history["centre"][-1]


def test_an_objective_reads_a_ref_and_an_array_as_they_are_now():
    ref, array = jax.new_ref(jnp.float32(1)), np.array([10.0, 0.0])

    def objective(x):
        return 0 * x[0] + ref[...] + jnp.sum(array)

    assert er.minimize(objective, **SMALL).fun == 11
    ref[...], array[1] = 2.0, 100
    assert er.minimize(objective, **SMALL).fun == 112


def test_a_traced_function_keeps_the_data_that_it_was_traced_with():
    """Or compiled code that is shared with an equal function would follow a later change."""
    data, example = np.ones(2, np.float32), (np.ones(2, np.float32),)
    traced = Traced(lambda x: jnp.dot(data, x), [example])
    data[0] = 5
    assert traced.at(example) == [2]


def test_an_objective_that_writes_to_a_ref_is_refused():
    ref = jax.new_ref(0.0)

    def counting(x):
        ref[...] += 1
        return x[0]

    with pytest.raises(TypeError, match="objective writes to a jax.Ref"):
        er.minimize(counting, **SMALL)


@pytest.mark.parametrize("jit", [True, False])
def test_a_constraint_reads_its_limit_as_it_is_now(jit):
    limits = types.SimpleNamespace(least=None)
    strategy = er.Constrained(er.DE(8), inequality=lambda x: limits.least - x[0])
    for limits.least in 0.25, 0.75:
        found = er.minimize(jnp.sum, bounds=[(0, 1)], strategy=strategy, generations=40, jit=jit)
        assert found.x[0] == pytest.approx(limits.least, abs=0.02)


def test_an_optimiser_reads_its_rate_as_it_is_now_and_else_compiles_nothing(compilations):
    rates = [0.01]
    strategy = er.OpenES(4, optimizer=optax.sgd(lambda _: rates[0]))
    slow = descent(strategy)
    compilations.clear()
    equal = er.OpenES(4, optimizer=optax.sgd(lambda _: 0.01))
    np.testing.assert_array_equal(descent(equal), slow)
    assert not compilations
    rates[0] = 0.03
    np.testing.assert_allclose(descent(strategy), 3 * slow, rtol=1e-9)


@pytest.mark.slow
def test_a_function_in_the_options_of_evosax_is_read_as_it_is_now():
    rates = [0.01]
    options = {"optimizer": optax.sgd(lambda _: rates[0])}
    strategy = er.interop.Evosax("Open_ES", 4, options=options)
    slow = descent(strategy)
    rates[0] = 0.03
    np.testing.assert_allclose(descent(strategy), 3 * slow, rtol=1e-5)


def test_ask_and_tell_read_a_schedule_as_it_is_now():
    def decay(count):
        return factor**count

    def deviation(state):
        population, state = strategy.ask(state)
        state = strategy.tell(state, population[:, 0])
        population, state = strategy.ask(state)
        return population.std(), strategy.tell(state, population[:, 0])

    strategy, factor = er.OpenES(64, learning_rate=1e-9, step_decay=decay, init_step=1.0), 1.0
    found, state = deviation(strategy.init(jax.random.key(0), jnp.zeros(8)))
    assert found == pytest.approx(1, rel=0.2)
    factor = 0.01  # within a run
    assert deviation(state)[0] == pytest.approx(0.01, rel=0.2)


def test_tell_sees_a_change_in_a_constraint_however_its_data_are_held():
    config = type("Config", (), {"__slots__": ["excess"]})()
    strategy = er.Constrained(er.OnePlusOne(), lambda x: config.excess + 0 * x[0])
    config.excess = -1.0
    state = strategy.init(jax.random.key(0), jnp.zeros(1))
    for config.excess in 1.0, -1.0:
        told = strategy.tell(strategy.ask(state)[1], np.zeros(1))
        assert np.isfinite(told.best_fitness) == (config.excess < 0)


def test_a_callback_does_not_hide_numpys_noise():
    def objective(x):
        jax.debug.callback(lambda _: None, x)
        return tilt(x) + np.random.default_rng().normal()

    with pytest.raises(ValueError, match="changes from call to call"):
        er.minimize(objective, **SMALL)


def test_programs_that_call_other_python_are_not_equal():
    def calling(function):
        return Traced(lambda x: jax.pure_callback(function, x, x), [(np.ones(2, np.float32),)])

    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


def test_programs_that_differ_only_in_a_setting_or_their_wiring_are_not_equal():
    example = [(np.ones((2, 2), np.float32),) * 2]
    functions = (
        (lambda a, b: (a - b).sum(0)),
        (lambda a, b: (a - b).sum(1)),
        lambda a, b: (b - a).sum(0),
    )
    assert len({Traced(function, example) for function in functions * 2}) == 3


def test_a_constraints_parameters_are_checked():
    options = SMALL | {"objective": lambda x, shift: tilt(x) + shift, "args": (4.0,)}
    with pytest.warns(RuntimeWarning, match="default value of a function's parameter 'most'"):
        er.minimize(
            **options | {"strategy": er.Constrained(er.OnePlusOne(), lambda x, most=1: x[0] - most)}
        )
    with pytest.raises(TypeError, match="inequality must take one solution"):
        er.minimize(
            tilt, **SMALL | {"strategy": er.Constrained(er.OnePlusOne(), lambda x, key: x[0])}
        )


def test_a_constraint_may_close_over_a_traced_value():
    def run(least):
        strategy = er.Constrained(er.DE(8), inequality=lambda x: least - x[0])

        def generation(state, _):
            population, state = strategy.ask(state)
            return strategy.tell(state, population[:, 0]), None

        state = strategy.init(jax.random.key(0), bounds=[(0, 1)])
        return strategy.recommend(jax.lax.scan(generation, state, length=40)[0])[0]

    limits = jnp.array([0.25, 0.75])
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(limits), limits, atol=0.02)


def test_a_grid_traces_a_constraint_as_often_as_one_run():
    def count(rates):
        traces = []

        def fence(x):
            traces.append(isinstance(x, jax.core.Tracer))
            return x[0]

        problem = er.Problem(jnp.sum, [(-1, 1)], inequality=fence)
        grid = {"scale_factor": rates}
        er.sweep(er.Constrained(er.DE(4)), problem, grid=grid, trials=1, generations=1)
        return sum(traces)

    assert count([0.1, 0.2, 0.3]) == count([0.1]) > 0
