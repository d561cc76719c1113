"""Checks of what the user's methods return, with errors that name the method and the fix."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import like
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Centre, First, Members, Proposal, Update, Verdict


class Guard:
    """For one call of a method. It has a function of each method's name, for its result."""

    def __init__(self, method: str, own: Any, context: Context, is_multi_objective: bool) -> None:
        """`method` is such as "Swarm.update", and `own` is the state that it was given."""
        self._method, self._own, self._context = method, own, context
        self._space, self._dtype = context.space, context.space.layout.dtype
        self._is_multi_objective = is_multi_objective

    def start(self, result: Any) -> Any:
        if isinstance(result, First):
            return First(self._space.clip(self._points(result.points)), self._arrays(result.own))
        return self._arrays(result)

    def propose(self, result: Any) -> tuple[Any, Any]:
        if isinstance(result, Proposal) or not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{self._method} must end with `return points, own`.")
        points, own = result
        if not isinstance(points, Proposal):
            return self._points(points), self._state(own)
        rows, repeats = self._points(points.points), jnp.asarray(points.repeats)
        return Proposal(
            rows, self._array("repeats", repeats, rows.shape[:1], repeats.dtype)
        ), self._state(own)

    def admits(self, result: Any) -> Array | None:
        if result is None:
            return None
        return self._array("flags", result, self._context.repeats.shape, np.dtype(bool))

    def update(self, result: Any) -> Any:
        if isinstance(result, Update):
            return Update(self._state(result.own), self._point(result.best))
        return self._state(result)

    def members(self, result: Any) -> Members | None:
        if result is None:
            return None
        if not isinstance(result, tuple) or not (len(result) == 2 or isinstance(result, Members)):
            raise TypeError(f"{self._method} must end with `return points, cost`.")
        points = self._space.clip(self._points(result[0]))
        shape = len(points), *jnp.shape(result[1])[1:2] * self._is_multi_objective
        return Members(points, self._array("costs", result[1], shape), *result[2:])

    def with_members(self, result: Any) -> Any:
        return like(widened(self._method, self._state(result), self._own), self._own)

    rescore = with_members

    def centre(self, result: Any) -> Any:
        if isinstance(result, Centre):
            return result._replace(point=self._point(result.point))
        return None if result is None else self._point(result)

    def converged(self, result: Any) -> Any:
        return result if isinstance(result, Verdict) else self._array("answer", result, ()) != 0

    def records(self, result: Any) -> dict[str, Array]:
        """As floats, since NaN fills the history of a trial that has ended."""
        if not isinstance(result, Mapping) or not all(
            isinstance(name, str) and name.isidentifier() and value is not None
            for name, value in result.items()
        ):
            raise TypeError(
                f"{self._method} must return a dict from names such as 'top_speed' to arrays; "
                f"got {result!r:.80}."
            )
        return {name: jnp.asarray(value).astype(self._dtype) for name, value in result.items()}

    def _points(self, points: Any) -> Any:
        shape, size = getattr(points, "shape", None), self._space.size
        if shape is None or len(shape) != 2 or shape[1] != size or not shape[0]:
            got = f"a {type(points).__name__}" if shape is None else f"shape {shape}"
            raise ValueError(
                f"{self._method} must return its points first, as an array of shape "
                f"(rows, space.size), here (rows, {size}); got {got}."
            )
        return jnp.asarray(points).astype(self._dtype)

    def _point(self, point: Any) -> Array:
        return self._space.clip(self._array("point", point, (self._space.size,)))

    def _array(self, what: str, value: Any, shape: tuple[int, ...], dtype: Any = None) -> Array:
        if value is None or jnp.shape(value) != shape:
            raise ValueError(
                f"The {what} that {self._method} returns must have shape {shape}; "
                f"got {None if value is None else jnp.shape(value)}."
            )
        return jnp.asarray(value).astype(self._dtype if dtype is None else dtype)

    def _state(self, own: Any) -> Any:
        structures: list[Any] = [jax.tree.structure(tree) for tree in (self._own, own)]
        if structures[0] != structures[1]:
            given, returned = (
                {
                    f"own{jax.tree_util.keystr(path[:1])}"
                    for path, _ in jax.tree.leaves_with_path(tree)
                }
                for tree in (self._own, own)
            )
            differing = ", ".join(sorted(given ^ returned)) or "their containers"
            raise ValueError(
                f"{self._method} must return a state with the parts that start gave it, but the "
                f"two differ in {differing:.200}."
            )
        return self._arrays(own)

    def _arrays(self, own: Any) -> Any:
        """`own` as arrays. A number without a dtype of its own takes that of the search."""

        def array(path: Any, leaf: Any) -> Array:
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
                raise TypeError(
                    f"The state that {self._method} returns may hold only arrays and numbers, in "
                    f"dicts, lists and tuples; own{jax.tree_util.keystr(path)} is {leaf!r:.60}."
                )
            value = jnp.asarray(leaf)
            if not jax.typeof(value).weak_type:
                return value
            is_float = jnp.issubdtype(value.dtype, jnp.floating)
            return jax.lax.convert_element_type(value, self._dtype if is_float else value.dtype)

        return jax.tree.map_with_path(array, own)


def widened(method: str, before: Any, after: Any) -> Any:
    """The state `before`, with room for the values of `after`, which `method` returned."""

    def one(path: Any, old: Array, new: Any) -> Array:
        if old.ndim and new.ndim and old.shape != new.shape:
            raise ValueError(
                f"{method} changes the shape of own{jax.tree_util.keystr(path)} from {old.shape} "
                f"to {new.shape}. Shapes are fixed: begin with the full size in start, and mask "
                "what is not in use."
            )
        if old.dtype != new.dtype:
            with jax.numpy_dtype_promotion("standard"):
                old = old.astype(jnp.promote_types(old.dtype, new.dtype))
        return jnp.broadcast_to(old, old.shape or new.shape)

    return jax.tree.map_with_path(one, before, after)
