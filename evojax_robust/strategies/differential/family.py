"""The four named members of the differential family: one algorithm, different parts."""

import dataclasses

from jax.typing import ArrayLike

from evojax_robust.core.pytree import STATIC, pytree_dataclass
from evojax_robust.strategies.differential.algorithm import Differential


@pytree_dataclass
class DE(Differential):
    """Differential evolution (Storn and Price 1997); by default DE/rand/1/bin.

    Mutation, adaptation, archive and a shrinking population combine freely. `JADE`, `SHADE` and
    `LSHADE` take the same arguments, with other defaults.

    Args:
        population: N, the number of members; `None` means 18 for each coordinate.
        mutation: "rand/1", "rand/2", "best/1", "best/2", "current-to-rand/1", "current-to-best/1",
            "current-to-pbest/1" or "rand-to-pbest/1".
        crossover: "binomial" or "exponential".
        scale_factor: F; with adaptation, its first mean.
        crossover_rate: CR; with adaptation, its first mean.
        p_best: p: "pbest" is one of the best max(pN, 2). `None` draws p for each member,
            uniformly from [2/N, 0.2].
        adaptation: How F and CR learn from successes: `None` (they do not), "jade", "shade"
            (weighted by improvement; Lehmer mean for F, arithmetic for CR), "shade_unweighted"
            (plain Lehmer means, as in Yamamura 2016) or "lshade" (weighted Lehmer means).
        learning_rate: c, for "jade".
        memory: H, the length of the success history, for the other adaptations and the adaptive
            archive.
        archive: Where beaten parents go, to serve as the mutation's last donor: `None`;
            "bounded" (random ones are dropped when it is full); "box" (those outside the
            population's scaled box are dropped); or "adaptive" (bounded, and used with a
            probability that learns from successes).
        archive_ratio: The archive's capacity as a multiple of N: by default 1 (2.6 in `LSHADE`),
            and 100 for "box", which warns if it overflows.
        box_scale: α, the factor on the population's box, about its centre.
        final_population: If given, the worst members are dropped so that N falls linearly to this.
        horizon: The evaluations over which it falls. By default the budget of `minimize` or
            `sweep`; in your own loop, 10,000 for each coordinate.
        init_step: The spread of the first population around `x0`. By default a tenth of the box's
            width or, where it is open, max(|x0|, 1).
    """


@pytree_dataclass
class JADE(Differential):
    """Adaptive DE with an archive (Zhang and Sanderson 2009). The arguments are those of `DE`."""

    mutation: str = dataclasses.field(default="current-to-pbest/1", metadata=STATIC)
    _: dataclasses.KW_ONLY
    crossover_rate: ArrayLike = 0.5
    adaptation: str | None = dataclasses.field(default="jade", metadata=STATIC)
    archive: str | None = dataclasses.field(default="bounded", metadata=STATIC)


@pytree_dataclass
class SHADE(JADE):
    """`JADE` with a history of successes (Tanabe and Fukunaga 2013)."""

    _: dataclasses.KW_ONLY
    p_best: ArrayLike | None = None
    adaptation: str | None = dataclasses.field(default="shade", metadata=STATIC)


@pytree_dataclass
class LSHADE(JADE):
    """`SHADE` whose population shrinks over the budget (Tanabe and Fukunaga 2014).

    Shapes stay fixed: dropped members become padding, which is not counted as evaluations.
    """

    population: int | None = dataclasses.field(default=None, metadata=STATIC)
    _: dataclasses.KW_ONLY
    p_best: ArrayLike | None = 0.11
    adaptation: str | None = dataclasses.field(default="lshade", metadata=STATIC)
    memory: int = dataclasses.field(default=6, metadata=STATIC)
    final_population: int | None = dataclasses.field(default=4, metadata=STATIC)

    _usual_ratio = 2.6
