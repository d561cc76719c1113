"""The base of every strategy: the protocol, and the bookkeeping that all share.

There are three layers. Callers use `init`, `ask`, `tell` and `recommend`, on pytrees. Those go
through the underscored methods, on flat vectors and the whole `State`, which wrappers and the
engine call too. By default these call `start`, `propose` and `update`, which see only the
strategy's own state. A strategy of this package overrides them where it needs more.
"""

import abc
import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import masks
from evojax_robust.core.basics.pytree import inlined, is_traced, pytree_dataclass
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import true_beside
from evojax_robust.core.numerics.kernels import materialize
from evojax_robust.core.numerics.random import Random, indices
from evojax_robust.core.spaces.coding import CodedLayout
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space, Start, prepare
from evojax_robust.core.strategy import lazy, methods, status, subclassing
from evojax_robust.core.strategy.handles import Draws, SearchSpace
from evojax_robust.core.strategy.hooks import Hooks, OwnState
from evojax_robust.core.strategy.state import Answer, Constraint, Search, State, Told, Traits
from evojax_robust.core.tracing import ask_and_tell
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import FunctionTracer, Recognised

#: Maps the costs of a strategy's members to new ones.
Rescoring = Callable[[Array], Array]


#: The first purposes of the random numbers for `start`, `propose` and `update`.
_START, _PROPOSE, _UPDATE = 0, 1 << 20, 2 << 20


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Strategy(abc.ABC, Generic[Search]):
    """The base of every search method. Subclass it, and write `start`, `propose` and `update`.

    A subclass is a frozen dataclass and a pytree. Its numeric fields are leaves, which the methods
    see as arrays, so a grid over them compiles once. Declare sizes and choices with `static`.

    The methods are pure functions in `jax.numpy`. They work on flat vectors, and minimise *costs*:
    values in which +inf has become the largest finite number and NaN has become +inf, so that `<`
    and sorting rank every case. The base sees to pytrees, bounds, the best point and budgets.

    >>> import evojax_robust as er
    >>> class Climber(er.Strategy):
    ...     children: int = er.static(20)
    ...     decay: float = 0.9
    ...
    ...     def start(self, random, space):
    ...         return space.sample(random, 1)[0], space.step
    ...
    ...     def propose(self, own, random, space):
    ...         x, step = own
    ...         return x + step * random.normal((self.children, space.size)), own
    ...
    ...     def update(self, own, points, cost, random):
    ...         return points[cost.argmin()], self.decay * own[1]
    >>> er.minimize(lambda x: x @ x, bounds=[(-5, 5)] * 3, strategy=Climber(), target=1e-9).status
    'target'
    """

    _program: ClassVar[Traced | None] = None  # on an instance: what its methods compute now
    _is_local: ClassVar[bool] = False  # whether it improves one point, and samples no region
    _is_exhaustive: ClassVar[bool] = False  # whether a second run would find nothing new
    _takes_any_points: ClassVar[bool] = True  # whether it can be told points it did not ask for

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        subclassing.require_no_idle_method(cls)
        pytree_dataclass(cls, hidden="_program")

    def start(self, random: Draws, space: SearchSpace) -> Any:
        """Return the strategy's own state: any pytree of arrays, whose shapes then stay fixed."""
        raise NotImplementedError

    def propose(self, own: Any, random: Draws, space: SearchSpace) -> tuple[Array, Any]:
        """Return the points to evaluate, [rows, space.size], and the state."""
        raise NotImplementedError

    def update(self, own: Any, points: Array, cost: Array, random: Draws) -> Any:
        """Return the state, given the proposed points, clipped to the bounds, and their costs."""
        raise NotImplementedError

    def records(self, own: Any) -> Mapping[str, ArrayLike]:
        """Optional: numbers or arrays that `record` can name."""
        return {}

    def members(self, own: Any) -> tuple[Array, Array] | None:
        """Optional: the population that is kept, and its costs. By default the latest proposals."""
        return None

    def with_members(self, own: Any, points: Array, cost: Array) -> Any:
        """Optional: the state with these in the places of `members`.

        `Accelerate` and `Stepwise` need it, and take row i of a proposal for a child of member i.
        `Constrained` uses it to bring old costs up to date with its penalty.
        """
        raise NotImplementedError

    def centre(self, own: Any) -> Array | None:
        """Optional: the point to recommend under noise. By default the mean of `members`."""
        return None

    def converged(self, own: Any) -> ArrayLike:
        """Optional: whether to end the trial or, under `Restart`, to begin again."""
        return False

    def init(self, key: Array, x0: PyTree = None, *, bounds: Any = None) -> State[Search]:
        """Start a search.

        Args:
            key: A JAX random key.
            x0: A starting point (an array or any pytree) or a `Population`. Without it the
                search starts uniformly within `bounds`.
            bounds: As in `minimize`.
        """
        require_strategy(self)
        if not hasattr(key, "dtype"):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0); got {key!r}.")
        # Under `jit`, known bounds must stay known: the user's functions are tried within them.
        with jax.ensure_compile_time_eval():
            space, start = prepare(x0, bounds)
        current = self._current(space, start.points, anew=True)._knowing(free=space.free)
        current._check(space)
        return current._flat_init(Random.from_key(key), space, start)

    def ask(self, state: State[Search]) -> tuple[PyTree, State[Search]]:
        """Propose a population: a pytree like `x0` with a leading axis, inside the bounds.

        Pass the returned state to `tell`. Its `repeats` says how often to observe each row.
        A state holds one population, so tell its values before you ask again.
        """
        if not is_traced(state.awaiting) and np.any(state.awaiting):
            raise ValueError(
                "This state is waiting for the values of its latest ask, and another ask would "
                "replace those points. Call tell first; to discard the points, tell NaN for each."
            )
        state = self._checked_ask(state)
        return state.space.layout.unflatten(state._points), state

    def tell(
        self, state: State[Search], fitness: ArrayLike, feasible: ArrayLike | None = None
    ) -> State[Search]:
        """Learn from the latest population.

        Args:
            state: As returned by `ask`.
            fitness: One value for each row, the mean of its observations; lower is better.
                NaN ranks last and +inf just before it. Rows of padding are ignored.
            feasible: For each row, whether it was feasible, or in what share of its observations.
                `fitness` is then the mean of the feasible ones. Unless the strategy has a
                `min_feasibility`, a row that was not always feasible counts as +inf.
        """
        fitness = _one_for_each_row("fitness", fitness, state)
        if feasible is not None:
            feasible = _one_for_each_row("feasible", feasible, state)
        if not is_traced(state.awaiting) and not state.awaiting:
            raise ValueError(
                "tell needs the state that ask returned: population, state = ask(state)."
            )
        return self._current(state.space, state.best)._flat_tell(state, fitness, feasible)

    def recommend(self, state: State[Search]) -> PyTree:
        """The best point seen or, from a strategy made for noise, its centre; like `x0`."""
        answer = self._current(state.space, state.best)._answer(state, self._traits().for_noise)
        layout = state.space.layout
        if isinstance(layout, CodedLayout) and not is_traced(answer.x):
            return layout.solution(layout.numbers(np.asarray(answer.x)))
        return layout.unflatten(answer.x)

    def _init(self, random: Random, space: Space, start: Start) -> tuple[Array, Search]:
        """The first population [rows, n] and the strategy's own state."""
        dtype, view = space.layout.dtype, SearchSpace(space, start)
        own, size = self._hooks(space).start(lambda: Draws(random, dtype, _START), view)
        # `propose` has yet to be called, so the first population is a stand-in.
        point = (
            start.population(space, random, 1, space.step) if start.points is None else start.points
        )
        first = jnp.broadcast_to(point[0], (size, space.layout.size))
        search: Any = OwnState(own, jnp.full(size, np.inf, dtype), jnp.zeros((), bool))
        return first, search

    def _ask(self, state: State[Any]) -> State[Search]:
        """Set `asked` and, if it varies, `repeats`."""
        space, (own, cost, proposed_nan) = state.space, state.search
        random, view = (
            Draws(state.random, cost.dtype, _PROPOSE),
            SearchSpace(space, None, state.best),
        )
        points, own = self._hooks(space).propose(own, random, view)
        is_nan = jnp.isnan(points)
        return state.replace(
            asked=space.clip(jnp.where(is_nan, state.best[None], points)),
            search=OwnState(own, cost, proposed_nan | is_nan.any()),
        )

    def _tell(self, state: State[Any], told: Told) -> Search:
        """The strategy's own state once the rows of `state.asked` have been observed."""
        random = Draws(state.random, told.cost.dtype, _UPDATE)
        own = self._hooks(state.space).update(state.search.own, state.asked, told.cost, random)
        return state.search._replace(own=own, cost=told.cost)

    def _winner(self, state: State[Search], search: Search, row: Array) -> Array:
        """The best `row` of `state.asked`, which `_tell` has turned into `search`."""
        return lazy.member(state.space, state.asked, row)

    def _members(self, state: State[Any]) -> tuple[Array, Array]:
        """The current population, after selection, and its costs."""
        if (members := self._hooks(state.space).members(state.search.own)) is None:
            return state.asked, state.search.cost
        return state.space.clip(members[0]), members[1]

    def _with_members(self, state: State[Any], x: Array, cost: Array) -> Search:
        """Its own state with other points and costs in the places of its members."""
        own = self._hooks(state.space).with_members(state.search.own, x, cost)
        return state.search._replace(own=own)

    def _parents(self, state: State[Search]) -> Array:
        """For each row of `state.asked`, the member that it descends from."""
        return indices(len(state.asked)) % len(self._members(state)[0])

    @property
    def _breeds(self) -> bool:
        """Whether it breeds from members, which a wrapper may therefore trace and replace."""
        return any(subclassing.overrides(type(self), m) for m in ("_with_members", "with_members"))

    @property
    def _has_hooks(self) -> bool:
        """Whether it is written as `start`, `propose` and `update`."""
        return not subclassing.overrides(type(self), "_init")

    def _hooks(self, space: Space) -> Hooks:
        return Hooks(self, space.layout.size, space.layout.dtype)

    def _check(self, space: Space) -> None:
        """Refuse hyperparameters that do not suit `space`. Called with known values if possible."""

    def _with_budget(self, space: Space, generations: int | None, evaluations: int | None) -> Self:
        """The strategy for a run of this length, if it has a schedule to fit to it."""
        return self

    def _knowing(self, **facts: Any) -> Self:
        """The strategy for a problem of which these `Facts` are known."""
        return self

    def _shown(self) -> "Strategy[Any]":
        """The strategy with any choice that it has made in its place."""
        return self

    def _with_constraints(self, inequality: Constraint, equality: Constraint) -> Self:
        """The strategy for a problem that has these constraints."""
        raise ValueError(
            f"The problem has constraints, which {type(self).__name__} would ignore: wrap the "
            "strategy in Constrained(...)."
        )

    def _functions(self) -> dict[str, Any]:
        """The user's functions among the hyperparameters, by name."""
        if not self._has_hooks:
            return {}
        classes = [kind for kind in type(self).__mro__ if kind not in Strategy.__mro__]
        return {"methods": self._program or (*classes, *filter(callable, vars(self).values()))}

    def _recognised(self, tracer: FunctionTracer) -> Self:
        """The strategy with each of `_functions` replaced by what it computes now."""
        if not self._has_hooks:
            return self
        current = copy.copy(self)
        vars(current)["_program"] = methods.recognised(self, tracer)
        return current

    def _with_each_function(self, change: Callable[[Traced], Traced]) -> Self:
        """The strategy with each recognised function changed, of those that may have data."""
        return self

    def _traits(self) -> Traits:
        return Traits()

    def _admits(self, state: State[Search], feasible: Array | None) -> Array | None:
        """Which rows of `state.asked` are feasible enough to be the answer; None for all."""
        if feasible is None:
            return None
        return ranking.shortfall(feasible, self._traits().min_feasibility) == 0

    def _stop(self, state: State[Any]) -> Array:
        """The strategy's own reason to end, as a code from `status`."""
        if not self._has_hooks:
            return state.stop
        converged = self._hooks(state.space).converged(state.search.own)
        return jnp.where(converged, jnp.int32(status.CONVERGED), state.stop)

    def _prospect(self, state: State[Search]) -> Array:
        """A cost that this run is unlikely ever to get below; -inf if it cannot tell."""
        return jnp.full_like(state.best_cost, -np.inf)

    def _settled(self, state: State[Search]) -> Array:
        """False while it is gathering, over several asks, observations to compare together."""
        return jnp.ones((), bool)

    def _rescored(self, state: State[Search], change: Rescoring) -> Search:
        """Its own state, with the costs that new ones must beat put through `change`."""
        if not self._breeds:
            return state.search
        x, cost = self._members(state)
        return self._with_members(state, x, change(cost))

    def _answer(self, state: State[Search], noisy: bool) -> Answer:
        """The point to recommend: under noise the centre, since the best is only the luckiest."""
        return Answer(self._centre(state) if noisy else state.best, state.best_cost)

    def _alive(self, state: State[Search]) -> Array:
        """Which rows of `_members` are members, and not padding."""
        return jnp.ones(len(self._members(state)[0]), bool)

    def _centre(self, state: State[Any]) -> Array:
        """The point to recommend when single observations cannot be trusted."""
        if self._has_hooks:
            centre = self._hooks(state.space).centre(state.search.own)
            if centre is not None:
                return state.space.clip(centre[None])[0]
        points, alive = self._members(state)[0], self._alive(state)[:, None]
        shares = points / jnp.sum(alive).astype(points.dtype)
        return state.space.clip(jnp.sum(shares, axis=0, keepdims=True, where=alive))[0]

    def _cautions(self, state: State[Any]) -> dict[str, Array]:
        """Warnings for the end of a run, each with whether it applies."""
        if not self._has_hooks:
            return {}
        message = (
            f"{type(self).__name__} proposed NaN, in whose place the best point's coordinates were "
            "evaluated. Guard its divisions, and its arithmetic on costs, which may be +inf."
        )
        return {message: state.search.proposed_nan}

    def _reports(self, state: State[Any]) -> dict[str, Array]:
        """Quantities of the strategy's own that can be recorded, by name."""
        if not self._has_hooks:
            return {}
        return self._hooks(state.space).records(state.search.own)

    def _checked_ask(self, state: State[Search]) -> State[Search]:
        if (dtype := state.space.layout.dtype) != jax.dtypes.canonicalize_dtype(dtype):
            raise ValueError(
                f"This state is in {dtype}: go on within `with jax.enable_x64(True):`."
            )
        return self._current(state.space, state.best)._flat_ask(state)

    def _current(self, space: Space, start: Array | None, anew: bool = False) -> Self:
        """The strategy to compile: `jit` would remember the user's functions by identity."""
        if all(isinstance(function, Recognised) for function in self._functions().values()):
            return self
        return ask_and_tell.recognised(self, space, start, anew)

    # The transitions are jitted here, so that a plain Python ask/tell loop is fast too.

    @inlined
    def _flat_init(self, random: Random, space: Space, start: Start) -> State[Search]:
        state = State.fresh(random, space, *self._init(random, space, start))
        if start.points is None or start.cost is None:
            return state
        size = len(state.asked)
        return self._warm(state, start.points[:size], start.cost[:size])

    def _warm(self, state: State[Search], points: Array, cost: Array) -> State[Search]:
        """Tell a scored population, best first, at once; rows that it leaves empty rank last."""
        if self._has_hooks or not self._takes_any_points:
            return state.having_seen(points[0], cost[0])
        cost = jnp.pad(cost, (0, len(state.asked) - len(cost)), constant_values=np.inf)
        state = state.replace(asked=state.asked.at[: len(points)].set(points))
        return self._learn(state, cost, None)

    @inlined
    def _flat_ask(self, state: State[Search]) -> State[Search]:
        state = self._ask(state.replace(random=state.random.advance(), awaiting=jnp.ones((), bool)))
        if isinstance(state.asked, lazy.LazyPopulation):
            return state
        # Stored, or XLA may compute the points anew for each reader, and round them differently.
        return state.replace(asked=materialize(state.asked))

    @inlined
    def _flat_tell(
        self, state: State[Search], fitness: Array, feasible: Array | None
    ) -> State[Search]:
        value = jnp.where(state.repeats > 0, ranking.to_cost(fitness), np.inf)
        observed = jnp.sum(state.repeats, dtype=state.evaluations.dtype)
        state = self._learn(state, value, feasible)
        true = true_beside(state.stop)
        return state.replace(
            awaiting=~true,
            scored=true,
            generation=state.generation + true.astype(state.generation.dtype),
            evaluations=state.evaluations + observed,
        )

    def _learn(self, state: State[Search], value: Array, feasible: Array | None) -> State[Search]:
        admitted = self._admits(state, feasible)
        cost = value if admitted is None else ranking.rejected(value, ~admitted)
        winner = jax.lax.argmin(cost, 0, np.dtype(np.int32))
        improved = cost[winner] < state.best_cost
        search = self._tell(state, Told(cost, value, feasible))
        state = state.replace(
            search=search,
            scored=jnp.ones((), bool),
            best=jnp.where(improved, self._winner(state, search, winner), state.best),
            best_cost=jnp.where(improved, cost[winner], state.best_cost),
        )
        return state.replace(stop=self._stop(state))


def require_strategy(strategy: Any) -> None:
    """Refuse anything but an instance of a strategy."""
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise TypeError(f"strategy must be an instance: write {strategy.__name__}().")
    if not isinstance(strategy, Strategy):
        raise TypeError(f"strategy must be a strategy such as RES(), got {strategy!r:.80}.")
    if strategy._has_hooks:
        subclassing.require_hooks(type(strategy), strategy._breeds)


def require_population(strategy: Any) -> None:
    """Refuse anything but an instance of a strategy that breeds from members."""
    if isinstance(strategy, Strategy) and strategy._has_hooks and not strategy._breeds:
        raise TypeError(
            f"This wrapper replaces members, so {type(strategy).__name__} needs the methods "
            "members and with_members."
        )
    if not isinstance(strategy, Strategy) or not strategy._breeds:
        raise TypeError(
            "strategy must be an instance of a strategy that keeps a population, such as DE() "
            f"or RES(); got {strategy!r:.80}."
        )


def _one_for_each_row(name: str, values: ArrayLike, state: State[Any]) -> Array:
    array = jnp.asarray(masks.filled(values))
    if array.shape != state.repeats.shape:
        raise ValueError(
            f"{name} must have shape {state.repeats.shape}, one value for each row that ask "
            f"returned; got {array.shape}. Evaluate with jax.vmap(objective)(population)."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}; take its real part or modulus.")
    return array.astype(state.asked.dtype)
