"""Which leaves of a neural-network library's model are not its parameters."""

import sys
from typing import Any

import jax


def settings(model: Any) -> list[bool]:
    """For each leaf, whether it is a setting or a statistic, whatever its type.

    Those are the Python numbers in an Equinox module, such as a dropout rate, and the variables of
    an NNX model other than `Param`, such as a running variance. Neither library is imported.
    """
    equinox, nnx = sys.modules.get("equinox"), sys.modules.get("flax.nnx")
    owners = (*([equinox.Module] if equinox else []), *([nnx.Variable] if nnx else []))
    flags = []
    for node in jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, owners)):
        leaves = jax.tree.leaves(node)
        if nnx and isinstance(node, nnx.Variable):
            flags += [not isinstance(node, nnx.Param)] * len(leaves)
        else:
            flags += [isinstance(node, owners) and not hasattr(leaf, "dtype") for leaf in leaves]
    return flags
