"""The keys of trials, each of which depends on the seed and the trial's number alone."""

from typing import Any

import jax
import numpy as np

from evojax_robust.core.basics import checks

# The constants of NumPy's SeedSequence, after O'Neill's seed_seq_fe.
_POOL_HASH, _OUTPUT_HASH = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL = 4


def entropy(seed: Any) -> tuple[int, ...]:
    """The user's seed, an integer or a JAX key, as integers."""
    if isinstance(seed, tuple) and seed:
        return tuple(checks.count("seed", part, 0) for part in seed)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and np.ndim(seed) == 1:
        return tuple(map(int, seed))
    return (checks.count("seed", seed, 0),)


def keys(seed: tuple[int, ...], trials: np.ndarray) -> np.ndarray:
    """uint32[trials, 2]: for each, `SeedSequence(seed, spawn_key=(trial,)).generate_state(2)`.

    NumPy makes one at a time, which takes longer than a short trial does. This takes its pool
    after the seed, and does the remaining steps on arrays.
    """
    pool = np.array(np.random.SeedSequence(seed).pool)[:2]
    words = sum(max(1, -(-part.bit_length() // 32)) for part in seed)
    hashed = _hashed(trials.astype(np.uint32)[:, None], _POOL_HASH, _POOL * max(words, _POOL))
    return _hashed(_folded(_MIX[0] * pool - _MIX[1] * hashed), _OUTPUT_HASH, 0)


def _hashed(words: np.ndarray, constants: tuple[int, int], earlier: int) -> np.ndarray:
    """Two successive hashes, after so many `earlier` ones: each moves the multiplier on."""
    first, factor = constants
    multipliers = [first * pow(factor, earlier + i, 2**32) % 2**32 for i in range(3)]
    before, after = np.array(multipliers[:2], np.uint32), np.array(multipliers[1:], np.uint32)
    return _folded((words ^ before) * after)


def _folded(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> 16)
