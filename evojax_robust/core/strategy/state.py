"""The state of a search, and the records that pass between a strategy and its callers."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics.pytree import pytree_dataclass
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import Random
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import lazy, status

Search = TypeVar("Search")

#: Maps one solution to the values of its constraints; None if there are none.
Constraint = Callable[[Any], Any] | None


@pytree_dataclass
class State(Generic[Search]):
    """A complete checkpoint of one search: a pytree of arrays.

    `repeats`, `generation`, `evaluations`, `best_fitness` and `stopped` are public; the rest may
    change.
    """

    space: Space
    random: Random
    asked: Any  # [rows, n] or `LazyPopulation`: the latest ask; before any, the first population
    repeats: Array  # int32[rows], observations wanted of each row; 0 marks padding
    generation: Array  # tells so far
    evaluations: Array  # observations so far
    awaiting: Array  # whether an ask has not been told yet
    scored: Array  # whether the strategy has been told any fitness, by tell or a warm start
    stop: Array  # int32, the strategy's own reason to end: a code from `status`
    best: Array  # [n], the best point seen
    best_cost: Array
    search: Search  # the strategy's own part

    @classmethod
    def fresh(cls, random: Random, space: Space, first: Any, search: Any) -> "State[Any]":
        """That of a search that has been told nothing."""
        return cls(
            space=space,
            random=random,
            asked=first,
            repeats=jnp.ones(len(first), jnp.int32),
            generation=jnp.zeros((), int),
            evaluations=jnp.zeros((), int),
            awaiting=jnp.zeros((), bool),
            scored=jnp.zeros((), bool),
            stop=jnp.int32(status.RUNNING),
            best=first.centre(space) if isinstance(first, lazy.LazyPopulation) else first[0],
            best_cost=jnp.full((), jnp.inf, first.dtype),
            search=search,
        )

    @property
    def _points(self) -> Array:
        """`asked` as an array, however large."""
        return lazy.formed(self.space, self.asked)

    @property
    def best_fitness(self) -> Array:
        """The lowest fitness told so far; NaN while there is none."""
        return ranking.to_fitness(self.best_cost)

    @property
    def stopped(self) -> Array:
        """Whether one of the strategy's own stop criteria holds. Going on is safe, but idle."""
        return self.stop != status.RUNNING

    def having_seen(self, best: Array, cost: Array) -> Self:
        """After a warm start whose best point this is."""
        return self.replace(scored=jnp.ones((), bool), best=best, best_cost=cost)

    def refunded(self, evaluations: Array) -> Self:
        """With so many fewer evaluations counted, also by the search that it wraps."""
        search: Any = self.search
        if isinstance(inner := getattr(search, "inner", None), State):
            search = search._replace(inner=inner.refunded(evaluations))
        left = self.evaluations - evaluations.astype(self.evaluations.dtype)
        return self.replace(evaluations=left, search=search)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields."""
        return dataclasses.replace(self, **changes)


class Told(NamedTuple):
    """What is known of each row that was asked. Padding has the cost of NaN."""

    cost: Array  # that of +inf where a row is not feasible enough
    value: Array  # the cost as observed, feasible or not
    feasible: Array | None  # the share of a row's observations that were feasible, if told


class Answer(NamedTuple):
    """What a search has found."""

    x: Array
    cost: Array  # the best seen or, if none was feasible, that of `x`
    feasible: ArrayLike = True  # whether `x` meets the constraints that the strategy knows


class Traits(NamedTuple):
    """What callers need to know of a strategy before it runs."""

    for_noise: bool = False  # it recommends its centre, not the best point seen
    adds_noise: bool = False  # its observations are noisy even if the objective's are not
    repeats: bool = False  # it may want more than one observation of a row
    first_repeats: int = 1  # observations of each row in the first generation
    min_feasibility: ArrayLike | None = None  # α, if it handles a chance constraint
    remembers: bool = False  # a plain objective's earlier values may stand in for new calls


class Facts(NamedTuple):
    """What callers know of a problem, for a strategy that chooses its method by that."""

    free: int | None = None  # how many coordinates the bounds leave free, if they are known
    generations: int | None = None
    evaluations: int | None = None
    discrete: bool = False  # whether some stand for integers or choices
    noisy: bool = False
    traced: bool = False  # whether JAX evaluates a generation, and so all of its rows at once
    penalised: bool = False  # whether costs are made from the objective and the constraints
