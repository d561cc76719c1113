"""JADE (Zhang and Sanderson 2009): a generation of `de.py`, with these parts.

1. Each member draws F from a Cauchy and CR from a normal distribution (`adaptation.Memory`).
2. Its mutant moves towards one of the best pN members, plus a difference whose second member may
   come from the archive (`variation.MUTATIONS`).
3. A parent that its child beats enters the archive, which drops random members when it is full.
4. The mean of F moves by c towards the Lehmer mean of the successful values, and that of CR towards
   their arithmetic mean (`adaptation.RULES`).
"""

import dataclasses

from jax.typing import ArrayLike

from evojax_robust.core.basics.pytree import static
from evojax_robust.strategies.differential.de import Differential


class JADE(Differential):
    """Adaptive DE with an archive (Zhang and Sanderson 2009). The arguments are those of `DE`."""

    mutation: str = static("current-to-pbest/1")
    _: dataclasses.KW_ONLY
    crossover_rate: ArrayLike = 0.5
    adaptation: str | None = static("jade")
    archive: str | None = static("bounded")
