"""A recipe and an instance, assembled into a problem."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.problems.cec import instances
from evojax_robust.problems.cec.recipes import RECIPES, Component, Recipe
from evojax_robust.problems.classic import as_vector
from evojax_robust.problems.problem import Problem

_UNDERFLOW = 1075 * np.log(2)  # exp(-this) rounds to 0 in float64


def cec2015(
    function: int,
    dim: int,
    data: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    offset: bool = True,
) -> Problem:
    """A function of the CEC 2015 learning-based benchmark, on [-100, 100].

    The suite is that of Liang, Qu, Suganthan and Chen 2014. Where their report and their program
    disagree, this follows the program.

    Args:
        function: The function's number, from 1 to 15.
        dim: 10, 30, 50 or 100 with `data`; a generated instance allows most dimensions.
        data: The organisers' folder or zip, which is not shipped. Without it a random instance
            is generated, marked in its name, whose results are not comparable with published ones.
        seed: Picks the generated instance; it has no effect with `data`.
        offset: Whether the minimum is 100 * function, as published. If not it is 0: the value is
            the error, and a small error keeps its precision.
    """
    function, dim = checks.count("function", function), checks.count("dim", dim, 2)
    seed = checks.count("seed", seed, 0)
    _check(function, dim, data, offset)
    if data is None:
        name, instance = f"cec2015_f{function} (generated)", instances.generate(function, dim, seed)
    else:
        name = f"cec2015_f{function}"
        instance = instances.load(function, dim, Path(data).expanduser())
    error, minimum = _error(function, instance), 100.0 * function if offset else 0.0

    def fn(x: ArrayLike) -> Array:
        value = error(as_vector(name, x, dim))
        return value + minimum if offset else value

    box = Box(np.full(dim, -100.0), np.full(dim, 100.0))
    optimum = instance.shifts[instance.biases.argmin()].copy()
    return Problem(fn, box, name=name, optimum=optimum, minimum=minimum)


def _check(function: int, dim: int, data: object, offset: object) -> None:
    if function not in RECIPES:
        raise ValueError(f"function must be a whole number from 1 to 15, got {function}.")
    checks.flag("offset", offset)
    if not isinstance(data, str | os.PathLike | None) or data == "":
        raise TypeError(f"data must be the path of a folder or a zip, or None, got {data!r:.80}.")
    if data is not None and dim not in (10, 30, 50, 100):
        raise ValueError(
            f"dim must be 10, 30, 50 or 100 with the organisers' data, got {dim}. "
            "Leave data out for a generated instance."
        )
    if not RECIPES[function].serves(dim):
        larger = next(filter(RECIPES[function].serves, itertools.count(dim)))
        raise ValueError(
            f"dim={dim} leaves a part of function {function} too few coordinates. "
            f"Use dim={larger}, or any multiple of 10."
        )


def _error(function: int, instance: instances.Instance) -> Callable[[Array], Array]:
    """The function without its offset. Permutations and scales are folded into the matrices."""
    recipe, dim = RECIPES[function], instance.shifts.shape[1]
    matrices = instance.matrices.copy()
    if function == 9:  # alone in the suite, its first component is not rotated
        matrices[0] = np.eye(dim)
    for matrix, order, component in zip(matrices, instance.orders, recipe.components, strict=True):
        scales = np.repeat([part.scale for part in component.basics], component.sizes(dim))
        matrix[:] = scales[:, None] * (matrix[order] if component.is_hybrid else matrix)

    def single(x: Array) -> Array:
        moved = x - instance.shifts[0].astype(x.dtype)
        z = dot(matrices[0].astype(x.dtype), moved)
        return _value(recipe.components[0], z)

    def composition(x: Array) -> Array:
        # Shifting before the product keeps z exact at every centre, where some parts have a cusp.
        moved = x[None] - instance.shifts.astype(x.dtype)
        each = (((2,), (1,)), ((0,), (0,)))
        z = lax.dot_general(matrices.astype(x.dtype), moved, each, precision="highest")
        values = jnp.stack([_value(part, z[i]) for i, part in enumerate(recipe.components)])
        heights = np.array(recipe.lambdas, x.dtype) * values + instance.biases.astype(x.dtype)
        weights = _weights(recipe, dim, jnp.sum(moved**2, axis=1))
        return jnp.sum(weights * heights) / jnp.sum(weights)

    return composition if recipe.is_composition else single


def _value(component: Component, z: Array) -> Array:
    edges = itertools.pairwise([0, *itertools.accumulate(component.sizes(z.size))])
    values = [part.formula(z[a:b]) for part, (a, b) in zip(component.basics, edges, strict=True)]
    return sum(values[1:], values[0])


def _weights(recipe: Recipe, dim: int, squares: Array) -> Array:
    """exp(-d / 2 dim σ²) / √d for the squared distances d, up to a common factor.

    At a component's centre only that component counts. Far outside the box, where all the weights
    underflow in the organisers' program, they are all equal.
    """
    widths = 2.0 * dim * np.square(recipe.sigmas)
    reach = widths * (_UNDERFLOW - np.log(widths * _UNDERFLOW) / 2)
    exponents = squares * (-1 / widths).astype(squares.dtype)
    roots = jnp.sqrt(jnp.where(squares == 0, 1, squares))
    weights = jnp.exp(exponents - jnp.max(exponents)) / roots
    weights = jnp.where(jnp.min(squares) == 0, (squares == 0).astype(squares.dtype), weights)
    return jnp.where(jnp.all(squares > reach.astype(squares.dtype)), 1, weights)
