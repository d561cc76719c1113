"""The six named members of the self-adaptive family: one algorithm, different parts."""

import dataclasses

import jax.numpy as jnp
from jax.typing import ArrayLike

from evojax_robust.core import checks
from evojax_robust.core.pytree import STATIC, pytree_dataclass
from evojax_robust.strategies.self_adaptive.algorithm import SelfAdaptive
from evojax_robust.strategies.self_adaptive.stack import MAX_INACTIVE, Operators


@pytree_dataclass
class CES(SelfAdaptive):
    """Classical evolution strategy: (μ, λ) selection, Gaussian mutation, self-adapted steps.

    Args:
        parents: μ, the number of survivors.
        offspring: λ, the number of points in each generation; `None` means as many as parents.
        mutation: "gaussian" or "cauchy".
        recombination: `None`; "intermediate" (II: the mean of all parents); "discrete" (DD: each
            coordinate, and each step size, from a random parent); or "paired" (D: a coordinate
            and its step sizes from the same random parent).
        selection: "comma" (the best offspring), "plus" (the best of parents and offspring) or
            "tournament" (those of both with most wins against random opponents).
        opponents: q, the number of opponents in the tournament.
        adaptation: "coordinate" (a step size for each), "isotropic" (one factor for all) or
            "correlated" (a step size for each, and rotation angles).
        min_step: The floor under the step sizes. Like the next two, a number, a vector or a
            pytree like the solution.
        max_step: Their ceiling. By default a tenth of the box's width; where the box is open,
            100 max(|x0|, 1).
        init_step: Their first value. By default `max_step` if that is given; else a tenth of the
            box's width or, where it is open, of max(|x0|, 1).
    """


@pytree_dataclass
class FES(SelfAdaptive):
    """Fast evolution strategy (Yao and Liu 1997): `CES`, with its arguments, and Cauchy steps."""

    mutation: str = dataclasses.field(default="cauchy", metadata=STATIC)


@pytree_dataclass
class RES(SelfAdaptive):
    """Robust evolution strategy (Matsumura 2002): `FES` with a stack of spare step sizes.

    Inactive step sizes drift free of selection and now and then become active, so a step size
    that has collapsed can recover and `min_step` needs no tuning. Besides the arguments of `CES`:

    Args:
        inactive: m, the number of inactive step sizes for each coordinate.
        p_duplicate: The probability of pushing a copy of the active step size onto the stack.
        p_delete: The probability of popping the active step size and refilling the far end.
        p_invert: The probability of swapping the active step size with a random inactive one.
        refill: What a deletion appends: "sum", the sum of the inactive step sizes, as the thesis
            prints it; or "log_uniform", a draw between that sum and `max_step`.
    """

    mutation: str = dataclasses.field(default="cauchy", metadata=STATIC)
    inactive: int = dataclasses.field(default=5, metadata=STATIC)
    p_duplicate: ArrayLike = 0.6
    p_delete: ArrayLike = 0.3
    p_invert: ArrayLike = 0.1
    refill: str = dataclasses.field(default="log_uniform", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "inactive", checks.count("inactive", self.inactive))
        if self.inactive > MAX_INACTIVE:
            raise ValueError(f"inactive must be at most {MAX_INACTIVE}, got {self.inactive}.")
        for name in ("p_duplicate", "p_delete", "p_invert"):
            checks.probability(name, getattr(self, name))
        checks.choice("refill", self.refill, ("log_uniform", "sum"))

    def _operators(self) -> Operators:
        duplicate, delete, invert = (
            jnp.asarray(p).astype(jnp.float32)
            for p in (self.p_duplicate, self.p_delete, self.p_invert)
        )
        return Operators(self.inactive, duplicate, delete, invert, self.refill == "log_uniform")


@pytree_dataclass
class _Programming(SelfAdaptive):
    """Evolutionary programming: each parent has one child, and all meet in a tournament."""

    parents: int = dataclasses.field(default=100, metadata=STATIC)
    offspring: int | None = dataclasses.field(default=None, metadata=STATIC)
    selection: str = dataclasses.field(default="tournament", metadata=STATIC, kw_only=True)


@pytree_dataclass
class CEP(_Programming):
    """Classical evolutionary programming: `CES` with 100 parents, a child each and a tournament."""


@pytree_dataclass
class FEP(_Programming):
    """Fast evolutionary programming (Yao, Liu and Lin 1999): `CEP` with Cauchy steps."""

    mutation: str = dataclasses.field(default="cauchy", metadata=STATIC)


@pytree_dataclass
class REP(_Programming, RES):
    """Robust evolutionary programming (Matsumura 2002): `FEP` with the stack of `RES`."""

    mutation: str = dataclasses.field(default="cauchy", metadata=STATIC)
