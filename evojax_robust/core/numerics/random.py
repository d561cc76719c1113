"""Counter-based random bits: Philox4x32-7 (Salmon, Moraes, Dror and Shaw 2011).

Written out in `jax.numpy` it is one short vector loop, on CPU several times faster than
`jax.random.bits`, and random bits are the largest single cost of a generation.
"""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics.memory import TooLargeError
from evojax_robust.core.basics.pytree import pytree_dataclass
from evojax_robust.core.numerics.backends import by_backend, unknown_zero
from evojax_robust.core.numerics.kernels import high_product, materialize, rows

Words = tuple[Array, Array, Array, Array]
Shapes = tuple[tuple[int, ...], ...]

#: Purposes of draws made outside a strategy, whose own are small numbers.
WRAPPER, FIRST_POPULATION, OBSERVATIONS = 1 << 28, 1 << 29, 1 << 30

_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_INCREMENTS = 0x9E3779B9, 0xBB67AE85
_MOST_WORDS = 8 * 10**9  # their blocks of four are indexed in int32


def philox(key: Array | tuple[Array, Array], counter: Words, rounds: int = 7) -> Words:
    """Four uint32 words for each counter. Seven rounds are the fewest that pass BigCrush."""
    a, b, c, d = counter
    k0, k1 = key[0], key[1]
    for i in range(rounds):  # in `lax`, which traces several times as fast as operators do
        s0, s1 = (np.uint32(i * increment % 2**32) for increment in _KEY_INCREMENTS)
        a, b, c, d = (
            lax.bitwise_xor(lax.bitwise_xor(high_product(c, _MULTIPLIERS[1]), b), lax.add(k0, s0)),
            lax.mul(c, _MULTIPLIERS[1]),
            lax.bitwise_xor(lax.bitwise_xor(high_product(a, _MULTIPLIERS[0]), d), lax.add(k1, s1)),
            lax.mul(a, _MULTIPLIERS[0]),
        )
    return a, b, c, d


@pytree_dataclass
class Random:
    """A key and a clock. Every `ask` advances the clock; keys are never split."""

    key: Array  # uint32[2]
    clock: Array  # uint32[]

    @classmethod
    def from_key(cls, key: Array) -> Self:
        """Seed a stream from a JAX key, typed or raw."""
        data = jax.random.key_data(key)
        if data.shape != (2,):
            data = jax.random.bits(key, (2,), jnp.uint32)
        return cls(data, jnp.zeros((), jnp.uint32))

    def advance(self) -> Self:
        """The stream at its next instant, independent of this one."""
        return dataclasses.replace(self, clock=self.clock + np.uint32(1))

    def words(self, purpose: int | Array, *shapes: tuple[int, ...]) -> list[Array]:
        """Independent uint32 words, an array of each shape.

        At one instant a `purpose` always gives the same words, so each use has its own. Every
        call compiles a copy of the generator: draw what belongs together in one.
        """
        if (count := sum(map(math.prod, shapes))) > _MOST_WORDS:
            raise TooLargeError(
                f"A generation would draw {count:,} random numbers at once, and can draw "
                f"{_MOST_WORDS:,}. Lower the population or the dimension."
            )
        return _words(self, jnp.uint32(purpose), shapes)

    def words_by_row(self, purposes: Array, size: int) -> Array:
        """A row of `words` for each of the `purposes`, in the form that suits an accelerator."""
        column = lax.broadcasted_iota(jnp.uint32, (len(purposes), size), 1)
        place = column + unknown_zero(self.clock ^ column)
        return _word_at(self, purposes.astype(jnp.uint32)[:, None], place)

    def words_twice(self, purpose: int | Array, shape: tuple[int, int]) -> Array:
        """The rows of `words` and the same again, in the form that suits an accelerator."""
        return _words_from(self, jnp.uint32(purpose), 0, (2 * shape[0], shape[1]), shape[0])


def chosen_rows(
    random: Random, purpose: int, chosen: Array, *shapes: tuple[int, ...]
) -> list[Array]:
    """The `chosen` rows of each of `random.words`, in the form that suits an accelerator."""
    starts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    if starts[-1] >= 2**32:
        return [rows(words, chosen) for words in random.words(purpose, *shapes)]
    return [
        _rows_from(random, np.uint32(purpose), np.uint32(first), chosen, width)
        for first, (_, width) in zip(starts, shapes, strict=False)
    ]


def as_key(words: ArrayLike) -> Array:
    """Pairs of words [..., 2] as JAX keys."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def indices(size: int) -> Array:
    """0, 1, ..., size - 1 as int32, whatever the precision: twice the lanes of int64."""
    return lax.iota(jnp.int32, size)


@jax.jit(static_argnums=2)
def _words(random: Random, purpose: Array, shapes: Shapes) -> list[Array]:
    """The stream's words in order, four from each block, dealt out to arrays of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()

    def block_by_block() -> list[Array]:
        # Selecting along a last axis of four computes each block once; stacking, four times.
        block = lax.iota(jnp.uint32, -(-ends[-1] // 4))[:, None]
        words = philox(random.key, (block, purpose, random.clock, jnp.zeros((), jnp.uint32)))
        flat = materialize(_one_of(words, indices(4)[None])).ravel()
        return list(map(jnp.reshape, jnp.split(flat, ends)[:-1], shapes))

    def word_by_word() -> list[Array]:
        return [
            _words_from(random, purpose, end - math.prod(s), s)
            for end, s in zip(ends, shapes, strict=True)
        ]

    if ends[-1] >= 2**32:
        return block_by_block()
    return by_backend(cpu=block_by_block, accelerator=word_by_word)


def _words_from(
    random: Random, purpose: Array, first: int, shape: tuple[int, ...], period: int | None = None
) -> Array:
    """Each word as a function of its place alone, so that it fuses into whatever reads it.

    With a `period`, the rows repeat after so many.
    """
    if not math.prod(shape):
        return jnp.zeros(shape, jnp.uint32)
    axes = [lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in range(len(shape))]
    zero = unknown_zero(random.clock ^ axes[-1]) if axes else jnp.uint32(0)
    place = zero
    for axis, (index, size) in enumerate(zip(axes, shape, strict=True)):
        own = lax.rem(index + zero, np.uint32(period)) if period and not axis else index
        place = place * np.uint32(size) + own
    place += np.uint32(first)
    return _word_at(random, purpose, place)


@jax.jit(static_argnums=4)
def _rows_from(random: Random, purpose: Array, first: Array, chosen: Array, width: int) -> Array:
    column = lax.broadcasted_iota(jnp.uint32, (*chosen.shape, width), chosen.ndim)
    row = chosen.astype(jnp.uint32)[..., None] + unknown_zero(random.clock ^ column)
    return _word_at(random, purpose, row * width + column + first)


def _word_at(random: Random, purpose: Array, place: Array) -> Array:
    zero = unknown_zero(place)
    key = random.key[0] + zero, random.key[1] + zero
    return _one_of(philox(key, (place >> 2, purpose + zero, random.clock + zero, zero)), place & 3)


def _one_of(words: Words, which: Array) -> Array:
    a, b, c, d = words
    return jnp.where(which < 2, jnp.where(which == 0, a, b), jnp.where(which == 2, c, d))
