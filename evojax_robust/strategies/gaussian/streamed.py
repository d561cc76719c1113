"""Separable strategies for large models, which hold nothing of a population's size but itself.

Their updates need only weighted sums of z and z². Random bits are cheap and can be had twice, so
the z of long rows are drawn again when a population is told; on an accelerator, those of any rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.numerics.backends import anew, by_backend, for_later, recalled
from evojax_robust.core.numerics.kernels import moments, rows
from evojax_robust.core.numerics.random import FIRST_POPULATION, Random, indices
from evojax_robust.core.spaces.space import Space, Start
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Update
from evojax_robust.strategies.gaussian.base import Gaussian, GaussianState, draw

#: From this many coordinates a row is long enough to be worth a loop iteration of its own.
_STREAMED_FROM = 8192
_FIRST_ROW = 16  # the purpose of its words


class Redraw(NamedTuple):
    """How to draw the z of short rows again."""

    is_stored: Array  # whether there is no need, since the state's z are those of the latest ask
    clock: Array  # the instant at which the first population was drawn
    given: Array  # int32, how many of its rows the user gave
    x: Array | None  # [given or more, n], its leading rows; None without x0
    z: Array | None  # of those


class Replay(NamedTuple):
    """The z of a generation of long rows, as the means of drawing them again."""

    random: Random
    live: Array  # bool[λ]; the other rows have z = 0

    def row(self, space: Space, number: Array) -> Array:
        """The z [1, n] of a row or of a mirrored pair."""
        return draw(space, *self.random.words(_FIRST_ROW + number, (1, space.layout.size)))

    def rows(self, space: Space, numbers: Array) -> Array:
        """Those of several rows or pairs."""
        return draw(space, self.random.words_by_row(_FIRST_ROW + numbers, space.layout.size))

    def whole(self, space: Space, mirrored: bool) -> Array:
        """The z of every row, [λ, n]."""
        row, draws = indices(len(self.live)), len(self.live) // (1 + mirrored)
        z = self.rows(space, row % draws)
        return jnp.where(self.live[:, None], jnp.where(row[:, None] < draws, z, -z), 0)


class Streamed(Gaussian):
    """A separable strategy whose `_adapt` reads its samples through `_sums` alone."""

    _separable = True

    def _live(self, own: GaussianState, context: Context) -> Array | None:
        """Which rows of the next ask are samples, and not the centre; None for all."""
        return None

    def _sums(self, space: Space, z: Array | Replay, first: Array, second: Array) -> list[Array]:
        """Σ first z and Σ second z², for weights by row."""
        if not isinstance(z, Replay):
            return moments(z, first, second)
        first, second = (jnp.where(z.live, weights, 0) for weights in (first, second))
        if self._mirrored:
            first, second = jnp.subtract(*jnp.split(first, 2)), jnp.add(*jnp.split(second, 2))

        def add(number: Array, sums: list[Array]) -> list[Array]:
            (row,) = z.row(space, number)
            return [sums[0] + first[number] * row, sums[1] + second[number] * row * row]

        def row_by_row() -> list[Array]:
            zeros = jnp.zeros_like(space.step)
            return lax.fori_loop(jnp.int32(0), jnp.int32(len(first)), add, [zeros, zeros])

        def at_once() -> list[Array]:
            return moments(anew(z).rows(space, indices(len(first))), first, second)

        return by_backend(cpu=row_by_row, accelerator=at_once)

    def _first(self, random: Random, space: Space, start: Start) -> tuple[Any, GaussianState]:
        if space.layout.size < _STREAMED_FROM:
            first, search = super()._first(random, space, start)
            redraw = Redraw(jnp.ones((), bool), random.clock, jnp.int32(0), None, None)
            if start.points is not None:
                count = len(start.points) if start.cost is None else 0
                x, z = first[: max(count, 1)], search.z[: max(count, 1)]
                redraw = redraw._replace(given=jnp.int32(count), x=x, z=z)
            return first, search._replace(redraw=redraw)
        size, normal = self._size(space.layout.size), self._first_normal(random, space, start)
        given = normal.centre(space)[None] if start.points is None else start.leading(size)
        first = given[np.arange(size) % len(given)]
        kept = 0 if start.points is None or start.cost is not None else len(given)
        learner, cost = self._learner(space, normal, size, size), jnp.full_like(first[:, 0], np.inf)
        return first, GaussianState(learner, Replay(random, indices(size) >= kept), cost)

    def propose(self, own: GaussianState, context: Context) -> tuple[Any, GaussianState]:
        if own.redraw is not None:
            return self._ask_short(own, context)
        space, live = context.space, self._live(own, context)
        normal, size = own.learner.normal.returned(space), len(own.cost)
        own = own._replace(learner=own.learner._replace(normal=normal))
        kept = ~(own.z.live | context.scored)
        replay = Replay(context.stream, ~kept if live is None else ~kept & live)
        draws = size // (1 + self._mirrored)

        def write(number: Array, asked: Array) -> Array:
            z = replay.row(space, number)
            for row, signed in [(number, z), (number + draws, -z)][: 1 + self._mirrored]:
                (point,) = normal.points(space, jnp.where(replay.live[row], signed, 0))
                asked = asked.at[row].set(jnp.where(kept[row], asked[row], point))
            return asked

        def row_by_row() -> Array:
            return lax.fori_loop(jnp.int32(0), jnp.int32(draws), write, context.points)

        def at_once() -> Array:
            points = normal.points(space, replay.whole(space, self._mirrored))
            return jnp.where(kept[:, None], context.points, points)

        asked = by_backend(cpu=row_by_row, accelerator=at_once)
        return asked, own._replace(z=replay)

    def _ask_short(self, own: GaussianState, context: Context) -> tuple[Array, GaussianState]:
        def without_reading_the_last() -> tuple[Array, GaussianState]:
            normal = own.learner.normal.returned(context.space)
            points = normal.points(context.space, self._short_z(own, context, context.stream))
            new = own._replace(learner=own.learner._replace(normal=normal))
            return _led_by(own.redraw.x, own, context, points), new

        points, new = by_backend(
            cpu=lambda: self._ask_for(own, context, self._live(own, context)),
            accelerator=without_reading_the_last,
        )
        z, is_stored = for_later(new.z, own.z)
        return points, new._replace(z=z, redraw=own.redraw._replace(is_stored=is_stored))

    def _short_z(self, own: GaussianState, context: Context, random: Random) -> Array:
        first, size, live = own.redraw, len(context.points), self._live(own, context)
        random = Random(random.key, jnp.where(context.scored, random.clock, first.clock))
        purpose = jnp.where(context.scored, 0, FIRST_POPULATION + 1)
        z = self._samples(context.space, random, purpose, size)
        return _led_by(first.z, own, context, z if live is None else jnp.where(live[:, None], z, 0))

    def _z(self, own: GaussianState, context: Context) -> Any:
        z, redraw = own.z, own.redraw
        if redraw is None:
            return z
        return recalled(
            redraw.is_stored, lambda: z, lambda: self._short_z(own, context, anew(context.stream))
        )

    def _all_z(self, own: GaussianState, context: Context) -> Array:
        z = self._z(own, context)
        return z.whole(context.space, self._mirrored) if isinstance(z, Replay) else z

    def update(self, own: GaussianState, context: Context) -> Any:
        new = super().update(own, context)
        if own.redraw is None or own.extra is not None:  # long rows, or a population that grows
            return new
        row = lax.argmin(context.cost, 0, np.dtype(np.int32))

        def drawn_again() -> Array:
            z = rows(self._short_z(own, context, anew(anew(context.stream))), row[None])
            point = own.learner.normal.points(context.space, z)
            return _led_by(own.redraw.x, own, context, point, row[None])[0]

        return Update(
            new, by_backend(cpu=lambda: rows(context.points, row), accelerator=drawn_again)
        )

    def _penalty(self, own: GaussianState, space: Space, z: Array) -> Array | None:
        return None if isinstance(own.z, Replay) else super()._penalty(own, space, z)


def _led_by(
    given: Array | None,
    own: GaussianState,
    context: Context,
    drawn: Array,
    numbers: Array | None = None,
) -> Array:
    """The `drawn` rows with these `numbers`, or all; at first, the user's rows lead them."""
    if given is None:
        return drawn
    numbers = indices(len(drawn)) if numbers is None else numbers
    leading = given if len(given) == 1 else rows(given, jnp.minimum(numbers, len(given) - 1))
    return jnp.where(context.scored | (numbers[:, None] >= own.redraw.given), drawn, leading)
