"""A function's numbers are inputs of its compiled code, unless the compiler should see them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import evojax_robust as er
from evojax_robust.core.tracing.traced import Traced

X = np.float32([0.5, -1.5, 3])

FREE = {
    "float": lambda a: lambda x: (x - float(a)) ** 2 + 1.0,
    "int": lambda a: lambda x: a * x,
    "NumPy scalar": lambda a: lambda x: x / np.float32(a),
    "JAX scalar": lambda a: (lambda b: lambda x: x * -b)(jnp.float32(a)),
    "array": lambda a: lambda x: np.float32([[a, 1, 2]]) @ x,
    "integer array": lambda a: lambda x: x - np.int32([a, 1, 2]),
    "library call": lambda a: lambda x: jnp.where(x > a, a, jnp.clip(x, -a, a)),
    "filled": lambda a: lambda x: x - a * jnp.ones(3),
    "integer variable": lambda a: lambda x: ((x.astype(int) - a) ** 2).sum(),
    "given to a loop": lambda a: lambda x: lax.scan(lambda c, v: (c * v, c), 1.0 * a, x)[1],
}
FIXED = {
    "exponent": lambda a: lambda x: jnp.abs(x) ** (a / 2),
    "exponent in a call": lambda a: lambda x: jax.jit(jnp.power)(jnp.abs(x), a / 2),
    "index": lambda a: lambda x: x[np.array([0, a])],
    "computed index": lambda a: lambda x: x[x.argmin() + a - 1],
    "loop bound": lambda a: lambda x: lax.fori_loop(x.argmin(), a + 1, lambda _, v: v * v, x),
    "folded": lambda a: lambda x: x * jnp.exp(a * jnp.arange(3.0)),
}


@pytest.mark.parametrize("name", FREE | FIXED)
def test_which_numbers_are_data(name):
    functions = [(FREE | FIXED)[name](a) for a in (1, 2)]
    first, second = (Traced(function, [(X,)]) for function in functions)
    assert first != second
    assert (first.without_data == second.without_data) == (name in FREE)
    shared = (first if name in FREE else second).without_data
    found = jax.jit(lambda data, x: shared.with_data(data)(x))(second.data, X)
    np.testing.assert_allclose(found, jax.jit(functions[1])(X), rtol=1e-6)


def test_types_stay_as_they_were(x64):
    def function(x):
        return 0.1 * x, 0.1 * x.astype(float), jnp.add(0.1, 2.0), jnp.full(2, 0.1)

    traced = Traced(function, [(X,)])
    run = jax.jit(lambda data, x: traced.with_data(data)(x))
    for found, expected in zip(run(traced.data, X), jax.jit(function)(X), strict=True):
        assert jax.typeof(found) == jax.typeof(expected)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("terms", "arguments"), [(100, 101), (101, 1), (301, 0)])
def test_literals_are_one_argument_and_too_many_numbers_stay(terms, arguments):
    def function(x):
        return sum(np.float32([i, 0, 0]) @ x / (i + 1) for i in range(terms))

    assert len(Traced(function, [(X,)]).data) == arguments


def test_repeated_work_is_still_done_once():
    def twice(x):
        return jnp.tanh(2 * x + 1) * jnp.tanh(2 * x + 1)

    traced = Traced(twice, [(X,)])
    compiled = jax.jit(lambda data, x: traced.with_data(data)(x)).lower(traced.data, X).compile()
    assert compiled.as_text().count(" tanh(") == 1


def test_stores_get_the_bits_of_the_program_as_it_was_written():
    def function(x):
        return x * 0.1 * 0.7  # XLA multiplies the constants first, if it sees them

    x = np.arange(1, 30, dtype=np.float32)
    np.testing.assert_array_equal(Traced(function, [(x,)]).at((x,))[0], jax.jit(function)(x))


def test_a_closure_over_other_numbers_compiles_nothing(quick_engine, compilations):
    def run(a):
        problem = er.Problem(
            lambda x: ((x - a) ** 2).sum(), [(-5, 5)] * 2, inequality=lambda x: x[0] - a / 2
        )
        return er.minimize(problem, strategy=er.Constrained(er.DE(16)), generations=150)

    first = run(1.0)
    compilations.clear()
    for a in 2, np.float64(3.5):
        np.testing.assert_allclose(run(a).x, [a / 2, a], atol=1e-3)
    np.testing.assert_array_equal(run(1.0).x, first.x)
    assert not compilations
