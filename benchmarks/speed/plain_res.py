"""(μ, λ)-RES as one would first write it in JAX: the yardstick for the library's speed.

It draws the whole stack of every offspring with `jax.random` and selects with `argsort`.
"""

import jax
import jax.numpy as jnp

PARENTS, OFFSPRING, INACTIVE = 30, 200, 5
P_DUPLICATE, P_DELETE, P_INVERT = 0.6, 0.3, 0.1


def mutate_stacks(key, stack, min_step, max_step):
    """Mutate step sizes of shape [1 + m, offspring, n]."""
    slots, size, dim = stack.shape
    keys = jax.random.split(key, 7)
    duplicate = jax.random.bernoulli(keys[0], P_DUPLICATE, (size, dim))
    delete = jax.random.bernoulli(keys[1], P_DELETE, (size, dim))
    invert = jax.random.bernoulli(keys[2], P_INVERT, (size, dim))

    stack = jnp.where(duplicate, jnp.concatenate([stack[:1], stack[:-1]]), stack)
    total = jnp.minimum(stack[1:].sum(0, keepdims=True), max_step)
    refill = total * (max_step / total) ** jax.random.uniform(keys[3], total.shape)
    stack = jnp.where(delete, jnp.concatenate([stack[1:], refill]), stack)
    partner = jax.random.randint(keys[4], (size, dim), 1, slots)
    slot = jnp.arange(slots)[:, None, None]
    swapped = invert & ((slot == 0) | (slot == partner))
    other = jnp.where(slot == 0, jnp.take_along_axis(stack, partner[None], 0), stack[:1])
    stack = jnp.where(swapped, other, stack)

    touches = 1.0 * duplicate + delete + swapped
    shared = jax.random.normal(keys[5], (size, 1)) / jnp.sqrt(2 * dim)
    own = jax.random.normal(keys[6], stack.shape) / jnp.sqrt(2 * jnp.sqrt(dim))
    stack = stack * jnp.exp(touches * shared + jnp.sqrt(touches) * own)
    return jnp.clip(stack, min_step, max_step)


def run(key, objective, dim, lower, upper, min_step, max_step, generations):
    """One trial; returns the best value of each generation."""

    def generation(parents, key):
        x, stack = parents
        keys = jax.random.split(key, 3)
        parent = jax.random.randint(keys[0], (OFFSPRING,), 0, PARENTS)
        stack = mutate_stacks(keys[1], stack[:, parent], min_step, max_step)
        x = x[parent] + stack[0] * jax.random.cauchy(keys[2], (OFFSPRING, dim))
        x = jnp.clip(x, lower, upper)
        fitness = jax.vmap(objective)(x)
        best = jnp.argsort(fitness)[:PARENTS]
        return (x[best], stack[:, best]), fitness[best[0]]

    start, key = jax.random.split(key)
    x = jax.random.uniform(start, (PARENTS, dim), minval=lower, maxval=upper)
    stack = jnp.full((1 + INACTIVE, PARENTS, dim), max_step)
    return jax.lax.scan(generation, (x, stack), jax.random.split(key, generations))[1]
