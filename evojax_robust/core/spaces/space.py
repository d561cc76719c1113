"""The search space and the starting points, flat and checked."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_robust.core.basics import masks, memory, ordered
from evojax_robust.core.basics.pytree import STATIC, is_traced, pytree_dataclass
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import FIRST_POPULATION, Random, indices
from evojax_robust.core.spaces.bounds import Box, Pairs, as_box, template, warn_of_idle_bounds
from evojax_robust.core.spaces.coding import Coded, is_space
from evojax_robust.core.spaces.lattice import Lattice
from evojax_robust.core.spaces.layout import Layout, PyTree, as_solution

#: Numbers such as 1e20 and 1e30 are the usual ways of telling a solver "no bound". So a box gives
#: no scale where it is wider than `_HUGE_WIDTH`, and than `_HUGE_RATIO` times the start.
_HUGE_WIDTH, _HUGE_RATIO = 1e18, 1e9


@pytree_dataclass
class Population:
    """Solutions to start from, passed as `x0`.

    Attributes:
        x: A pytree like one solution, with a leading axis over the members.
        fitness: One value for each member. Without it they are evaluated in the first generation.
    """

    x: PyTree
    fitness: Any = None


@pytree_dataclass
class Space:
    """A box of flat vectors, with the way back to the user's pytree."""

    layout: Layout
    lower: Array  # [n]
    upper: Array  # [n]
    step: Array  # [n], a tenth of the box's width or, where it is open, of max(|x0|, 1)
    is_open: Array  # bool[n], whether either side is missing, or too far off to give a scale
    bounded: bool = dataclasses.field(metadata=STATIC)  # whether any bounds were given
    lattice: Lattice | None = None  # if some coordinates stand for integers or choices

    @property
    def size(self) -> int:
        """n, the number of coordinates."""
        return self.layout.size

    @property
    def free(self) -> int | None:
        """How many coordinates the bounds leave free, and at least 1; None if all, or if traced."""
        if not self.bounded or is_traced((self.lower, self.upper)):
            return None
        free = max(int(np.sum(np.asarray(self.lower) < np.asarray(self.upper))), 1)
        return None if free == self.size else free

    def at(self, coordinates: Array) -> "Space":
        """The space of only these coordinates, as a plain vector."""
        layout = Layout.of(np.zeros(len(coordinates), self.layout.dtype))
        whole = dataclasses.replace(self, layout=None)  # type: ignore[arg-type]
        return dataclasses.replace(jax.tree.map(lambda a: a[coordinates], whole), layout=layout)

    def clip(self, points: Array) -> Array:
        """The nearest points [..., n] inside the box."""
        leading = (None,) * (points.ndim - 1)
        return jnp.clip(points, self.lower[leading], self.upper[leading])

    def mean_of(self, points: Array, alive: Array) -> Array:
        """The mean of the `points` that are `alive`, without overflow."""
        shares = points / jnp.sum(alive).astype(points.dtype)
        return self.clip(jnp.sum(shares, axis=0, where=alive[:, None]))

    def anywhere(self, words: Array) -> Array:
        """Points uniform in the box, from random words [members, n]."""
        share = samplers.uniform(words).astype(self.layout.dtype)
        return self.clip((1 - share) * self.lower[None] + share * self.upper[None])

    def wide_step(self, init_step: PyTree) -> Array:
        """The standard deviation of a distribution that covers the box: a quarter of its width."""
        if init_step is not None:
            return self.spread("init_step", init_step)
        return jnp.where(self.is_open, self.step, 2.5 * self.step)

    def broad_step(self, init_step: PyTree) -> Array:
        """The spread of a first population that cannot widen fast: max(|x0|, 1) where open."""
        if init_step is not None:
            return self.spread("init_step", init_step)
        return jnp.where(self.is_open, 10 * self.step, self.step)

    def reflect(self, points: Array) -> Array:
        """`points` [members, n] mirrored once at the sides, so that none piles up on a side."""
        inside = self.clip(points)
        return self.clip(inside + (inside - points))

    def spread(self, name: str, value: PyTree) -> Array:
        """A hyperparameter given as a number, a vector or a pytree, for each coordinate."""
        return jnp.asarray(self.layout.spread(name, value), self.layout.dtype)


@pytree_dataclass
class Start:
    """What the user gave to start from: nothing, a point, or a population."""

    points: Array | None  # [members, n], best first if scored
    cost: Array | None  # [members]

    def population(self, space: Space, random: Random, size: int, step: Array) -> Array:
        """A first population: uniform in the box, or the given points and normal neighbours."""
        member, dtype = indices(size)[:, None], space.layout.dtype
        word = random.words(FIRST_POPULATION, (size, space.layout.size))[0]
        if self.points is None:
            return space.anywhere(word)
        given = len(self.leading(size))
        offset = jnp.where(member < given, 0, step[None] * samplers.normal(word).astype(dtype))
        return space.clip(self.points[np.arange(size) % given] + offset)

    def point(self, space: Space, random: Random) -> Array:
        """The first point that was given, or any in the middle fifth of the box."""
        if self.points is not None:
            return self.points[0]
        anywhere = space.anywhere(*random.words(FIRST_POPULATION, (1, space.layout.size)))
        return space.clip(0.2 * anywhere + (0.4 * space.lower + 0.4 * space.upper)[None])[0]

    def leading(self, size: int) -> Array:
        """The given points that fit a population of `size`. Only scored ones may be left out."""
        assert self.points is not None
        if len(self.points) > size and self.cost is None:
            raise ValueError(
                f"x0 has {len(self.points)} members but the strategy's population has {size}: pass "
                "their fitness, so that the best can be kept, or enlarge the population."
            )
        return self.points[:size]


def first_solution(x0: PyTree) -> PyTree:
    """The point `x0`, or the first member of a `Population`."""
    if not isinstance(x0, Population):
        return as_solution(x0)
    members = _members(x0)
    return ordered.tree_map(lambda a: a[0] if hasattr(a, "shape") else a, members)


def prepare(
    x0: PyTree, bounds: Any, dtype: DTypeLike | None = None, jit: bool = True
) -> tuple[Space, Start]:
    """Flatten `x0` and `bounds`, checking every value that is not being traced."""
    if not is_space(bounds):
        box = as_box(bounds)
        layout = Layout.of(template(box) if x0 is None else first_solution(x0), dtype)
        return _flattened(layout, x0, box, bounds is not None)
    is_population = isinstance(x0, Population)
    coded = Coded.of(bounds, x0.x if is_population else x0, is_population, dtype)
    own = Population(coded.x, x0.fitness) if is_population else coded.x
    plain = Layout.of(first_solution(own), dtype)
    space, start = _flattened(plain, None if x0 is None else own, coded.box, True)
    layout = coded.layout(plain, not jit)
    lattice = Lattice.of(layout.variables, layout.dtype)
    return dataclasses.replace(space, layout=layout, lattice=lattice), start


def _flattened(layout: Layout, x0: PyTree, box: Box, bounded: bool) -> tuple[Space, Start]:
    points, fitness = _flatten_start(layout, x0)
    if isinstance(box, Pairs):
        _check_pairs(box, layout)
    lower, upper = _flatten_box(layout, box, points)
    warn_of_idle_bounds(box, layout)

    xp = jnp if is_traced((lower, upper, points)) else np
    with np.errstate(invalid="ignore"):
        tenth = 0.1 * upper - 0.1 * lower  # the width itself may overflow
    if points is None:
        is_open, magnitude = ~(tenth < np.inf), 1.0
        _warn_of_a_huge_box(layout, lower, upper, tenth)
    else:
        magnitude = xp.maximum(xp.abs(points).max(axis=0), 1.0)
        is_open = ~(tenth < np.sqrt(np.finfo(layout.dtype).max)) | _is_huge(tenth, magnitude)
    step = xp.where(is_open | (tenth == 0), 0.1 * magnitude, tenth)
    # Open sides stop at the largest finite value, so that no proposal is infinite.
    largest = layout.round_like_leaves(np.full(layout.size, np.finfo(float).max), -np.inf)
    lower, upper = xp.maximum(lower, -largest), xp.minimum(upper, largest)
    lower, upper, step = (xp.asarray(a, layout.dtype) for a in (lower, upper, step))
    # `device_put` compiles nothing, as `jnp.asarray` and `jnp.clip` would.
    low, high, step, is_open = jax.device_put((lower, upper, step, is_open))
    space = Space(layout, low, high, step, is_open, bounded)

    if points is None:
        return space, Start(None, None)
    points = jax.device_put(xp.clip(xp.asarray(points), lower[None], upper[None]))
    if fitness is None:
        return space, Start(points, None)
    cost = ranking.to_cost(jnp.asarray(fitness).astype(layout.dtype))
    order = jnp.argsort(cost)
    return space, Start(points[order], cost[order])


def _is_huge(tenth: Any, magnitude: Any) -> Any:
    """Where a box, given by a tenth of its width, is no scale for numbers of this magnitude."""
    return (tenth > 0.1 * _HUGE_WIDTH) & (tenth / _HUGE_RATIO > 0.1 * magnitude)


def _warn_of_a_huge_box(layout: Layout, lower: Any, upper: Any, tenth: Any) -> None:
    """Without x0 the box is the only scale there is, even if a side was meant as "no bound"."""
    if not is_traced(tenth) and (huge := _is_huge(tenth, np.abs(np.clip(0, lower, upper)))).any():
        i = int(np.argmax(huge))
        warnings.warn(
            f"Without x0 the search starts anywhere within the bounds, which have "
            f"{layout.describe(i)} in [{lower[i]:g}, {upper[i]:g}]. If so large a number stands "
            "for no bound, pass x0.",
            RuntimeWarning,
            stacklevel=4,
        )


def _members(population: Population) -> PyTree:
    members = as_solution(population.x)
    if type(members) in (list, tuple) and {
        np.ndim(row) for row in members if hasattr(row, "shape")
    } == {1}:
        # A list of vectors, such as earlier results, is a list of members.
        shapes = {np.shape(row) for row in members}
        if len(shapes) == 1 and np.shape(population.fitness) in ((), (len(members),)):
            return (jnp if is_traced(members) else np).stack(members)
    leading = {a.shape[:1] for a in jax.tree.leaves(members) if hasattr(a, "shape")}
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(
            "Every array in Population.x needs the same leading axis, with one row for each "
            f"member; the shapes are {jax.tree.map(np.shape, members)}."
        )
    return members


def _flatten_start(layout: Layout, x0: PyTree) -> tuple[Any, Any]:
    if x0 is None:
        return None, None
    if not isinstance(x0, Population):
        return layout.flatten(x0)[None], None
    members = _members(x0)
    size = len(jax.tree.leaves(members)[layout.searched[0].position])
    memory.require_population("len(Population.x)", size, layout)
    if x0.fitness is not None and np.shape(x0.fitness) != (size,):
        raise ValueError(
            f"Population.fitness must have shape ({size},), one value for each member; "
            f"got {np.shape(x0.fitness)}. From a result with trials, pick one trial first."
        )
    for position in layout.arrays:
        leaf = jax.tree.leaves(members)[position]
        if not is_traced(leaf) and not (leaf == leaf[:1]).all():
            raise ValueError(
                "Only floating-point leaves are searched, so the others must be the same for every "
                "member of Population.x. Make that leaf floating-point, or equal."
            )
    return layout.flatten(members, (size,)), masks.filled(x0.fitness)


def _check_pairs(pairs: Pairs, layout: Layout) -> None:
    if len(pairs.lower) != layout.size:
        raise ValueError(
            f"bounds has {len(pairs.lower)} pairs, which does not fit the solution's {layout.size} "
            "coordinates. Give one pair for each, or use Box(lower, upper)."
            + (" Only floating-point leaves count." if layout.arrays or layout.objects else "")
        )
    alike = is_traced(pairs) or all(
        len(np.unique(side)) == 1 for side in (pairs.lower, pairs.upper)
    )
    if len(layout.searched) > 1 and not alike:
        raise ValueError(
            "bounds as pairs cannot say which leaf of x0 each belongs to. Use Box(lower, upper) "
            "with pytrees like x0."
        )


def _flatten_box(layout: Layout, box: Box, points: Any) -> tuple[Any, Any]:
    """The sides, rounded inwards so that a point stays inside when cast to its leaves' dtypes."""
    lower = layout.spread("The lower side of bounds", box.lower, -np.inf)
    upper = layout.spread("The upper side of bounds", box.upper, np.inf)
    nearest = layout.round_like_leaves(lower), layout.round_like_leaves(upper)

    def refuse(where: np.ndarray, message: str) -> None:
        if where.any():
            i = int(np.argwhere(where)[0, -1])
            raise ValueError(message.format(f"{layout.describe(i)} in [{lower[i]}, {upper[i]}]"))

    if not is_traced((lower, upper)):
        refuse(np.isnan(lower) | np.isnan(upper), "bounds hold NaN: {}. An open side is None.")
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        refuse(empty, "bounds have lower above upper: {}. Give the lower bound first.")
        if points is None:
            is_open = np.isinf(nearest[0]) | np.isinf(nearest[1])
            refuse(is_open, "Pass x0, or finite bounds on every coordinate; these have {}.")
        elif not is_traced(points):
            refuse(~np.isfinite(points), "x0 must be finite, but is not at {}.")
            outside = (points < nearest[0]) | (points > nearest[1])
            with np.errstate(over="ignore"):  # a float32 start on a bound, in a float64 search
                coarse = np.stack([lower, upper]).astype(np.float32)
            outside &= (points != coarse[0]) & (points != coarse[1])
            refuse(outside, "x0 is outside the bounds, which need {}. Move x0 or widen them.")

    xp = jnp if is_traced((lower, upper)) else np
    inner = layout.round_like_leaves(lower, np.inf), layout.round_like_leaves(upper, -np.inf)
    holds_a_value = inner[0] <= inner[1]
    low, high = (xp.where(holds_a_value, side, nearest[0]) for side in inner)
    return low, high
