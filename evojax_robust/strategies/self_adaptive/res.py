"""The robust evolution strategy (Matsumura 2002, §3.2).

A generation is that of `ces.py`, but each coordinate has a stack of step sizes. Before they mutate,
the stack is changed by duplication, deletion and inversion (eq. 3.4 to 3.6, in `stack.py`).
"""

import jax.numpy as jnp
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.numerics.kernels import vector
from evojax_robust.strategies.self_adaptive.ces import SelfAdaptive
from evojax_robust.strategies.self_adaptive.stack import MAX_INACTIVE, Operators


class RES(SelfAdaptive):
    """Robust evolution strategy (Matsumura 2002): `FES` with a stack of spare step sizes.

    Inactive step sizes drift free of selection and now and then become active, so a step size
    that has collapsed can recover and `min_step` needs no tuning. Besides the arguments of `CES`:

    Args:
        inactive: m, the number of inactive step sizes for each coordinate.
        p_duplicate: The probability of pushing a copy of the active step size onto the stack.
        p_delete: The probability of popping the active step size and refilling the far end.
        p_invert: The probability of swapping the active step size with a random inactive one.
        refill: What a deletion appends: "sum", the sum of the inactive step sizes, as Matsumura
            prints it; or "log_uniform", a draw between that sum and `max_step`.
    """

    mutation: str = static("cauchy")
    inactive: int = static(5)
    p_duplicate: ArrayLike = 0.6
    p_delete: ArrayLike = 0.3
    p_invert: ArrayLike = 0.1
    refill: str = static("log_uniform")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "inactive", checks.count("inactive", self.inactive))
        if self.inactive > MAX_INACTIVE:
            raise ValueError(f"inactive must be at most {MAX_INACTIVE}, got {self.inactive}.")
        for name in ("p_duplicate", "p_delete", "p_invert"):
            checks.probability(name, getattr(self, name))
        checks.choice("refill", self.refill, ("log_uniform", "sum"))

    def _operators(self) -> Operators:
        chances = (
            jnp.asarray(p).astype(jnp.float32)
            for p in (self.p_duplicate, self.p_delete, self.p_invert)
        )
        return Operators(self.inactive, vector(*chances), self.refill == "log_uniform")
