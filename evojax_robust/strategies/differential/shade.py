"""SHADE and L-SHADE (Tanabe and Fukunaga 2013, 2014): `jade.py`, with these changes.

1. There are H means of F and of CR. Each member draws around a random one, and in SHADE draws p.
2. A generation's successes, weighted by their improvement, overwrite one mean in turn.
3. In L-SHADE the worst members are then dropped, so that N falls linearly with the evaluations.
"""

import dataclasses

from jax.typing import ArrayLike

from evojax_robust.core.basics.pytree import static
from evojax_robust.strategies.differential.jade import JADE


class SHADE(JADE):
    """`JADE` with a history of successes (Tanabe and Fukunaga 2013)."""

    _: dataclasses.KW_ONLY
    p_best: ArrayLike | None = None
    adaptation: str | None = static("shade")


class LSHADE(JADE):
    """`SHADE` whose population shrinks over the budget (Tanabe and Fukunaga 2014).

    Shapes stay fixed: dropped members become padding, which is not counted as evaluations.
    """

    population: int | None = static(None)
    _: dataclasses.KW_ONLY
    p_best: ArrayLike | None = 0.11
    adaptation: str | None = static("lshade")
    memory: int = static(6)
    final_population: int | None = static(4)

    _usual_ratio = 2.6
