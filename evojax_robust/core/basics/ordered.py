"""Rebuilding a pytree with the keys of its dicts in the order in which they were written.

JAX sorts the keys, which would swap the variables in `width, depth = x.values()`. The leaves stay
in JAX's order here, since stored results depend on it. Only the dicts that are rebuilt differ.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax


class _Node(NamedTuple):
    """One level of a pytree that has an unsorted dict somewhere in it."""

    level: Any  # the treedef of this node, with its children as leaves
    keys: tuple[Any, ...]  # as they were written; empty if it is not a dict
    children: tuple[Any, ...]
    num_leaves: int

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        rest = iter(leaves)
        parts = [part.unflatten(itertools.islice(rest, part.num_leaves)) for part in self.children]
        node = self.level.unflatten(parts)
        for key in self.keys:
            node[key] = node.pop(key)
        return node


def structure(tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """Like `jax.tree.structure`, but its `unflatten` keeps the order of the keys."""
    plain: Any = jax.tree.structure(tree, is_leaf)
    if jax.tree_util.treedef_is_leaf(plain):
        return plain
    level: Any
    parts, level = jax.tree.flatten(tree, lambda node: node is not tree)
    children = tuple(structure(part, is_leaf) for part in parts)
    is_unsorted = isinstance(tree, dict) and list(tree) != list(level.unflatten(parts))
    if not is_unsorted and all(map(is_sorted, children)):
        return plain
    return _Node(level, tuple(tree) if is_unsorted else (), children, plain.num_leaves)


def is_sorted(rebuilder: Any) -> bool:
    """Whether the result of `structure` rebuilds a pytree just as JAX would."""
    return not isinstance(rebuilder, _Node)


def keys(rebuilder: Any) -> list[Any]:
    """The keys of the unsorted dicts in the result of `structure`, as they were written."""
    if is_sorted(rebuilder):
        return []
    return [*rebuilder.keys, *(key for child in rebuilder.children for key in keys(child))]


def tree_map(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map`, keeping the order of the keys."""
    return structure(tree).unflatten(map(function, jax.tree.leaves(tree)))
