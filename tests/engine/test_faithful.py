"""What is optimised is what the user's function returns."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_robust as er
from evojax_robust.core.tracing import plain_call
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings

pytestmark = pytest.mark.usefixtures("quick_engine")

BOX = [(-2, 2)] * 2
PLAIN = {"bounds": BOX, "strategy": er.DE(8), "generations": 25, "jit": False}


def wholly_swallowed(x):
    try:
        return math.hypot(*x)
    except TypeError:
        return 1e9


def partly_swallowed(x):
    try:
        fine = 1e-6 * math.cos(x[0])
    except TypeError:
        fine = 0.0
    return jnp.sum(x**2) + fine


def swallowed_in_a_corner(x):
    try:
        fine = 5.0 if x[0] > 1 else 0.0
    except TypeError:
        fine = 0.0
    return jnp.sum(x**2) + fine


@pytest.mark.parametrize("objective", [wholly_swallowed, partly_swallowed, swallowed_in_a_corner])
def test_a_swallowed_tracing_error_is_refused(objective, compilations):
    for problem in er.Problem(objective, BOX), er.problems.noisy(er.Problem(objective, BOX), 0.1):
        with pytest.raises(TypeError, match="in a plain call.*jit=False"):
            er.minimize(problem)
    assert "jit(advance)" not in compilations


def test_a_policy_that_swallows_the_error_is_refused():
    class Still:
        def reset(self, key, params):
            return jnp.ones(2), 0

        def step(self, key, state, action, params):
            return jnp.ones(2), state, action, False, {}

    problem = er.problems.rollout(lambda x, seen: partly_swallowed(x * seen), Still(), steps=2)
    with pytest.raises(TypeError, match="policy returns .* in a plain call"):
        er.minimize(problem, bounds=BOX)


def test_an_index_that_jax_clips_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="IndexError.*JAX clips"):
        er.minimize(lambda x: x[0] + x[2], **PLAIN | {"jit": True, "generations": 1})


def chaotic(x):
    state = 0.3 + x[0] / 10
    for _ in range(90):
        state = 3.99 * state * (1 - state)
    return state


def long_sum(x):
    """Cancellation takes half of its digits, and NumPy sums in another order than JAX."""
    offset = 0.1 / float(np.finfo(x.dtype).eps) ** 0.5
    return (offset + np.linspace(0, 1, 1000, dtype=x.dtype) * x[0]).sum() - 1000 * offset


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "problem",
    [
        er.Problem(chaotic, BOX),
        er.Problem(lambda x: (1e4 + x[0]) ** 2 - 1e8 - 2e4 * x[0], BOX),
        er.Problem(long_sum, BOX),
        er.Problem(lambda x: x.at[0].set(1).sum(), BOX),
        er.Problem(lambda x: jnp.log(x).sum(), BOX),
        er.Problem(lambda x: jnp.sin(x.astype(jnp.bfloat16) / 3).sum(), BOX),
        er.Problem(lambda x, key: x[0] + jax.random.normal(key), BOX, stochastic=True),
        er.Problem(lambda p: p["a"] / 3 + p["b"].sum(), x0={"a": 1.0, "b": np.ones(2)}),
    ],
    ids=["chaos", "fused", "long sum", "at", "nan", "bfloat16", "noise", "tree"],
)
def test_rounding_raises_no_false_alarm(problem, dtype):
    task = TracedProblem.checked(problem, Settings.checked(generations=1, dtype=dtype))
    assert task.objective.traced is not None


@pytest.mark.parametrize("jit", [True, False])
def test_a_constraint_that_swallows_the_error_is_called_as_plain_python(jit):
    def outside_disc(x):
        try:
            return math.hypot(*x) - 1
        except TypeError:
            return -1.0

    problem = er.Problem(lambda x: x[0], inequality=outside_disc)
    options = {"strategy": er.Constrained(er.DE(8)), "bounds": BOX[:1], "jit": jit}
    assert -1 <= er.minimize(problem, **PLAIN | options).fun < -0.99


def test_without_jit_no_function_of_a_solution_or_schedule_is_traced():
    seen = []

    def watched(function):
        return lambda argument: seen.append(argument) or function(argument)

    problem = er.Problem(
        watched(np.sum), inequality=watched(jnp.sum), true_value=watched(lambda x: 2 * x[0])
    )
    schedule = watched(optax.linear_schedule(0.1, 0.01, 5))
    strategy = er.Constrained(er.OpenES(4, learning_rate=schedule))
    options = {"strategy": strategy, "generations": 3, "record": ["true_value", "centre"]}
    history = er.minimize(problem, **PLAIN | options).history
    assert all(isinstance(argument, np.ndarray | np.generic) for argument in seen)
    np.testing.assert_allclose(history["true_value"], 2 * history["centre"][:, 0])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_counts_as_nan(vectorized):
    problem = er.Problem(lambda x: 1 + np.ma.sqrt(x[..., 0]), vectorized=vectorized)
    history = er.minimize(problem, record=["population", "fitness"], **PLAIN).history
    first = history["population"][..., 0]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(history["fitness"], 1 + np.sqrt(first))
    assert (first < 0).any()


def test_a_masked_constraint_is_not_met():
    problem = er.Problem(lambda x: x[0], inequality=lambda x: np.ma.sqrt(x[:1]) - 9)
    assert 0 <= er.minimize(problem, **PLAIN | {"strategy": er.Constrained(er.DE(8))}).fun < 0.1


def test_a_masked_fitness_ranks_last_when_told_or_given_with_the_start():
    strategy, fitness = er.DE(4), np.ma.array([0.0, 3, 2, 4], mask=[True, False, False, False])
    population, state = strategy.ask(strategy.init(jax.random.key(0), bounds=BOX))
    np.testing.assert_array_equal(strategy.recommend(strategy.tell(state, fitness)), population[2])
    state = strategy.init(jax.random.key(0), er.Population(population, fitness), bounds=BOX)
    np.testing.assert_array_equal(strategy.recommend(state), population[2])
    problem = er.Problem(jnp.sum, BOX, er.Population(population, -fitness))
    given = TracedProblem.checked(problem, Settings.checked(generations=1, maximize=True)).given
    np.testing.assert_array_equal(given.cost, [2, 3, 4, np.inf])


def test_the_plain_calls_are_at_the_start_and_at_most_23_more_points_within_the_bounds(monkeypatch):
    def points(seconds, x0):
        def objective(x):
            seen.extend([x.tolist()] if isinstance(x, np.ndarray) else [])
            return x @ x

        seen = []
        monkeypatch.setattr(plain_call, "_SECONDS", seconds)
        TracedProblem.checked(er.Problem(objective, BOX, x0), Settings.checked())
        return seen

    seen = points(np.inf, [2.0, 0.25])
    assert (seen[0], len(seen)) == ([2, 0.25], 24)
    assert np.abs(seen).max() <= 2
    assert points(-1, [2.0, 0.5]) == [[2, 0.5]]  # with no time left


def test_a_schedule_that_jax_cannot_trace_is_called_as_plain_python():
    strategy = er.OpenES(4, learning_rate=lambda count: 0.25 / math.factorial(int(count) + 1))
    options = {"strategy": strategy, "generations": 1, "record": "centre"}
    centre = er.minimize(jnp.sum, [0.0], **options).history["centre"]
    np.testing.assert_allclose(centre, -0.25, rtol=1e-5)  # Adam's first step is its rate


def test_a_truth_that_jax_cannot_trace_is_an_error_only_if_it_is_recorded():
    problem = er.Problem(jnp.sum, BOX, true_value=lambda x: math.hypot(*x))
    assert not TracedProblem.checked(problem, Settings.checked()).objective.truths
    with pytest.raises(TypeError, match="JAX cannot trace true_value"):
        er.minimize(problem, record="true_value")


@pytest.mark.parametrize("jit", [True, False])
def test_an_optimiser_that_jax_cannot_trace_is_an_error_even_without_jit(jit):
    optimizer = optax.stateless(lambda gradient, _: -np.asarray(gradient))
    with pytest.raises(TypeError, match="JAX cannot trace .*optimizer"):
        er.minimize(jnp.sum, [0.0], strategy=er.OpenES(4, optimizer=optimizer), jit=jit)
