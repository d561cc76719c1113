"""The parts of the protocol that serve strategies with varying observations and feasibility."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.protocol import First, Proposal, Traits

pytestmark = pytest.mark.usefixtures("quick_engine")


class Uneven(er.Strategy):
    """Always asks for 0, 1 and 2: never, once, and as often as there have been generations."""

    def start(self, context):
        return First(jnp.arange(3.0)[:, None], None)

    def traits(self):
        return Traits(repeats=True)

    def propose(self, own, context):
        return Proposal(context.points, jnp.array([0, 1, 1 + context.generation])), own

    def update(self, own, context):
        return own


@pytest.mark.parametrize("jit", [True, False])
def test_only_real_observations_count(jit):
    result = er.minimize(lambda x: x[0], [0.0], strategy=Uneven(), evaluations=19, jit=jit)
    assert result.history["evaluations"].tolist() == [2, 5, 9, 14]
    assert (result.fun, result.status) == (1, "evaluations")


def test_repeats_are_independent_and_averaged():
    problem = er.Problem(lambda x, key: x[0] + jax.random.normal(key), x0=[0.0], stochastic=True)
    result = er.minimize(problem, strategy=Uneven(), generations=9, trials=400, record="fitness")
    fitness = result.history["fitness"][:, -1]
    assert np.isnan(fitness[:, 0]).all()
    np.testing.assert_allclose(fitness[:, 1:].mean(axis=0), [1, 2], atol=0.2)
    np.testing.assert_allclose(fitness[:, 1:].std(axis=0), [1, 1 / 3], rtol=0.15)


def test_infeasible_rows_rank_after_feasible_ones():
    strategy = Uneven()
    _, state = strategy.ask(strategy.init(jax.random.key(0), [0.0]))
    state = strategy.tell(state, jnp.array([0, 1, 2]), feasible=jnp.array([True, False, True]))
    assert (strategy.recommend(state)[0], state.best_fitness, state.evaluations) == (2, 2, 2)


def test_a_record_that_the_strategy_lacks():
    with pytest.raises(ValueError, match=r"No strategy in this run has \['step_size'\]"):
        er.minimize(lambda x: x[0], [0.0], strategy=Uneven(), record=["step_size"])
    data = er.sweep(
        [Uneven(), er.OnePlusOne()], lambda x: x[0], x0=[0.0], generations=2, record=["step_size"]
    )
    assert data["step_size"].isnull().all(["problem", "trial", "generation"]).values.tolist() == [
        True,
        False,
    ]


def test_a_plain_ask_tell_loop_compiles_only_at_first(compilations):
    strategy = er.CES(3, 12)
    state = strategy.init(jax.random.key(0), np.ones(2))
    for generation in range(30):
        if generation == 1:
            compilations.clear()
        population, state = strategy.ask(state)
        state = strategy.tell(state, [x @ x for x in np.asarray(population)])
    assert not compilations
    assert state.best_fitness < 1e-2


def test_a_state_used_wrongly_is_refused():
    strategy = Uneven()
    with jax.enable_x64(True):
        state = strategy.init(jax.random.key(0), [0.0])
        with pytest.raises(ValueError, match="the state that ask returned"):
            strategy.tell(state, np.zeros(3))
    with pytest.raises(ValueError, match="enable_x64"):
        strategy.ask(state)


def test_a_target_is_not_reached_by_rounding_it_to_float32():
    value = np.float32(0.1)  # a little above 0.1
    options = {"strategy": Uneven(), "generations": 2, "dtype": "float32"}
    for target, status in (0.1, "generations"), (float(value), "target"):
        result = er.minimize(lambda x: 0 * x[0] + value, [0.0], target=target, **options)
        assert result.status == status


def test_a_second_ask_is_refused_until_the_first_is_told():
    strategy = er.DE(6)
    first, state = strategy.ask(strategy.init(jax.random.key(0), bounds=[(0, 1)]))
    with pytest.raises(ValueError, match="Call tell first"):
        strategy.ask(state)
    second, state = strategy.ask(strategy.tell(state, np.full(6, np.nan)))
    assert np.any(first != second)
