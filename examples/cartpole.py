"""Evolve a Flax policy for gymnax's CartPole with three strategies."""

import flax.linen as nn
import gymnax
import jax

import evojax_robust as er

env, env_params = gymnax.make("CartPole-v1")
model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(2)])
params = model.init(jax.random.key(0), env.reset(jax.random.key(0), env_params)[0])


def policy(params, observation):
    return model.apply(params, observation).argmax()


problem = er.problems.rollout(policy, env, env_params, episodes=2)
returns = {}
for strategy in er.RES(10, 64, recombination="paired"), er.SNES(64), er.OpenES():
    result = er.minimize(problem, params, strategy=strategy, generations=40, target=-500)
    returns[type(strategy).__name__] = -result.fun  # the mean of 64 fresh episodes
print(returns)
