"""The methods of a user's strategy, as what they compute now.

They are traced through a short search. Stores know the strategy again by it, so its space, its
objective and its "random" numbers are fixed here, apart from the real ones, and must never change.
"""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.core.strategy.handles import Draws, SearchSpace, Shape, as_shape
from evojax_robust.core.strategy.hooks import Hooks
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import ChangingError, FunctionTracer, UntraceableError

_GENERATIONS, _EXAMPLES = 8, 3


def recognised(strategy: Any, tracer: FunctionTracer) -> Traced:
    """A program that is equal for two strategies only if their methods compute the same."""
    name, layout = type(strategy).__name__, tracer.layout
    _require_numbers(strategy)
    leaves, structure = jax.tree.flatten(strategy)
    values = [
        np.ones(leaf.shape, layout.dtype) if is_traced(leaf) else np.asarray(leaf, layout.dtype)
        for leaf in leaves
    ]

    def search(seed: Array, hyperparameters: list[Array]) -> Any:
        hooks = Hooks(jax.tree.unflatten(structure, hyperparameters), layout.size, layout.dtype)
        return _search(hooks, _FixedSpace(layout.size, layout.dtype), seed, strategy._breeds)

    source = structure, tuple(value.shape for value in values)
    examples = [(np.int32(seed), values) for seed in range(_EXAMPLES)]
    try:
        return tracer.traced(f"the methods of {name}", source, search, examples, plain=False)
    except ChangingError as error:
        raise TypeError(
            f"{name} computes something else each time, which JAX would freeze. Draw random "
            "numbers from the argument `random`, and keep whatever changes in the state."
        ) from error
    except UntraceableError as error:
        raise TypeError(_advice(strategy, error.__cause__ or error)) from error
    except TypeError as error:
        if "integer scalar arrays" not in str(error):  # JAX's words for a traced float as a size
            raise
        raise TypeError(_advice(strategy, error)) from error


def _search(hooks: Hooks, space: SearchSpace, seed: Array, breeds: bool) -> Any:
    dtype = space.step.dtype

    def generation(own: Any, number: Array) -> tuple[Any, Array]:
        random = _FixedDraws(seed * 64 + number, dtype)
        points, own = hooks.propose(own, random, space)
        points = space.clip(points)
        own = hooks.update(own, points, jnp.sum((points - 0.3) ** 2, axis=1), random)
        members = hooks.members(own)
        if breeds and members is not None:
            own = hooks.with_members(own, members[0] / 2, members[1] / 2)
        return own, jnp.mean(points)

    own = hooks.start(lambda: _FixedDraws(seed * 64 + 63, dtype), space)[0]
    own, means = jax.lax.scan(generation, own, jnp.arange(_GENERATIONS, dtype=jnp.int32))
    others = hooks.members(own), hooks.centre(own), hooks.converged(own), hooks.records(own)
    return means, jax.tree.map(lambda a: jnp.mean(a.astype(dtype)), others)


class _FixedDraws(Draws):
    def __init__(self, seed: Array, dtype: np.dtype) -> None:
        self._seed, self._dtype, self._made = seed, dtype, 0

    def normal(self, shape: Shape = ()) -> Array:
        return 4 * self.uniform(shape) - 2

    def uniform(self, shape: Shape = ()) -> Array:
        return ((self._words(shape) >> 20).astype(self._dtype) + 0.5) / 4096

    def _words(self, shape: Shape) -> Array:
        self._made, sizes = self._made + 1, as_shape(shape)
        number = (self._seed * 256 + self._made).astype(jnp.uint32) * np.uint32(40503)
        words = (jax.lax.iota(jnp.uint32, math.prod(sizes)) + number) * np.uint32(2654435761)
        return ((words ^ words >> 15) * np.uint32(2654435761)).reshape(sizes)


class _FixedSpace(SearchSpace):
    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.size = size
        self.lower, self.upper, self.step = (jnp.full(size, v, dtype) for v in (-2, 3, 0.5))

    def sample(self, random: Draws, count: int) -> Array:
        return 5 * random.uniform((count, self.size)) - 2


def _require_numbers(strategy: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(strategy):
        if not isinstance(leaf, numbers.Real | np.bool_ | np.ndarray | jax.Array):
            raise TypeError(
                f"{type(strategy).__name__}{jax.tree_util.keystr(path)} is {leaf!r:.60}, which is "
                "not a number or an array: declare the field with er.static(...)."
            )
    for field in dataclasses.fields(strategy):
        try:
            hash(getattr(strategy, field.name) if field.metadata.get("static") else None)
        except TypeError:
            raise TypeError(
                f"{type(strategy).__name__}.{field.name} is static, so it must be hashable: use a "
                "tuple in place of a list, or leave er.static out for an array."
            ) from None


def _advice(strategy: Any, cause: BaseException) -> str:
    whole = [
        f"`{field.name}: {type(value).__name__} = er.static({value})`"
        for field in dataclasses.fields(strategy)
        if isinstance(value := getattr(strategy, field.name), int)
        and not field.metadata.get("static")
    ]
    return (
        f"JAX cannot trace the methods of {type(strategy).__name__} ({type(cause).__name__}). "
        "Write them with jax.numpy, and with jnp.where in place of `if`. A field that sets a shape "
        f"or a Python branch must be static{', as in ' + ' or '.join(whole) if whole else ''}."
    )
