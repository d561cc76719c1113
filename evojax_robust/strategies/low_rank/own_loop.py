"""Evaluating a population for a loop of the user's own."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics import checks, ordered
from evojax_robust.core.basics.pytree import is_whole
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.lazy import LazyPopulation
from evojax_robust.core.tracing.hoisting import shape_of
from evojax_robust.core.tracing.traced import Traced


def evaluated(
    objective: Callable[..., Any],
    space: Space,
    population: LazyPopulation,
    args: Sequence[Any],
    in_axes: Any,
    batch_size: int | None,
) -> Any:
    """The objective's results for every member.

    It is traced at every call, and compiled only if it has changed.
    """
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    is_own = _differs_by_member(args, in_axes, len(population))
    leaves = jax.tree.leaves(tuple(args), is_whole)
    structure = ordered.structure(tuple(args), is_whole)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array | np.ndarray | float)]
    own = {i: jnp.asarray(leaves[i]) for i in places if is_own[i]}
    shared = {i: jnp.asarray(leaves[i]) for i in places if not is_own[i]}

    def function(layout: Layout, x: Array, own: dict[int, Any], shared: dict[int, Any]) -> Any:
        filled = (dict(enumerate(leaves)) | own | shared).values()
        return objective(layout.unflatten(x), *structure.unflatten(filled))

    row = {i: jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for i, a in own.items()}
    traced = Traced(function, [jax.tree.map(shape_of, (space.layout, space.step, row, shared))])
    run = _compiled if traced.is_concrete else _for_all
    return run(traced.without_data, batch_size, traced.data, space, population, own, shared)


def _for_all(
    function: Traced,
    batch_size: int | None,
    data: Sequence[Array],
    space: Space,
    population: LazyPopulation,
    own: Any,
    shared: Any,
) -> Any:
    rows, call = population.by_row(space)
    whole = functools.partial(function.with_data(data), space.layout)

    def one(row: tuple[Any, Any]) -> Any:
        return call(lambda x: whole(x, row[1], shared), row[0])

    if batch_size is None:
        return jax.vmap(one)((rows, own))
    return lax.map(one, (rows, own), batch_size=batch_size)


_compiled = jax.jit(_for_all, static_argnums=(0, 1))


def _differs_by_member(args: Sequence[Any], in_axes: Any, size: int) -> list[bool]:
    """For each leaf of `args`, whether it has a row for each member."""
    axes = in_axes if isinstance(in_axes, tuple | list) else [in_axes] * len(args)
    if len(axes) != len(args) or not all(axis is None or axis == 0 for axis in axes):
        raise ValueError(
            f"in_axes must give None or 0 for each of the {len(args)} arguments that follow the "
            f"state, or one of those for all; got {in_axes!r:.80}."
        )
    flags = []
    for number, (argument, axis) in enumerate(zip(args, axes, strict=True)):
        leaves = jax.tree.leaves(argument, is_whole)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        if axis == 0 and any(shape[:1] != (size,) for shape in shapes):
            raise ValueError(
                f"in_axes is 0 for args[{number}], so its arrays need a row for each of the {size} "
                f"members; their shapes are {shapes}. For what all members share, give None."
            )
        flags += [axis == 0] * len(leaves)
    return flags
