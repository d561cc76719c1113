"""Ask and tell inside your own jitted scan, over several seeds, with an Orbax checkpoint."""

import tempfile

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp

import evojax_robust as er

model = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
inputs = jnp.linspace(-3, 3, 32)
schedule = optax.cosine_decay_schedule(0.05, 400)
strategy = er.OpenES(optimizer=optax.adam(schedule), init_step=0.02)


def loss(model):
    return jnp.mean((jax.vmap(model)(inputs) - jnp.sin(inputs)) ** 2)


@jax.jit
@jax.vmap
def train(state):
    def generation(state, _):
        models, state = strategy.ask(state)
        return strategy.tell(state, eqx.filter_vmap(loss)(models)), None

    return jax.lax.scan(generation, state, length=200)[0]


seeds = jax.random.split(jax.random.key(1), 4)
states = train(jax.vmap(lambda key: strategy.init(key, model))(seeds))

with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
    checkpointer.save(f"{folder}/halfway", states)
    checkpointer.wait_until_finished()
    restored = checkpointer.restore(f"{folder}/halfway", states)

final = train(restored)
losses = jax.vmap(lambda state: loss(strategy.recommend(state)))(final)
print(losses)
