"""The augmented Lagrangian, against the multipliers that the KKT conditions give."""

import jax
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.strategies.wrappers.lagrangian import Lagrangian

pytestmark = pytest.mark.usefixtures("x64")

DIM = 4


def inequalities(x):
    return x[-1] * (1 - x[0]), x[-1] * (x[1] - 5)


def equality(x):
    return x[-1] * (x[2] - 2)


def search(inner, generations, value_scale=1.0, constraint_scale=1.0):
    """Minimise |x|² for x₀ ≥ 1, x₁ ≤ 5 and x₂ = 2. The fixed x₃ scales the constraints."""
    strategy = er.Constrained(inner, inequalities, equality, tolerance=1e-6 * constraint_scale)
    bounds = [(None, None)] * 3 + [(constraint_scale, constraint_scale)]
    state = strategy.init(jax.random.key(0), np.r_[3.0, 3, 3, constraint_scale], bounds=bounds)
    for _ in range(generations):
        x, state = strategy.ask(state)
        state = strategy.tell(state, value_scale * np.sum(np.asarray(x)[:, :3] ** 2, axis=1))
        yield strategy, state


def multipliers(state):
    return np.asarray(state.search.lagrangian.multiplier)


@pytest.mark.parametrize(("value_scale", "constraint_scale"), [(1, 1), (1e6, 1e-3), (1e-4, 1e3)])
@pytest.mark.slow
def test_the_multipliers_reach_those_of_the_optimum_at_any_scale(value_scale, constraint_scale):
    """They are read as the search converges: later the values differ only by rounding."""
    course = search(er.CMAES(init_step=1.0), 400, value_scale, constraint_scale)
    strategy, state = next(p for p in course if np.ptp(np.asarray(p[1].asked), 0).max() < 1e-5)
    # At (1, 0, 2) the gradient is (2, 0, 4), and the second inequality is slack.
    found = multipliers(state) * constraint_scale / value_scale
    np.testing.assert_allclose(found, [2, 0, -4], atol=1e-3)
    np.testing.assert_allclose(strategy.recommend(state)[:3], [1, 0, 2], atol=1e-4)


def test_the_first_phase_is_a_plain_penalty():
    states = [state for _, state in search(er.CMAES(init_step=1.0), 20)]
    first = np.argmax([multipliers(state).any() for state in states])
    assert first in (2 * (DIM + 3), 2 * (DIM + 3) + 1)  # time adds up in steps of 1 / 7


def test_parents_are_scored_again_whenever_the_penalty_changes():
    for _, state in search(er.DE(8), 40):
        members, penalty = jax.device_get((state.search.inner.search, state.search.lagrangian))
        c, (lam, omega) = np.c_[*inequalities(members.x.T), equality(members.x.T)], penalty[:2]
        c[:, :2] = np.maximum(c[:, :2], -lam[:2] / omega[:2])
        expected = np.sum(members.x[:, :3] ** 2, axis=1) + c @ lam + c**2 @ omega / 2
        np.testing.assert_allclose(members.cost, expected, rtol=1e-9)
    assert lam.any()


@pytest.mark.parametrize(
    ("best", "weight", "rate"),
    [(5.0, 0.1, 4), (0.5, 10.0, -1), (0.5, 0.1, 0.1), (-5.0, 0.1, 0)],
    ids=["violated out of reach", "penalty dominates", "violated within reach", "slack"],
)
def test_a_weight_follows_the_spread_of_the_population(best, weight, rate):
    """The costs have a deviation of 1, and so have the constraint's values about the best's."""
    spread = np.array([-1.0, 1.0])
    before = Lagrangian(np.zeros(1), np.array([weight]), np.zeros(()))
    after = before.updated(spread, best + spread[:, None], np.array([best]), np.array([False]), DIM)
    assert after.weight[0] == pytest.approx(weight * np.exp(rate / (DIM + 3)))
