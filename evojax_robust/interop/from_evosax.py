"""An evosax algorithm as a strategy."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC, like, static
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import FIRST_POPULATION, Random, as_key
from evojax_robust.core.spaces.layout import Layout, PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Task, Traits
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import FunctionTracer, UntraceableError
from evojax_robust.engine.spec import grid
from evojax_robust.strategies.gaussian.folding import fold, margins, unfold

#: The names of an algorithm's parameters are those that it has in this many dimensions.
_ANY_SIZE = 16


class EvosaxState(NamedTuple):
    """evosax's state. It searches in u, which stands for the point `fold(origin + unit u)`."""

    inner: Any
    origin: Array  # [1, n]
    unit: Array  # [1, n]
    u: Array  # [population, n], the latest ask
    cost: Array  # [population]
    margin: Array | None  # [2, n], of the fold; None without bounds

    def points(self, space: Space, u: Array) -> Array:
        """The points of the box that the rows of `u` stand for."""
        return fold(space, self.margin, jnp.nan_to_num(self.origin + self.unit * u))


class Evosax(Strategy[EvosaxState]):
    """Any algorithm of evosax, with this package's starts, bounds, budgets and records.

    It searches in coordinates whose origin is the start and whose unit is `init_step`, so that its
    usual first standard deviation of 1 is that of `CMAES`. Bounds fold that space, as they do for
    `CMAES`.

    Args:
        algorithm: A class of `evosax.algorithms`, or its name.
        population: Its `population_size`.
        params: Changes to its `default_params`, by name. A grid can name any of those too.
        options: Further arguments of its constructor, such as `optimizer`.
        init_step: As in `CMAES`. With 1, evosax's hyperparameters are in the problem's own units.
    """

    algorithm: Any = dataclasses.field(metadata=STATIC)
    population: int = static(64)
    _: dataclasses.KW_ONLY
    params: Any = dataclasses.field(default=(), metadata=STATIC)
    options: Any = dataclasses.field(default=(), metadata=STATIC)
    init_step: PyTree = None

    def __post_init__(self) -> None:
        if isinstance(self.algorithm, str):
            try:
                from evosax.algorithms import algorithms
            except ImportError as error:
                raise ImportError("Evosax needs the evosax package: pip install evosax.") from error
            checks.choice("algorithm", self.algorithm, algorithms)
            object.__setattr__(self, "algorithm", algorithms[self.algorithm])
        if not isinstance(self.algorithm, type):
            raise TypeError(
                "algorithm must be a class of evosax.algorithms or its name, not an instance, "
                f"which is tied to one problem; got {self.algorithm!r:.80}."
            )
        object.__setattr__(self, "population", checks.count("population", self.population))
        for name in ("params", "options"):
            given = getattr(self, name)
            items = tuple(given.items()) if isinstance(given, Mapping) else given
            try:
                hash(items), dict(items)
            except (TypeError, ValueError):
                raise TypeError(f"{name} must map names to plain values, not arrays.") from None
            object.__setattr__(self, name, items)
        if self.init_step is not None:
            checks.positive("init_step", self.init_step)

    def _built(self, layout: Layout) -> tuple[Any, Any]:
        """The algorithm for flat vectors, and its parameters."""
        algorithm, defaults = _build(
            self.algorithm, self.population, self.options, layout.size, layout.dtype
        )
        return algorithm, defaults.replace(**dict(self.params))

    def _parameters(self, size: int, dtype: np.dtype) -> dict[str, bool]:
        """The names in its `default_params`, each with whether it is a float to trace."""
        try:
            return _parameters(self.algorithm, self.population, self.options, size, dtype)
        except (AssertionError, TypeError) as error:
            raise ValueError(f"evosax refuses this population or these options: {error}") from error

    def configure(self, task: Task) -> Strategy[Any]:
        is_float = self._parameters(task.space.size, task.space.layout.dtype)
        for name, _ in self.params:
            checks.choice("name in params", name, is_float)
        floats = {k: v for k, v in self.params if is_float[k] and isinstance(v, int | float)}
        rest = tuple(pair for pair in self.params if pair[0] not in floats)
        has_functions = not self.algorithm.__module__.startswith("evosax.") or any(
            callable(value) or hasattr(value, "update") for _, value in (*rest, *self.options)
        )
        source = (self.algorithm, self.population, rest, self.options) if has_functions else None
        return _Prepared(
            self.algorithm,
            self.population,
            params=rest,
            options=self.options,
            init_step=self.init_step,
            floats=floats,
            generation=source,
        )

    def traits(self) -> Traits:
        return Traits(warm_start=self._keeps_members)

    @property
    def _keeps_members(self) -> bool:
        return "fitness" in inspect.signature(self.algorithm.init).parameters

    def start(self, context: Context) -> First:
        space, random, start = context.space, context.stream, context.given
        unit = space.wide_step(self.init_step)[None]
        if start.points is None:
            origin = space.anywhere(*random.words(FIRST_POPULATION, unit.shape))
        else:
            origin = start.points[:1]
        first = context.sample(self.population, unit[0])
        margin = margins(space, origin[0], unit[0])
        origin, cost = unfold(space, margin, origin), jnp.full_like(first[:, 0], np.inf)
        u = (unfold(space, margin, first) - origin) / unit

        layout, key = space.layout, _key(random, 0)
        shape = jax.eval_shape(
            lambda: self._asked(layout, key, self._begin(layout, key, u, cost))[0]
        )
        u = jnp.resize(u, (int(np.prod(shape.shape[:-1])), u.shape[1]))
        first, cost = jnp.resize(first, u.shape), jnp.resize(cost, u.shape[:1])
        inner = self._begin(layout, key, u, cost)

        # Its state may change dtype in the first generation, which a loop would not allow.
        def generation() -> Any:
            return self._told(layout, key, *self._asked(layout, key, inner), cost)

        stable = like(inner, jax.eval_shape(generation))
        return First(first, EvosaxState(stable, origin, unit, u, cost, margin))

    def _begin(self, layout: Layout, key: Array, u: Array, cost: Array) -> Any:
        algorithm, params = self._built(layout)
        if self._keeps_members:
            return algorithm.init(key, u, _tame(cost), params)
        arguments = inspect.signature(algorithm.init).parameters
        if "means" in arguments:  # several distributions
            return algorithm.init(
                key, jnp.resize(u, (algorithm.num_populations, u.shape[1])), params
            )
        return algorithm.init(key, jnp.zeros_like(u[0]), params)

    def _asked(self, layout: Layout, key: Array, inner: Any) -> tuple[Array, Any]:
        algorithm, params = self._built(layout)
        return algorithm.ask(key, inner, params)

    def _told(self, layout: Layout, key: Array, u: Array, inner: Any, cost: Array) -> Any:
        algorithm, params = self._built(layout)
        return algorithm.tell(key, u.astype(cost.dtype), _tame(cost), inner, params)[0]

    def propose(self, own: EvosaxState, context: Context) -> tuple[Any, EvosaxState]:
        u, inner = self._asked(context.space.layout, _key(context.stream, 1), own.inner)
        u = jnp.nan_to_num(u.astype(own.u.dtype)).reshape(own.u.shape)
        asked = own.points(context.space, u)
        if self._keeps_members:
            u, asked = (
                jnp.where(context.scored, u, own.u),
                jnp.where(context.scored, asked, context.points),
            )
        return asked, own._replace(inner=like(inner, own.inner), u=u)

    def update(self, own: EvosaxState, context: Context) -> EvosaxState:
        layout, key = context.space.layout, _key(context.stream, 2)

        def go_on() -> Any:
            return like(self._told(layout, key, own.u, own.inner, context.cost), own.inner)

        def begin() -> Any:
            return like(self._begin(layout, key, own.u, context.cost), own.inner)

        inner = lax.cond(context.scored, go_on, begin) if self._keeps_members else go_on()
        return own._replace(inner=inner, cost=context.cost)

    def members(self, own: EvosaxState, context: Context) -> tuple[Array, Array]:
        return context.points, own.cost

    def centre(self, own: EvosaxState, context: Context) -> Array | None:
        mean = getattr(own.inner, "mean", None)
        if mean is None or mean.ndim > 1:
            return None
        mean = mean[None].astype(own.u.dtype)
        return own.points(context.space, mean)[0]


def _traced(name: str, source: tuple[Any, ...], tracer: FunctionTracer) -> tuple[Traced]:
    """How evosax calls the user's functions is its own affair, so a whole generation is traced.

    The program is never run, but only compared. In a tuple, the engine leaves it its data.
    """
    (algorithm, population, params, options), layout = source, tracer.layout
    strategy = Evosax(algorithm, population, params=params, options=options)

    def generation(words: Array) -> Array:
        key = as_key(words)
        u = jax.random.normal(key, (population, layout.size), layout.dtype)
        u, inner = strategy._asked(layout, key, strategy._begin(layout, key, u, u[:, 0]))
        u = u.reshape(-1, layout.size).astype(layout.dtype)
        return strategy._asked(layout, key, strategy._told(layout, key, u, inner, u[:, 0]))[0]

    examples = [(np.array([0, i], np.uint32),) for i in range(3)]
    try:
        return (tracer.traced("options", source, generation, examples, plain=False),)
    except UntraceableError as error:
        raise TypeError(f"{error}.") from error


class _Prepared(Evosax):
    """As it is compiled. Its float parameters are leaves, so that a grid over them compiles once.

    With functions of the user's, it shares compiled code only while they compute the same.
    """

    _: dataclasses.KW_ONLY
    floats: dict[str, Any]
    generation: Any = parts.function_field(_traced, name="options")

    def _built(self, layout: Layout) -> tuple[Any, Any]:
        algorithm, params = super()._built(layout)
        floats = {name: jnp.asarray(v).astype(layout.dtype) for name, v in self.floats.items()}
        return algorithm, params.replace(**floats)


@parts.shown.register
def _shown(prepared: _Prepared) -> Evosax:
    given = {field.name: getattr(prepared, field.name) for field in dataclasses.fields(Evosax)}
    given["params"] = dict(prepared.params) | prepared.floats
    return Evosax(**given)


@grid.hyperparameters.register
def _hyperparameters(strategy: Evosax) -> list[str]:
    return [*vars(strategy), *strategy._parameters(_ANY_SIZE, np.dtype(np.float32))]


@grid.vary.register
def _vary(strategy: Evosax, changes: Mapping[str, Any]) -> Evosax:
    own = {name: value for name, value in changes.items() if name in vars(strategy)}
    known = set(_hyperparameters(strategy)) - set(own)
    params = dict(strategy.params) | {name: v for name, v in changes.items() if name in known}
    own.setdefault("params", params)
    return dataclasses.replace(strategy, **own)


def _build(kind: Any, population: int, options: Any, size: int, dtype: np.dtype) -> tuple[Any, Any]:
    with jax.ensure_compile_time_eval():
        algorithm = kind(population, solution=jnp.zeros(size, dtype), **dict(options))
        return algorithm, algorithm.default_params


@functools.lru_cache(64)
def _parameters(*arguments: Any) -> dict[str, bool]:
    defaults = _build(*arguments)[1]
    return {
        field.name: field.metadata.get("pytree_node", True)
        and isinstance(value := getattr(defaults, field.name), float | np.floating | jax.Array)
        and jnp.ndim(value) == 0
        and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        for field in dataclasses.fields(defaults)
    }


def _key(random: Random, purpose: int) -> Array:
    return as_key(*random.words(purpose, (2,)))


def _tame(cost: Array) -> Array:
    """Costs that arithmetic can bear: NaN and +inf become one spread worse than the worst."""
    finite = ranking.is_finite(cost)
    worst, best = (
        f(cost, where=finite, initial=v) for f, v in ((jnp.max, -np.inf), (jnp.min, np.inf))
    )
    beyond = jnp.where(
        finite.any(), worst + jnp.maximum(worst - best, 1), np.sqrt(np.finfo(cost.dtype).max)
    )
    return jnp.where(finite, cost, jnp.where(cost > 0, beyond, jnp.where(finite.any(), best, 0)))
