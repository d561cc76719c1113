"""Real models as x0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import evojax_robust as er

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

KEY, INPUT = jax.random.key(0), np.ones((3, 2), np.float32)


class Network(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.linear = nnx.Linear(2, 2, param_dtype=jnp.bfloat16, rngs=rngs)
        self.norm = nnx.BatchNorm(2, use_running_average=True, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

    def __call__(self, x):
        return self.dropout(self.norm(self.linear(x)))


def test_only_the_parameters_of_an_nnx_model_are_searched():
    def loss(model):
        return jnp.sum((model(INPUT) - 2) ** 2)

    result = er.minimize(loss, Network(), strategy=er.SNES(), generations=150)
    assert loss(result.x) == pytest.approx(result.fun, abs=1e-6)
    assert result.fun < 1e-3
    assert result.x.linear.kernel[...].dtype == jnp.bfloat16
    np.testing.assert_array_equal(result.x.norm.var[...], 1)
    state = er.SNES().init(KEY, nnx.state(Network(), nnx.Param))
    assert state.asked.shape[1] == 10


def test_the_settings_of_an_equinox_model_are_left_alone():
    layers = [eqx.nn.Linear(2, 2, key=KEY), eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout(0.25, True)]
    x0, strategy = {"model": eqx.nn.Sequential(layers), "gain": 1.0}, er.DE(8)
    population, state = strategy.ask(strategy.init(KEY, x0))
    assert state.asked.shape == (8, 7)
    model = population["model"]
    assert (model[1].fn, model[2].p, model[2].inference) == (jnp.tanh, 0.25, True)
    assert eqx.filter_vmap(lambda m: m(INPUT[0]))(model).shape == (8, 2)


@pytest.mark.parametrize("jit", [False, True])
def test_a_model_that_updates_its_statistics_can_be_called_and_comes_back_callable(jit):
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    model, options = nnx.Sequential(*layers), {"strategy": er.DE(4), "generations": 2, "jit": jit}
    trained = er.minimize(lambda m: jnp.sum(m(INPUT) ** 2), model, **options).x
    assert np.isfinite(trained(INPUT)).all()
    assert np.all(trained.layers[1].var[...] != 1)
    np.testing.assert_array_equal(model.layers[1].var[...], 1)
