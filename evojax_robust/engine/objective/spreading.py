"""Evaluating a population in slices, to bound memory, and on several devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.devices import platform

_AXIS = "population"


@dataclasses.dataclass(frozen=True)
class Spread:
    """Where and how many at a time the members of a population are evaluated."""

    batch_size: int | None = None
    devices: tuple[Any, ...] = ()

    @classmethod
    def checked(cls, batch_size: int | None, shard_population: bool, jit: bool) -> "Spread":
        """Validate the user's arguments."""
        checks.flag("shard_population", shard_population)
        if not jit and shard_population:
            raise ValueError(
                "shard_population is for JAX's devices: with jit=False pass an executor."
            )
        devices = tuple(jax.local_devices(backend=platform())) if shard_population else ()
        batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        return cls(batch_size, devices if len(devices) > 1 else ())

    def map(self, function: Callable[..., Any], shared: Any, *rows: Any) -> Any:
        """`function(shared, *row)` for each row of the arrays in `rows`."""
        if not self.devices:
            return self._in_slices(function, shared, *rows)
        size, split = _count(rows), PartitionSpec(_AXIS)
        filled = np.arange(size + -size % len(self.devices)) % size
        results = jax.shard_map(
            functools.partial(self._in_slices, function),
            mesh=self._mesh,
            in_specs=(PartitionSpec(), *[split] * len(rows)),
            out_specs=split,
            check_vma=False,
        )(shared, *(rows if len(filled) == size else jax.tree.map(lambda a: a[filled], rows)))
        return self.everywhere(jax.tree.map(lambda a: a[:size], results))

    def everywhere(self, tree: Any) -> Any:
        """`tree`, whole on each device: they all run the strategy, and exchange only fitness."""
        if not self.devices:
            return tree
        whole = NamedSharding(self._mesh, PartitionSpec())
        return jax.tree.map(lambda a: lax.with_sharding_constraint(a, whole), tree)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    def _in_slices(self, function: Callable[..., Any], shared: Any, *rows: Any) -> Any:
        size, each = _count(rows), jax.vmap(functools.partial(function, shared))
        if self.batch_size is None or self.batch_size >= size:
            return each(*rows)
        # The last slice overlaps the one before, so that one compiled body serves all.
        count = -(-size // self.batch_size)
        width = -(-size // count)
        starts = np.minimum(np.arange(count) * width, size - width).astype(np.int32)

        def one(start: jax.Array) -> Any:
            return each(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width), rows))

        first_places = np.unique(starts[:, None] + np.arange(width), return_index=True)[1]
        return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[first_places], lax.map(one, starts))


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])
