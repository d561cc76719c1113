import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from evojax_robust.core.numerics import samplers
from evojax_robust.core.numerics.random import Random, philox


def hexadecimal(text):
    return jnp.array([int(word, 16) for word in text.split()], jnp.uint32)


def draw(size, seed=0):
    return Random.from_key(jax.random.key(seed)).words(0, (size,))[0]


# The known answers that Salmon et al. (2011) publish with Random123.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ("0 0 0 0", "0 0", "5f6fb709 0d893f64 4f121f81 4f730a48"),
        ("ffffffff " * 4, "ffffffff " * 2, "5207ddc2 45165e59 4d8ee751 8c52f662"),
        (
            "243f6a88 85a308d3 13198a2e 03707344",
            "a4093822 299f31d0",
            "4dfccaba 190a87f0 c47362ba b6b5242a",
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    words = philox(hexadecimal(key), tuple(hexadecimal(counter)))
    np.testing.assert_array_equal(words, hexadecimal(expected))


def test_a_stream_is_the_blocks_of_the_generator_in_order():
    first, second = Random(hexadecimal("0 0"), jnp.uint32(0)).words(0, (3,), (1, 2))
    np.testing.assert_array_equal(first, hexadecimal("5f6fb709 0d893f64 4f121f81"))
    assert second[0, 0] == 0x4F730A48
    assert second[0, 1] == philox(hexadecimal("0 0"), tuple(hexadecimal("1 0 0 0")))[0]


def test_keys_instants_and_purposes_are_independent():
    size, random = 100_000, Random.from_key(jax.random.key(0))
    streams = [draw(size), draw(size, 1), *random.words(1, (size,), (size,))]
    streams += random.advance().words(0, (size,))
    correlation = np.corrcoef(np.array(streams, float)) - np.eye(len(streams))
    assert np.abs(correlation).max() < 4.5 / np.sqrt(size)


def test_raw_and_other_kinds_of_key_are_accepted():
    raw = Random.from_key(jax.random.PRNGKey(3))
    np.testing.assert_array_equal(raw.key, Random.from_key(jax.random.key(3)).key)
    a, b = (Random.from_key(jax.random.key(seed, impl="rbg")).key for seed in (0, 1))
    assert a.shape == (2,)
    assert np.any(a != b)


@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        (samplers.uniform, stats.uniform),
        (samplers.normal, stats.norm),
        (samplers.cauchy, stats.cauchy),
    ],
)
def test_distribution_and_tail_frequencies(sampler, law):
    sample = np.asarray(jax.jit(sampler)(draw(2_000_000)), float)
    assert stats.kstest(sample, law.cdf).pvalue > 1e-3
    for tail in (sample < law.ppf(5e-5), sample > law.isf(5e-5)):
        assert stats.binomtest(tail.sum(), len(sample), 5e-5).pvalue > 1e-3


@pytest.mark.parametrize(
    ("sampler", "quantile"),
    [
        (samplers.normal, lambda p: np.sqrt(2) * special.erfcinv(p)),
        (samplers.cauchy, lambda p: 1 / np.tan(np.pi * p / 2)),
    ],
)
def test_quantiles_are_right_out_to_the_last_word(sampler, quantile):
    words = np.concatenate([[0], np.geomspace(1, 2**31 - 1, 5000), np.linspace(0, 2**31 - 1, 5000)])
    words = words.astype(np.uint32)
    expected = quantile((words + 0.5) / 2**31)
    np.testing.assert_allclose(sampler(words), expected, rtol=5e-6, atol=2e-7)
    np.testing.assert_array_equal(sampler(words | np.uint32(2**31)), -sampler(words))


def test_uniform_and_integer_stay_inside_their_range():
    ends = hexadecimal("0 ffffffff")
    assert 0 < samplers.uniform(ends)[0] < samplers.uniform(ends)[1] < 1
    np.testing.assert_array_equal(samplers.integer(ends, 7), [0, 6])
    assert stats.chisquare(np.bincount(samplers.integer(draw(100_000), 7))).pvalue > 1e-3


def test_successive_decisions_are_independent():
    chances, outcome, expected = (0.6, 0.3, 0.1), 0, np.ones(1)
    events, u = samplers.decide(samplers.uniform(draw(500_000)), jnp.float32(chances))
    for happens, p in zip(events, chances, strict=True):
        outcome, expected = 2 * outcome + happens, np.kron(expected, [1 - p, p])
    observed = np.bincount(4 * outcome + (4 * u).astype(int))
    assert stats.chisquare(observed, np.repeat(expected, 4) / 4 * len(u)).pvalue > 1e-3


@pytest.mark.parametrize("p", [0.0, 1.0])
def test_certain_decisions(p):
    u = samplers.uniform(hexadecimal("0 80000000 ffffffff"))
    (happens,), rest = samplers.decide(u, jnp.float32([p]))
    np.testing.assert_array_equal(happens, bool(p))
    np.testing.assert_array_equal(rest, u)


def test_wide_exp_has_the_range_of_float64(x64):
    x = np.linspace(-700, 700, 2001, dtype=np.float32)
    np.testing.assert_allclose(samplers.wide_exp(x, np.float64), np.exp(x.astype(float)), rtol=4e-6)
