"""Calls to the public methods of a strategy, with checks of what they return.

A compiled loop needs a state of fixed shapes and dtypes. People write `0.0` for a velocity that
becomes a matrix, so the first state is widened to what a generation makes of it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import precision
from evojax_robust.core.basics.pytree import like
from evojax_robust.core.strategy.handles import Draws, SearchSpace

#: A dtype may take a generation to pass from one leaf of a state to the next.
_MOST_WIDENINGS = 8


class OwnState(NamedTuple):
    """The state of a strategy that is written as `start`, `propose` and `update`."""

    own: Any
    cost: Array  # of the latest proposals
    proposed_nan: Array  # whether any proposal has had a NaN


class Hooks:
    """The methods of one strategy, in a search of `size` coordinates of `dtype`."""

    def __init__(self, strategy: Any, size: int, dtype: np.dtype) -> None:
        self._name, self._size, self._dtype = type(strategy).__name__, size, dtype
        self._strategy = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), strategy)

    def start(self, random: Callable[[], Draws], space: SearchSpace) -> tuple[Any, int]:
        """The first state, in its lasting shapes and dtypes; and the rows of a proposal."""

        def generation(own: Any) -> tuple[Array, Any, Any]:
            points, asked = self._proposal(own, random(), space)
            cost = jnp.zeros(len(points), self._dtype)
            return points, asked, self._state("update", asked, points, cost, random())

        own = self._state("start", random(), space)
        for _ in range(_MOST_WIDENINGS):
            points, asked, told = jax.eval_shape(lambda state: generation(state), own)
            wider = self._widened("update", self._widened("propose", own, asked), told)
            if _types(wider) == _types(own):
                break
            own = wider
        return own, len(points)

    def propose(self, own: Any, random: Draws, space: SearchSpace) -> tuple[Array, Any]:
        """Points, which may be out of bounds, and the state."""
        points, after = self._proposal(own, random, space)
        return points, like(after, own)

    def update(self, own: Any, points: Array, cost: Array, random: Draws) -> Any:
        """The state after a generation."""
        return like(self._state("update", own, points, cost, random), own)

    def members(self, own: Any) -> tuple[Array, Array] | None:
        """The population and its costs, if the strategy keeps one."""
        if (members := self._call("members", own)) is None:
            return None
        points, cost = self._pair("members", members, "points, cost")
        points = self._points("members", points)
        return points, self._array("members", "costs", cost, points.shape[:1])

    def with_members(self, own: Any, points: Array, cost: Array) -> Any:
        """The state with other members."""
        after = self._state("with_members", own, points, cost)
        return like(self._widened("with_members", after, own), own)

    def centre(self, own: Any) -> Array | None:
        """The point to recommend under noise, if the strategy has one."""
        centre = self._call("centre", own)
        return None if centre is None else self._array("centre", "point", centre, (self._size,))

    def converged(self, own: Any) -> Array:
        """Whether the search should end."""
        return self._array("converged", "answer", self._call("converged", own), ()) != 0

    def records(self, own: Any) -> dict[str, Array]:
        """What can be recorded, as floats: NaN fills the history of a trial that has ended."""
        records = self._call("records", own)
        if not isinstance(records, Mapping) or not all(
            isinstance(name, str) and name.isidentifier() for name in records
        ):
            raise TypeError(
                f"{self._name}.records must return a dict from names such as 'top_speed' to "
                f"arrays; got {records!r:.80}."
            )
        return {name: jnp.asarray(value).astype(self._dtype) for name, value in records.items()}

    def _call(self, method: str, *arguments: Any) -> Any:
        # Copies of the containers, which a method may well change in place.
        arguments = jax.tree.map(lambda leaf: leaf, arguments)
        with precision.user_code():
            return getattr(self._strategy, method)(*arguments)

    def _proposal(self, own: Any, random: Draws, space: SearchSpace) -> tuple[Array, Any]:
        result = self._call("propose", own, random, space)
        points, after = self._pair("propose", result, "points, own")
        self._require_alike("propose", own, after)
        return self._points("propose", points), self._arrays("propose", after)

    def _state(self, method: str, *arguments: Any) -> Any:
        return self._arrays(method, self._call(method, *arguments))

    def _pair(self, method: str, result: Any, wanted: str) -> tuple[Any, Any]:
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{self._name}.{method} must end with `return {wanted}`.")
        return result

    def _points(self, method: str, points: Any) -> Array:
        shape = getattr(points, "shape", None)
        if shape is None or len(shape) != 2 or shape[1] != self._size or not shape[0]:
            got = f"a {type(points).__name__}" if shape is None else f"shape {shape}"
            raise ValueError(
                f"{self._name}.{method} must return its points first, as an array of shape "
                f"(rows, space.size), here (rows, {self._size}); got {got}."
            )
        return jnp.asarray(points).astype(self._dtype)

    def _array(self, method: str, what: str, value: Any, shape: tuple[int, ...]) -> Array:
        if value is None or jnp.shape(value) != shape:
            raise ValueError(
                f"The {what} that {self._name}.{method} returns must have shape {shape}; "
                f"got {None if value is None else jnp.shape(value)}."
            )
        return jnp.asarray(value).astype(self._dtype)

    def _arrays(self, method: str, own: Any) -> Any:
        """`own` as arrays. A number without a dtype of its own takes that of the search."""

        def array(path: Any, leaf: Any) -> Array:
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
                raise TypeError(
                    f"The state that {self._name}.{method} returns may hold only arrays and "
                    f"numbers, in dicts, lists and tuples; own{jax.tree_util.keystr(path)} is "
                    f"{leaf!r:.60}."
                )
            value = jnp.asarray(leaf)
            if not jax.typeof(value).weak_type:
                return value
            is_float = jnp.issubdtype(value.dtype, jnp.floating)
            return jax.lax.convert_element_type(value, self._dtype if is_float else value.dtype)

        return jax.tree.map_with_path(array, own)

    def _require_alike(self, method: str, before: Any, after: Any) -> None:
        structures: list[Any] = [jax.tree.structure(tree) for tree in (before, after)]
        if structures[0] != structures[1]:
            given, returned = (str(s).removeprefix("PyTreeDef")[1:-1] for s in structures)
            raise ValueError(
                f"{self._name}.{method} must return a state with the parts that start gave it, "
                f"{given:.200}; got {returned:.200}."
            )

    def _widened(self, method: str, before: Any, after: Any) -> Any:
        """`before`, with room for the values of `after`."""
        self._require_alike(method, before, after)

        def widened(path: Any, old: Array, new: Any) -> Array:
            if old.ndim and new.ndim and old.shape != new.shape:
                raise ValueError(
                    f"{self._name}.{method} changes the shape of own{jax.tree_util.keystr(path)} "
                    f"from {old.shape} to {new.shape}. Shapes are fixed: begin with the full size "
                    "in start, and mask what is not in use."
                )
            if old.dtype != new.dtype:
                with jax.numpy_dtype_promotion("standard"):
                    old = old.astype(jnp.promote_types(old.dtype, new.dtype))
            return jnp.broadcast_to(old, old.shape or new.shape)

        return jax.tree.map_with_path(widened, before, after)


def _types(tree: Any) -> list[Any]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
