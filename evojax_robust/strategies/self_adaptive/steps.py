"""The range of a step size, and the mutation that it scales."""

import dataclasses
import itertools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import is_traced, pytree_dataclass
from evojax_robust.core.numerics import samplers
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.records import Task

MUTATIONS = {"gaussian": samplers.normal, "cauchy": samplers.cauchy}

#: Where the box is open, the default `max_step` is this many times the default first step.
_OPEN_HEADROOM = 1000.0


class StepRange(NamedTuple):
    """Step sizes are kept in float32 as log(η / η_max), which cannot underflow and has no unit."""

    maximum: Array  # η_max, [n]
    log_minimum: Array  # [n], or [1] if isotropic
    log_initial: Array  # likewise

    def sizes(self, log_steps: Array) -> Array:
        """The step sizes [members, n] that `log_steps` stand for."""
        return self.maximum[None] * jnp.exp(log_steps.astype(self.maximum.dtype))


def mutated(space: Space, x: Array, step: Array, size: Array, noise: Array, kind: str) -> Array:
    """`x + step`, where the step is `noise` of that `kind` at the step size `size`.

    A discrete coordinate moves from the centre of its cell, and at no less than the lattice's least
    step size. So it keeps a minimum chance of changing, whatever its own step size has become.
    """
    if space.lattice is None:
        return space.clip(x + step)
    least = space.lattice.least_step(x, kind)
    return space.clip(space.lattice.snapped(x) + jnp.where(size < least, least * noise, step))


@pytree_dataclass
class StepSettings:
    """The step-size hyperparameters: each a number, a vector or a pytree like the solution."""

    min_step: PyTree = dataclasses.field(default=0.0, kw_only=True)
    max_step: PyTree = dataclasses.field(default=None, kw_only=True)
    init_step: PyTree = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.non_negative("min_step", self.min_step)
        for name in ("init_step", "max_step"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        self._check_steps(None)

    def configure(self, task: Task) -> Self:
        self._check_steps(task.space)
        return self

    def _check_steps(self, space: Space | None) -> None:
        """Compare the settings: two numbers at once, anything else when `space` is known."""
        steps = {name: getattr(self, name) for name in ("min_step", "init_step", "max_step")}
        known = {k: v for k, v in steps.items() if v is not None and not is_traced(v)}
        if space is None or all(isinstance(v, float) for v in known.values()):
            known = {k: v for k, v in known.items() if np.isscalar(v)}
        else:
            known = {k: space.layout.spread(k, v) for k, v in known.items()}
        for low, high in itertools.combinations(known, 2):
            if np.any(known[low] > known[high]):
                raise ValueError(
                    f"{low} ({steps[low]}) is above {high} ({steps[high]}); they must satisfy "
                    "min_step <= init_step <= max_step."
                )

    def _step_range(self, space: Space, isotropic: bool) -> StepRange:
        minimum = space.spread("min_step", self.min_step)
        if self.max_step is None:
            initial = space.step
            maximum = jnp.where(space.is_open, _OPEN_HEADROOM * initial, initial)
        else:
            initial = maximum = space.spread("max_step", self.max_step)
        if self.init_step is not None:
            initial = space.spread("init_step", self.init_step)
        initial = jnp.maximum(initial, minimum)
        if self.max_step is None:
            maximum = jnp.maximum(maximum, initial)
        if isotropic:  # one factor scales the first steps, until any of them reaches a limit
            maximum = initial * jnp.min(maximum / initial)

        def relative_log(step: Array) -> Array:
            smallest = np.finfo(step.dtype).tiny
            log = jnp.log(jnp.clip(step / maximum, smallest, 1)).astype(jnp.float32)
            return jnp.max(log, keepdims=True) if isotropic else log

        return StepRange(maximum, relative_log(minimum), relative_log(initial))
