"""The keys of trials, each of which depends on the seed and the trial's number alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import is_traced

# The constants of NumPy's SeedSequence, after O'Neill's seed_seq_fe.
_POOL_HASH, _OUTPUT_HASH = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL = 4


def entropy(seed: Any) -> tuple[Any, ...]:
    """The user's seed, an integer or a JAX key, as integers; or as uint32, if it is traced."""
    if isinstance(seed, tuple) and seed:
        return tuple(checks.count("seed", part, 0) for part in seed)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            seed = jax.random.key_data(seed)
    if is_traced(seed):
        return _traced_words(seed)
    if getattr(seed, "dtype", None) == np.uint32 and np.ndim(seed) == 1:
        return tuple(np.asarray(seed).tolist())
    return (checks.count("seed", seed, 0),)


def keys(seed: tuple[Any, ...], trials: np.ndarray) -> Any:
    """uint32[trials, 2]: for each, `SeedSequence(seed, spawn_key=(trial,)).generate_state(2)`.

    NumPy makes one at a time, which takes longer than a short trial does. This takes its pool
    after the seed, and does the remaining steps on arrays.
    """
    if is_traced(seed):
        pool, words = _traced_pool(seed)[:, :2], len(seed)
    else:
        pool = np.array(np.random.SeedSequence(seed).pool)[:2]
        words = sum(max(1, -(-part.bit_length() // 32)) for part in seed)
    earlier = _POOL * max(words, _POOL)
    hashed = _hashed(trials.astype(np.uint32)[:, None], _POOL_HASH, [earlier, earlier + 1])
    return _hashed(_mixed(pool, hashed), _OUTPUT_HASH, [0, 1])


def _traced_words(seed: Any) -> tuple[Any, ...]:
    if seed.dtype == np.uint32 and seed.ndim == 1 and len(seed) <= _POOL:
        return tuple(seed)
    if seed.ndim or seed.dtype.kind not in "iu":
        raise TypeError(f"seed must be one integer or one JAX key, got {jax.typeof(seed)}.")
    halves = [seed, seed >> 32] if seed.dtype.itemsize == 8 else [seed]
    return tuple(half.astype(np.uint32) for half in halves)


def _traced_pool(words: tuple[Any, ...]) -> Any:
    """`SeedSequence(words).pool` as one row, for as many words as it holds at most."""
    place = np.arange(_POOL)
    pool = jnp.stack([*words, *[np.uint32(0)] * (_POOL - len(words))])
    pool = _hashed(pool[None], _POOL_HASH, place.tolist())
    for source in range(_POOL):  # each word is mixed into the three others
        numbers = _POOL + 3 * source + place - (place > source)
        hashed = _hashed(pool[:, source : source + 1], _POOL_HASH, numbers.tolist())
        pool = jnp.where(place[None] == source, pool, _mixed(pool, hashed))
    return pool


def _hashed(words: Any, constants: tuple[int, int], numbers: list[int]) -> Any:
    """A column for each of the hashes with these numbers. Each hash moves the multiplier on."""
    first, factor = constants
    before, after = (
        np.array([[first * pow(factor, n + step, 2**32) % 2**32 for n in numbers]], np.uint32)
        for step in (0, 1)
    )
    return _folded((words ^ before) * after)


def _mixed(pool: Any, hashed: Any) -> Any:
    return _folded(_MIX[0] * pool - _MIX[1] * hashed)


def _folded(words: Any) -> Any:
    return words ^ (words >> 16)
