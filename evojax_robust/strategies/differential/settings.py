"""The hyperparameters of differential evolution, and what follows from them."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.memory import require_population
from evojax_robust.core.basics.pytree import pytree_dataclass, static
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.records import Task
from evojax_robust.strategies.differential import shrinking
from evojax_robust.strategies.differential.adaptation import RULES
from evojax_robust.strategies.differential.variation import CROSSOVERS, MUTATIONS

#: Tanabe and Fukunaga's first population, for each coordinate.
_MEMBERS_PER_COORDINATE = 18

#: The default capacity of the box archive, in populations.
_BOX_CAPACITY = 100.0


@pytree_dataclass
class DifferentialSettings:
    """`DE` documents the fields."""

    population: int | None = static(100)
    mutation: str = static("rand/1")
    crossover: str = static("binomial")
    _: dataclasses.KW_ONLY
    scale_factor: ArrayLike = 0.5
    crossover_rate: ArrayLike = 0.9
    p_best: ArrayLike | None = 0.05
    adaptation: str | None = static(None)
    learning_rate: ArrayLike = 0.1
    memory: int = static(100)
    archive: str | None = static(None)
    archive_ratio: float | None = static(None)
    box_scale: ArrayLike = 2.0
    final_population: int | None = static(None)
    horizon: ArrayLike | None = None
    init_step: PyTree = None

    def __post_init__(self) -> None:
        checks.choice("mutation", self.mutation, MUTATIONS)
        checks.choice("crossover", self.crossover, CROSSOVERS)
        checks.choice("adaptation", self.adaptation, (None, *RULES))
        checks.choice("archive", self.archive, (None, "bounded", "box", "adaptive"))
        object.__setattr__(self, "memory", checks.count("memory", self.memory))
        for name in ("population", "final_population"):
            if (size := getattr(self, name)) is not None:
                fewest = 1 + MUTATIONS[self.mutation].donors
                size = checks.count(f"{name} (for mutation {self.mutation!r})", size, fewest)
                object.__setattr__(self, name, size)
        for name in ("scale_factor", "box_scale", "archive_ratio", "horizon"):
            if name in ("scale_factor", "box_scale") or getattr(self, name) is not None:
                checks.single(name, getattr(self, name))
                checks.positive(name, getattr(self, name))
        for name in ("crossover_rate", "learning_rate", "p_best"):
            if name != "p_best" or self.p_best is not None:
                checks.probability(name, getattr(self, name))
        if self.init_step is not None:
            checks.positive("init_step", self.init_step)
        if self.population is not None:
            self._check_shrinks(self.population)

    def configure(self, task: Task) -> Self:
        first = self._first_size(task.space)
        self._check_shrinks(first)
        require_population("population", first, task.space.layout)
        if self.final_population is None or self.horizon is not None:
            return self
        return parts.replaced(self, horizon=shrinking.horizon(first, self.final_population, task))

    def _check_shrinks(self, first: int) -> None:
        if (self.final_population or 0) > first:
            raise ValueError(
                f"final_population ({self.final_population}) must not exceed population ({first})."
            )

    def _first_size(self, space: Space) -> int:
        return self.population or _MEMBERS_PER_COORDINATE * space.layout.size

    def _size_after(self, evaluations: Array, space: Space) -> Array:
        """The population's size, which falls linearly with the evaluations spent."""
        first = self._first_size(space)
        exact = shrinking.size(
            first, self.final_population or first, evaluations, self.horizon, space
        )
        return jnp.round(exact).astype(jnp.int32)

    @property
    def _archive_ratio(self) -> float:
        if self.archive is None:
            return 0.0
        return self.archive_ratio or (_BOX_CAPACITY if self.archive == "box" else self._usual_ratio)

    _usual_ratio = 1.0
