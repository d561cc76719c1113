"""The shifts, matrices, permutations and biases of a function: the organisers', or generated."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from evojax_robust.problems.cec import files
from evojax_robust.problems.cec.recipes import HYBRID_1, RECIPES
from evojax_robust.problems.transforms import orthogonal


class Instance(NamedTuple):
    """One entry for each component. Only a hybrid uses its order, which counts from 0."""

    shifts: np.ndarray
    matrices: np.ndarray
    orders: np.ndarray
    biases: np.ndarray


def load(function: int, dim: int, source: Path) -> Instance:
    """The organisers' instance. Their files for a composition have room for ten components."""
    recipe = RECIPES[function]
    used, stored = len(recipe.components), 10 if recipe.is_composition else 1
    names = {"shifts": f"shift_data_{function}.txt", "matrices": f"M_{function}_D{dim}.txt"}
    if any(component.is_hybrid for component in recipe.components):
        names["orders"] = f"shuffle_data_{function}_D{dim}.txt"
    if recipe.is_composition:
        names["biases"] = f"bias_{function}.txt"
    found = dict(zip(names, files.find(source, list(names.values())), strict=True))

    shifts = found["shifts"].table(stored, 100)[:used, :dim]
    if np.abs(shifts).max() > 100:
        raise found["shifts"].damaged("a shift lies outside [-100, 100]")
    matrices = found["matrices"].table(stored * dim, dim).reshape(stored, dim, dim)[:used]
    orders, biases = np.tile(np.arange(dim), (used, 1)), np.zeros(used)
    if "orders" in found:
        orders = found["orders"].table(1, stored * dim).reshape(stored, dim)[:used] - 1
        if np.any(np.sort(orders) != np.arange(dim)):
            raise found["orders"].damaged(f"it is not made of permutations of 1 to {dim}")
    if "biases" in found:
        biases = found["biases"].table(1, stored)[0, :used]
        if biases.min() != 0:
            raise found["biases"].damaged(f"the lowest of the first {used} biases is not 0")
    return Instance(shifts, matrices, orders.astype(int), biases)


def generate(function: int, dim: int, seed: int) -> Instance:
    """A random instance with the structure of the organisers'.

    Each matrix couples the coordinates within blocks: a lone hybrid's groups, and otherwise
    30%, 30% and 40% of them, drawn at random. Only F6's matrix is orthogonal.
    """
    recipe = RECIPES[function]
    count, first = len(recipe.components), recipe.components[0]
    generator = np.random.default_rng([seed, function, dim])
    shifts = generator.uniform(-80, 80, (count, dim))
    orders = np.array([generator.permutation(dim) for _ in range(count)])
    aligned = first.is_hybrid and not recipe.is_composition
    sizes = (first if aligned else HYBRID_1).sizes(dim) if aligned or dim >= 10 else [dim]
    matrices = np.zeros((count, dim, dim))
    for matrix, order in zip(matrices, orders, strict=True):
        members = order if aligned else generator.permutation(dim)
        for block in np.split(members, np.cumsum(sizes)[:-1]):
            stretch = generator.uniform(1, 1 if function == 6 else 2, len(block))
            left, right = (orthogonal(generator, len(block)) for _ in range(2))
            matrix[np.ix_(block, block)] = left * stretch @ right
    return Instance(shifts, matrices, orders, generator.permutation(np.array(recipe.biases, float)))
