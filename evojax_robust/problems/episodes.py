"""A policy in an environment, as a stochastic problem."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.random import Random, as_key, philox
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.problems.problem import Problem


def rollout(
    policy: Callable[..., Any],
    env: Any,
    env_params: Any = None,
    *,
    x0: PyTree = None,
    episodes: int = 1,
    steps: int | None = None,
    same_episodes: bool = False,
    memory: PyTree = None,
) -> Problem:
    """The problem of finding a policy's parameters. Its value is minus the mean return.

    Args:
        policy: `policy(params, observation)` gives an action. If it has a parameter named `key`,
            it is passed a fresh one at each step.
        env: In the style of gymnax: `reset(key, params)` gives `(observation, state)`, and
            `step(key, state, action, params)` gives `(observation, state, reward, done, info)`,
            or `terminated, truncated` in place of `done`.
        env_params: By default `env.default_params`.
        x0: The parameters to start from.
        episodes: The number of episodes that one evaluation averages over.
        steps: The maximum length of an episode; by default `env_params.max_steps_in_episode`.
            An episode earns no reward after it is done, and the loop ends once all are done.
        same_episodes: Give every member of a generation the same episodes, so that luck does not
            decide their ranks.
        memory: The initial state of a recurrent policy, which is then called as
            `policy(params, observation, memory)` and returns `(action, memory)`.
    """
    if not callable(policy):
        raise TypeError(f"policy must be a function of (params, observation), got {policy!r:.80}.")
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise TypeError(
            f"env must have reset and step, got {env!r:.80}. gymnax.make returns two things: "
            "pass them as env and env_params."
        )
    checks.flag("same_episodes", same_episodes)
    env_params = getattr(env, "default_params", None) if env_params is None else env_params
    steps = getattr(env_params, "max_steps_in_episode", None) if steps is None else steps
    if steps is None:
        raise ValueError("steps is needed, since env_params has no max_steps_in_episode.")
    counts = checks.count("episodes", episodes), checks.count("steps", steps)
    fn = Episodes(policy, env, env_params, *counts, memory)
    name = str(getattr(env, "name", type(env).__name__))
    return Problem(fn, x0=x0, stochastic=True, name=name, common_noise=same_episodes)


class Moment(NamedTuple):
    """The state of an episode between two steps."""

    observation: Any
    state: Any
    memory: Any
    total: Any
    time: Array
    done: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Episodes:
    """The objective that `rollout` builds."""

    policy: Callable[..., Any]
    env: Any
    env_params: Any
    episodes: int
    steps: int
    memory: PyTree

    #: Even an eager call traces the policy, so only `first_action` can be checked against one.
    always_traced = True

    def __call__(self, params: PyTree, key: Array) -> Array:
        def total(key: Array) -> Array:
            first = self._begin(params, key)
            return lax.while_loop(
                lambda m: ~m.done, lambda m: self._step(params, key, m), first
            ).total

        return -jnp.mean(jax.vmap(total)(jax.random.split(key, self.episodes)))

    def trace(self, params: PyTree, key: Array) -> Moment:
        """The state of one episode at every step. Ignore the steps after its first `done`."""

        def step(moment: Moment, _: None) -> tuple[Moment, Moment]:
            return self._step(params, key, moment), moment

        return lax.scan(step, self._begin(params, key), length=self.steps + 1)[1]

    def first_action(self, params: PyTree, key: Array) -> Any:
        """What the policy returns at the start of an episode, outside any loop."""
        return self._act(params, self.env.reset(key, self.env_params)[0], self.memory, key)

    def _act(self, params: PyTree, observation: Any, memory: Any, key: Array) -> tuple[Any, Any]:
        keyed = {"key": key} if _takes_key(self.policy) else {}
        if self.memory is None:
            return self.policy(params, observation, **keyed), None
        return self.policy(params, observation, memory, **keyed)

    def _begin(self, params: PyTree, key: Array) -> Moment:
        observation, state = self.env.reset(key, self.env_params)
        first = Moment(observation, state, self.memory, 0.0, jnp.int32(0), jnp.zeros((), bool))
        # `reset` may return narrower dtypes than `step`, and a loop needs them to be equal.
        later = jax.eval_shape(lambda: self._step(params, key, first))
        return jax.tree.map(lambda now, then: _cast(now, then.dtype), first, later)

    def _step(self, params: PyTree, key: Array, moment: Moment) -> Moment:
        zero = jnp.uint32(0)
        words = philox(Random.from_key(key).key, (moment.time.astype(jnp.uint32), zero, zero, zero))
        for_policy, for_env = as_key(jnp.stack(words[:2])), as_key(jnp.stack(words[2:]))
        action, memory = self._act(params, moment.observation, moment.memory, for_policy)
        observation, state, reward, *ends, _ = self.env.step(
            for_env, moment.state, action, self.env_params
        )
        time = moment.time + 1
        done = jnp.any(jnp.stack([time >= self.steps, *(jnp.all(end) for end in ends)]))
        reward = jnp.sum(jnp.asarray(reward, jnp.result_type(reward, jnp.float32)))
        return Moment(observation, state, memory, moment.total + reward, time, done)


def _cast(value: Any, dtype: Any) -> Array:
    return value if jnp.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(value).astype(dtype)


def _takes_key(policy: Callable[..., Any]) -> bool:
    try:
        return "key" in inspect.signature(policy).parameters
    except (TypeError, ValueError):
        return False
