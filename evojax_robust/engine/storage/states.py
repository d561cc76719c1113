"""The state of running trials as named arrays, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class MismatchError(ValueError):
    """A state was saved by a release that lays it out otherwise."""


def to_arrays(trials: Any, wide: bool) -> dict[str, np.ndarray]:
    """Each leaf under its path, leading with the trials. The space is given anew, not saved."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(trials):
        if name := _name(path):
            values = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
            values = values if wide else values[None]
            arrays[name] = values.view(_storable(values.dtype))
    return arrays


def from_arrays(arrays: dict[str, np.ndarray], like: Any, wide: bool) -> Any:
    """Trials `like` these, and on their devices, with the values in `arrays`."""
    names = {_name(path) for path, _ in jax.tree.leaves_with_path(like)} - {None}
    if names != {name for name in arrays if name.startswith("state/")}:
        raise MismatchError("its state was saved in another layout, by another release.")

    def restored(path: Any, leaf: Any) -> Any:
        if not (name := _name(path)):
            return leaf
        raw = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        values = arrays[name] if wide else arrays[name][0, ...]
        if values.shape != raw.shape or values.dtype != _storable(raw.dtype):
            raise MismatchError(f"its {name} was saved in another shape, by another release.")
        placed = jax.device_put(
            values.view(raw.dtype).copy(), raw.sharding if raw.committed else None
        )
        return (
            jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf))
            if _is_key(leaf)
            else placed
        )

    return jax.tree.map_with_path(restored, like)


def _name(path: Any) -> str | None:
    if jax.tree_util.GetAttrKey("space") in path:
        return None
    return "state/" + jax.tree_util.keystr(path, simple=True, separator=".")


def _storable(dtype: np.dtype) -> np.dtype:
    """NumPy's own dtypes as they are; others, such as bfloat16, as their bits."""
    return dtype if dtype.kind in "biuf" else np.dtype(f"u{dtype.itemsize}")


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
