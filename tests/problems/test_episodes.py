import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er

pytestmark = pytest.mark.usefixtures("quick_engine")

KEY = jax.random.key(0)


class Countdown:
    """Pays the action at each step, and ends after `params` of them. Its start is random."""

    def reset(self, key, params):
        return jax.random.uniform(key), 0

    def step(self, key, state, action, params):
        return jax.random.uniform(key), state + 1, action, state + 1 >= params, {}


def build(policy, length=3, steps=10, **options):
    return er.problems.rollout(policy, Countdown(), length, steps=steps, **options)


def test_an_episode_ends_when_done_or_at_the_limit():
    assert build(lambda x, _: x)(2.0, KEY) == -6
    assert build(lambda x, _: x, length=99)(2.0, KEY) == -20
    assert build(lambda x, _: x, episodes=4)(2.0, KEY) == -6


def test_no_step_is_taken_once_every_episode_is_done():
    def policy(x, _):
        jax.debug.callback(lambda: steps.append(1))
        return x

    steps = []
    assert build(policy, steps=50)(2.0, KEY) == -6
    jax.effects_barrier()
    assert len(steps) == 3


def test_memory_and_keys():
    assert build(lambda x, _, memory: (memory, memory * x), memory=1.0)(2.0, KEY) == -7
    keys = jax.random.split(KEY, 4000)
    for episodes in 1, 4:
        problem = build(lambda x, seen, key: seen - jax.random.uniform(key), episodes=episodes)
        values = jax.jit(jax.vmap(problem, (None, 0)))(0.0, keys)
        assert values.var() == pytest.approx(6 / 12 / episodes, rel=0.1)


@pytest.mark.parametrize("same", [True, False])
@pytest.mark.slow
def test_the_same_episodes_for_a_whole_generation(same):
    problem = build(lambda x, seen: seen, x0=np.zeros(1), same_episodes=same)
    result = er.minimize(problem, strategy=er.DE(8), generations=3, trials=50, record="fitness")
    fitness = result.history["fitness"]
    assert np.all((np.ptp(fitness, axis=2) == 0) == same)
    assert np.all(np.ptp(fitness, axis=1) > 0)
    assert result.fun.std() == pytest.approx(np.sqrt(3 / 12 / 32), rel=0.35)  # fresh all the same


def test_bad_arguments():
    with pytest.raises(TypeError, match="gymnax.make returns two things"):
        er.problems.rollout(jnp.dot, (Countdown(), 3))
    with pytest.raises(ValueError, match="steps is needed"):
        er.problems.rollout(jnp.dot, Countdown())
