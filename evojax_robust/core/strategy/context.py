"""What the methods of a strategy are given: the context, and its random numbers."""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics.pytree import STATIC, pytree_dataclass, static
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.kernels import elementwise
from evojax_robust.core.numerics.random import Random, as_key
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy import lazy

Shape = int | Iterable[int]


class Draws:
    """Random numbers. Each call gives new ones, so there is no key to split.

    The body of a `jax.lax` loop or of a `vmap` is called only once: take a `key()` into it.
    """

    def __init__(self, random: Random, dtype: np.dtype, purpose: int) -> None:
        self._random, self._dtype, self._first, self._made = random, dtype, purpose, 0

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal numbers."""
        return elementwise(samplers.normal, self._words(shape)).astype(self._dtype)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform numbers between 0 and 1, and never either."""
        return samplers.uniform(self._words(shape)).astype(self._dtype)

    def key(self) -> Array:
        """A key for any function of `jax.random`."""
        return as_key(self._words(2))

    def _words(self, shape: Shape) -> Array:
        self._made += 1
        sizes: Any = shape if np.iterable(shape) else [shape]
        return self._random.words(self._first + self._made, tuple(map(operator.index, sizes)))[0]

    def _stream(self) -> Random:
        """The generator for a first population. The first one is the same for every strategy."""
        if self._first == self._made == 0:
            self._made += 1
            return self._random
        return Random(self._words(2), self._random.clock)


@pytree_dataclass
class Context:
    """What a method knows about the search, besides the strategy's own state.

    Points are flat vectors of n numbers, whatever the pytree of a solution. A field is None in
    the methods for which it has no value.

    Attributes:
        space: It has `size` (n), the bounds `lower` and `upper`, `clip(points)` and `step`. An open
            side is the largest finite number. `step` is a scale for each coordinate: a tenth of the
            box's width or, where the box is open, of max(|x0|, 1).
        stream: The counter-based generator behind `random`. `stream.words(purpose, shape)` returns
            a list of one uint32 array, which is the same for one purpose throughout a generation.
        x0, x0_cost: In `start`, the starting points [members, n] and their costs, if given.
        level, doublings: In `start`, a strategy that `grows` uses 2 ** `level` times its
            population, and `level` is at most `doublings`.
        population: `points` as they were proposed, which for `LowRankES` is not an array.
        repeats: How often each row of `points` is evaluated.
        generation, evaluations: How many have been completed.
        scored: Whether the strategy has received any costs yet.
        best, best_cost: The best point so far and its cost. In `update`, before this generation.
        cost: In `update`, what to minimise: `value`, with infeasible rows ranked last.
        value: In `update`, the objective's value for each row, encoded as a cost.
        objectives: In `update`, with several objectives, their costs [rows, objectives]. One NaN or
            infinity stands for its whole row. `value` is then the first column. In `start` it has
            no rows.
        feasible: In `update` and `admits`, the share of each row's evaluations that the objective
            reported as feasible, if it reports that.
        violation: In `update`, by how much each row violates an outer wrapper's constraints.
        final: In `centre`, whether the point is the answer, and not just a record.
        lineage: In `members`, whether `parents` are wanted.
    """

    space: Space
    stream: Random
    x0: Any = None
    x0_cost: Any = None
    level: Any = 0
    doublings: int | None = static(None)
    population: Any = None
    repeats: Any = None
    generation: Any = None
    evaluations: Any = None
    scored: Any = None
    best: Any = None
    best_cost: Any = None
    cost: Any = None
    value: Any = None
    feasible: Any = None
    violation: Any = None
    final: bool = static(False)
    lineage: bool = static(False)
    objectives: Any = None
    _constraints: Any = None  # in `update` and `admits`, [rows, columns] about the constraints
    _inner: Any = None  # after `start`, the inner `State` of a user's wrapper
    _purpose: int = dataclasses.field(default=0, metadata=STATIC)  # of the first draw of `random`

    @classmethod
    def first(cls, space: Space, stream: Random, given: Start, objectives: int) -> Self:
        """That of the outermost `start`."""
        none = np.zeros((0, objectives), space.layout.dtype) if objectives > 1 else None
        return cls(space, stream, given.points, given.cost, objectives=none)

    @functools.cached_property
    def random(self) -> Draws:
        """Random numbers: `normal(shape)`, `uniform(shape)` and `key()`."""
        return Draws(self.stream, self.space.layout.dtype, self._purpose)

    @property
    def points(self) -> Array:
        """The latest proposal, [rows, n]. Before any, the first population."""
        return lazy.formed(self.space, self.population)

    @property
    def given(self) -> Start:
        """`x0` and `x0_cost`. `given.point(space, stream)` is `x0`, or a point near the middle."""
        return Start(self.x0, self.x0_cost)

    def sample(self, count: int, step: Array | None = None) -> Array:
        """Points [count, n], uniform within the bounds.

        In `start`, if there is an `x0`, they are `x0` and normal neighbours of it, with standard
        deviation `step`. In later methods they lie around the best point wherever the box is open.
        """
        space, count = self.space, operator.index(count)
        step = space.broad_step(None) if step is None else step
        if self.best is None:
            return self.given.population(space, self.random._stream(), count, step)
        words = self.random._words((count, space.size))
        near = self.best[None] + step[None] * samplers.normal(words).astype(step.dtype)
        return jnp.where(space.is_open[None], space.clip(near), space.anywhere(words))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields. It goes on with the same `random`.

        A new `cost` also becomes the `value` of the feasible rows, which is what wrappers pass on.
        """
        if "cost" in changes and "value" not in changes:
            changes["value"] = jnp.where(self.cost == self.value, changes["cost"], self.value)
        other = dataclasses.replace(self, **changes)
        if not changes.keys() & {"stream", "_purpose"}:
            vars(other)["random"] = self.random
        return other

    def with_cost(self, cost: Array) -> Self:
        """A copy in which only this `cost` is known of the rows, which may be other rows."""
        violation = None if self.violation is None else ranking.violation_in(cost)
        return self.replace(cost=cost, value=cost, feasible=None, violation=violation)

    def with_violation(self, violation: Array) -> Self:
        """A copy with the `violation` of further constraints added, for a wrapper to pass on."""
        return self.replace(
            violation=violation if self.violation is None else violation + self.violation
        )

    def restart(self, x0: Array | None = None) -> "Context":
        """A context for a later call of `start`, from the point `x0`, with new random numbers."""
        stream = Random(self.random._words(2), self.stream.clock)
        points = None if x0 is None else self.space.clip(x0[None])
        objectives = None if self.objectives is None else self.objectives[:0]
        return Context(
            self.space,
            stream,
            points,
            doublings=self.doublings,
            objectives=objectives,
            _inner=self._inner,
        )
