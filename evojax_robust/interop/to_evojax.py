"""A strategy as a solver for EvoJAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.strategy import ask_and_tell, driver
from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.core.strategy.state import State


class EvoJAXSolver:
    """Any strategy behind the interface of EvoJAX's `NEAlgorithm`, which maximises.

    EvoJAX evaluates every row once. So if a strategy wants some observed several times, `ask`
    returns the same population until they have been, and the strategy is told the means.

    Args:
        strategy: The search method.
        param_size: The length of the flat parameter vector, such as `policy.num_params`.
        init_params: Where to start; by default at zero.
        bounds: As in `minimize`.
        seed: An integer.
    """

    _state: State[Any]
    _population: Array | None  # the latest ask, until it has been told in full
    _scores: list[np.ndarray]

    def __init__(
        self,
        strategy: Strategy[Any],
        param_size: int,
        *,
        init_params: ArrayLike | None = None,
        bounds: Any = None,
        seed: int = 0,
    ) -> None:
        require_strategy(strategy)
        self._strategy, self._bounds = strategy, bounds
        self._size = checks.count("param_size", param_size)
        self._key = jax.random.key(checks.count("seed", seed, 0))
        self.best_params = np.zeros(self._size, np.float32) if init_params is None else init_params
        self.pop_size = len(self._state.repeats)

    def ask(self) -> Array:
        """The population, of shape (pop_size, param_size)."""
        if self._population is None:
            self._population, self._state = self._strategy.ask(self._state)
        return self._population

    def tell(self, fitness: ArrayLike) -> None:
        """Report one score for each row; higher is better."""
        if self._population is None:
            raise ValueError("tell needs a population: call ask first.")
        if np.shape(fitness) != (self.pop_size,):
            raise ValueError(
                f"fitness must have shape ({self.pop_size},), got {np.shape(fitness)}."
            )
        self._scores.append(np.asarray(fitness, float))
        if len(self._scores) >= self._state.repeats.max():
            self._resume(self._strategy.tell(self._state, -np.mean(self._scores, axis=0)))

    @property
    def best_params(self) -> Array:
        """The centre of the search, since scores are noisy. Setting it starts again from there."""
        if not self._state.scored:
            return self._start
        state = self._state
        centre = ask_and_tell.run(_centre, self._strategy, state)
        return state.space.layout.unflatten(centre)

    @best_params.setter
    def best_params(self, params: ArrayLike) -> None:
        if np.shape(params) != (self._size,):
            raise ValueError(
                f"The parameters must have shape ({self._size},), got {np.shape(params)}."
            )
        start = jnp.asarray(params, jnp.result_type(params, jnp.float32))
        self._resume(self._strategy.init(self._key, start, bounds=self._bounds))
        self._start, self._key = start, jax.random.split(self._key)[0]

    def save_state(self) -> State[Any]:
        """A pytree that `load_state` goes on from."""
        return self._state

    def load_state(self, saved_state: State[Any]) -> None:
        """Go back to what `save_state` returned."""
        self._resume(saved_state)

    def _resume(self, state: State[Any]) -> None:
        self._state, self._population, self._scores = state, None, []
        if state.awaiting:  # it was saved between an ask and its tell
            self._population = state.space.layout.unflatten(state._points)


def _centre(strategy: Strategy[Any], state: State[Any]) -> Array:
    return driver.centre(strategy, state, final=True).point
