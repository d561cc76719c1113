"""The strategies for chance constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

CONE = er.problems.cone_sphere()


def gamble(x, key):
    """Feasible with probability x[0], and cheaper the less likely that is."""
    feasible = jax.random.uniform(key) < x[0]
    return jnp.where(feasible, x[0] + (x[1] - 0.5) ** 2, jnp.nan), feasible


@pytest.mark.parametrize(
    ("strategy", "evaluations"),
    [
        (er.DXNESCC(), 50_000),
        (er.HDCGA(90, 30, history=512), 30_000),
        (er.Resample(er.RealGA(), 400, min_feasibility=0.7), 300_000),
    ],
    ids=["DXNESCC", "HDCGA", "LR"],
)
@pytest.mark.slow
def test_the_answer_lies_where_the_required_feasibility_is_just_met(strategy, evaluations):
    problem = er.Problem(gamble, [(0, 1)] * 2, stochastic=True)
    options = {"grid": {"min_feasibility": [0.3, 0.9]}, "evaluations": evaluations, "thin": 100}
    data = er.sweep(strategy, problem, trials=3, **options).squeeze()
    probability, other = (data["x"].isel(coordinate=i) for i in (0, 1))
    assert np.abs(probability.median("trial") - data["min_feasibility"]).max() < 0.04
    assert np.abs(other.median("trial") - 0.5).max() < 0.15
    np.testing.assert_allclose(data["fun"], probability + (other - 0.5) ** 2)
    np.testing.assert_allclose(data["feasibility"], probability, atol=0.06)
    assert (data["feasibility_low"] < data["feasibility"]).all()
    assert (data["feasibility"] < data["feasibility_high"]).all()


@pytest.mark.parametrize("strategy", [er.HDCGA(), er.DXNESCC()], ids=["HDCGA", "DXNESCC"])
@pytest.mark.slow
@pytest.mark.usefixtures("usual_engine")
def test_the_tip_of_the_cone_is_found(strategy):
    options = {"evaluations": 200_000, "trials": 4, "record": ["true_feasibility"]}
    result = er.minimize(CONE, strategy=strategy, **options)
    assert np.abs(result.x - CONE.optimum).max() < 0.4
    true = result.history["true_feasibility"][:, -1]
    np.testing.assert_allclose(true, 0.7, atol=0.03)
    np.testing.assert_allclose(result.feasibility, true, atol=0.06)


def test_a_level_out_of_reach_is_the_status_of_a_plain_python_run_too():
    problem = er.Problem(gamble, [(0, 0.3), (0, 1)], stochastic=True)
    strategy = er.Resample(er.OnePlusOne(), 5, min_feasibility=0.9)
    result = er.minimize(problem, strategy=strategy, evaluations=600, jit=False)
    assert result.status == "infeasible"
    assert result.feasibility_interval[0] <= result.feasibility < result.feasibility_interval[1]


def test_the_level_is_not_guessed():
    with pytest.raises(ValueError, match="min_feasibility"):
        er.minimize(CONE)


@pytest.mark.parametrize(
    ("options", "feasible", "winner"),
    [
        ({}, [0.4, 0.7, 1, 0], 2),
        ({"min_feasibility": 0.7}, [0.4, 0.7, 1, 0], 1),
        ({"min_feasibility": 0.7}, [0.4, 0.5, 0.6, 0], 2),
        ({"min_feasibility": 0.7}, [np.nan, 0.7, 1, 0], 1),
        ({"min_feasibility": 0.7, "penalty": 2.0}, [0.4, 0.7, 1, 0], 0),
        ({"min_feasibility": 0.7, "penalty": 20.0}, [0.4, 0.7, 1, 0], 1),
    ],
)
def test_resample_ranks_by_preference_or_penalty(options, feasible, winner):
    strategy = er.Resample(er.CES(1, 4), **options)
    x, state = strategy.ask(strategy.init(jax.random.key(0), bounds=[(0, 1)]))
    assert state.repeats.tolist() == [10] * 4
    state = strategy.tell(state, [1, 2, 3, np.inf], feasible=feasible)
    assert (strategy.recommend(state), state.evaluations) == (x[winner], 40)
