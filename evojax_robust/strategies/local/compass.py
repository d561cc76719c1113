"""How `QuasiNewton` moves discrete coordinates, which have no slope: by a compass search.

Their rows of B stay the axes, and their probes are whole cells. A probe that gains is taken, and is
doubled. The others are halved, down to one cell.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.numerics.random import indices
from evojax_robust.core.spaces.space import Space
from evojax_robust.strategies.gaussian.folding import fold
from evojax_robust.strategies.local.bfgs import Descent


def begun(space: Space, y: Array, lengths: Array, memory: int | None) -> Descent:
    """At the centre of the cell of `y`, with first probes of these `lengths` or of one cell."""
    assert space.lattice is not None
    held, y = space.lattice.is_discrete, space.lattice.snapped(y)
    descent = Descent.start(y, jnp.where(held, 1, lengths), memory)
    return descent._replace(probe=jnp.where(held, jnp.maximum(lengths, space.lattice.width(y)), 1))


def narrowed(space: Space, old: Descent, new: Descent) -> Descent:
    """`new`, with the discrete probes half those of `old`."""
    assert space.lattice is not None
    probe = jnp.maximum(old.probe / 2, space.lattice.width(old.y))
    return new._replace(probe=jnp.where(space.lattice.is_discrete, probe, new.probe))


def is_narrowest(space: Space, descent: Descent) -> Array:
    """Whether every discrete probe is of one cell."""
    assert space.lattice is not None
    wide = descent.probe > 1.01 * space.lattice.width(descent.y)
    return ~jnp.any(wide & space.lattice.is_discrete)


def jumped(space: Space, margin: Array | None, old: Descent, costs: Array) -> Descent:
    """At the best discrete probe. `costs` [2, n] are those forwards and backwards."""
    assert space.lattice is not None
    held = space.lattice.is_discrete
    costs = jnp.where(jnp.stack([held, held & old.central]), costs, np.inf).ravel()
    best = jnp.argmin(costs).astype(jnp.int32)
    along = indices(len(held)) == best % len(held)
    offset = jnp.where(along, jnp.where(best < len(held), old.probe, -old.probe), 0)
    y = jnp.where(
        held, space.lattice.snapped(fold(space, margin, (old.y + offset)[None])[0]), old.y
    )
    probe = jnp.where(along & (old.probe < space.step), 2 * old.probe, old.probe)
    return old._replace(
        y=y,
        cost=costs[best],
        probe=jnp.maximum(probe, space.lattice.width(y)),
        step=jnp.zeros_like(y),
        central=jnp.ones((), bool),
        strikes=jnp.zeros_like(old.strikes),
        gain=jnp.full_like(old.gain, np.inf),
    )
