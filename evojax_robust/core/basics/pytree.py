"""Frozen dataclasses that are JAX pytrees."""

import collections
import dataclasses
from collections.abc import Iterator, MappingView, Set
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

#: Field metadata for a size or a choice: part of the tree's structure, so a change recompiles.
STATIC = {"static": True}

#: Field metadata for a last child that is left out while it is None. Orbax stores even a None, and
#: could not restore a state from before the field was added.
OPTIONAL = {"optional": True}

#: The `inline` of a `jit` that is inlined as it is traced.
INLINE: Any = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True


def static(default: T) -> T:
    """Declare a field of a `Strategy` that is a size or a choice, with its default.

    Its value stays a Python object, which must be hashable, and each value compiles on its own.
    """
    return dataclasses.field(default=default, metadata=STATIC)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree_dataclass(cls: type[T], hidden: str | None = None) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, bar the `STATIC` ones, are pytree children.

    Unlike `jax.tree_util.register_dataclass`, rebuilding an instance skips `__post_init__`:
    JAX rebuilds trees around placeholders (axis numbers, shapes) that would fail validation.
    `hidden` names a static attribute that is no field, and that only some instances have.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    dynamic = tuple(f.name for f in fields if f.name not in fixed)
    with_hidden = (*fixed, hidden or "")
    has_optional = any(f.metadata.get("optional") for f in fields)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        names = with_hidden if hidden in vars(node) else fixed
        children = [getattr(node, n) for n in dynamic]
        if has_optional and children[-1] is None:
            del children[-1]
        return children, tuple(getattr(node, n) for n in names)

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=False)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(with_hidden, structure, strict=False))
        vars(node).update(zip(dynamic, children, strict=not has_optional))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def inlined(function: T) -> T:
    """`function` under `jit`; in another trace, what it passes through stays the same object."""
    return jax.jit(function, inline=INLINE)  # type: ignore[call-overload]


def choose(condition: jax.Array, yes: T, no: T) -> T:
    """One of two pytrees, both already computed."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def like(tree: Any, model: Any) -> Any:
    """`tree` in the dtypes and shapes of `model`, as a compiled loop needs of its state."""

    def cast(leaf: Any, other: Any) -> Any:
        is_key = jnp.issubdtype(other.dtype, jax.dtypes.prng_key)
        same = leaf if is_key else jnp.asarray(leaf).astype(other.dtype)
        return jnp.broadcast_to(same, other.shape)

    return jax.tree.map(cast, tree, model)


def is_tracing_failure(error: BaseException | None) -> bool:
    """Whether `error`, or one that it wraps, is about a tracer where an array was expected."""
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if "Tracer" in str(error) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False


def is_iterable_leaf(node: Any) -> bool:
    """An `is_leaf` for what users pass: without it JAX warns of a `zip`, a `range` and the like."""
    return isinstance(node, Iterator | MappingView | Set | range)


def is_whole(node: Any) -> bool:
    """An `is_leaf` for `args`. JAX cannot flatten a dict whose keys cannot be sorted."""
    if type(node) in (dict, collections.defaultdict):
        try:
            sorted(node)
        except TypeError:
            return True
    return is_iterable_leaf(node)


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is unknown because a JAX transformation is tracing it."""
    if isinstance(tree, float):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `scan` or another transformation of JAX's."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside
