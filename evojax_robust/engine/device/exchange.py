"""The one call in each generation of a lane whose objective is evaluated outside JAX.

Such a call costs about ten microseconds for each array that passes, and a portfolio has over a
hundred. So the small leaves of a trial are packed into one array for each dtype, and only the
arrays that have changed come out.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.strategy.lazy import LazyPopulation
from evojax_robust.engine.device import trial
from evojax_robust.engine.device.slots import as_tile, lane_of
from evojax_robust.engine.device.table import Table
from evojax_robust.engine.device.trial import LoopConfig
from evojax_robust.engine.objective.objective import Observed

#: A leaf of more numbers stays on its own, where it is not copied unless it changes.
_SMALL = 256

#: New arrays, by their places among all that a `Packing` makes.
Changes = dict[int, Array]


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the pytree (trials, strategy, limits) of a tile of one lane goes into few arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # for each array, the places of its leaves

    @classmethod
    def of(cls, tree: Any) -> Self:
        """What the host reads in each generation stays on its own."""
        leaves, structure = jax.tree.flatten(tree)
        trials = jax.tree.unflatten(structure, range(len(leaves)))[0]
        state, groups = trials.state, dict[Any, list[int]]()
        read = jax.tree.leaves((state.asked, state.repeats, state.random, trials.status))
        for place, leaf in enumerate(leaves):
            is_alone = leaf.size > _SMALL or place in read or not isinstance(leaf.dtype, np.dtype)
            groups.setdefault(place if is_alone else leaf.dtype.name, []).append(place)
        return cls(structure, tuple(a.shape for a in leaves), tuple(map(tuple, groups.values())))

    @property
    def places(self) -> Any:
        """The pytree with, for each leaf, the place of its array."""
        found = {leaf: place for place, group in enumerate(self.groups) for leaf in group}
        return self.structure.unflatten(found[leaf] for leaf in range(len(found)))

    def packed(self, tree: Any) -> list[Any]:
        """Its arrays, made on the host; or, from shapes, theirs."""
        leaves = jax.tree.leaves(tree)
        groups = ([leaves[i] for i in group] for group in self.groups)
        if isinstance(leaves[0], Array | np.ndarray):
            return [_joined(np, group) for group in groups]
        return [jax.eval_shape(functools.partial(_joined, jnp), group) for group in groups]

    def unpacked(self, arrays: Sequence[Any], xp: Any = np) -> Any:
        """The inverse of `packed`."""
        leaves = {}
        for group, array in zip(self.groups, arrays, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            vector, start = xp.asarray(array), 0
            for place in group:
                stop = start + math.prod(self.shapes[place])
                leaves[place], start = vector[start:stop].reshape(self.shapes[place]), stop
        return self.structure.unflatten(leaves[place] for place in range(len(leaves)))


class Reply(NamedTuple):
    """The end of one generation, and the start of the next."""

    told: Changes
    asked: Changes  # from the trial as told
    row: Table
    points: Array | None  # those asked for, if the state does not hold them


def tell_and_ask(
    config: LoopConfig, packing: Packing, arrays: list[Array], observed: Array, is_told: Array
) -> Reply:
    """`observed` is an `Observed`, stacked, with a last row that begins with the calls spared.

    Unless it `is_told` it only asks. So every ask is by the same code, and rounds alike.
    """
    trials, strategies, limits = packing.unpacked(arrays, jnp)
    before, strategy = lane_of((trials, strategies), 0)

    def tell(asked: trial.Trial) -> trial.Trial:
        asked = asked._replace(state=asked.state.refunded(observed[2, 0]))
        return trial.tell(config, limits, strategy, asked, Observed(*observed[:2]))

    told = lax.cond(is_told, tell, lambda same: same, before)
    row = trial.measure(config.objective, config.recorded, strategy, told)

    def changes(old: Any, new: Any) -> Changes:
        pairs = enumerate(zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True))
        changed = {place for place, (a, b) in pairs if a is not b}
        leaves = jax.tree.leaves((as_tile(new), strategies, limits))
        return {
            place: _joined(jnp, [leaves[i] for i in group])
            for place, group in enumerate(packing.groups)
            if not changed.isdisjoint(group)
        }

    asked = trial.ask(strategy, told)
    points = asked.state._points if isinstance(asked.state.asked, LazyPopulation) else None
    return Reply(changes(before, told), changes(told, asked), *as_tile((row, points)))


def _joined(xp: Any, leaves: list[Any]) -> Any:
    if len(leaves) == 1:
        return leaves[0]
    return xp.concatenate([xp.asarray(leaf).ravel() for leaf in leaves])
