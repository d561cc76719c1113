"""What each of the fifteen functions is made of, as in the organisers' program."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from evojax_robust.problems import formulas
from evojax_robust.problems.cec import basic


class Basic(NamedTuple):
    """A formula, the factor on its argument, and the fewest coordinates that it needs."""

    formula: Callable[[Array], Array]
    scale: float = 1.0
    least: int = 1


class Component(NamedTuple):
    """Basic functions that share out the coordinates, by `tenths`; with several, a hybrid."""

    basics: tuple[Basic, ...]
    tenths: tuple[int, ...] = (10,)

    @property
    def is_hybrid(self) -> bool:
        return len(self.basics) > 1

    def sizes(self, dim: int) -> list[int]:
        """The number of coordinates for each basic function; the last takes what is left."""
        leading = [-(-share * dim // 10) for share in self.tenths[:-1]]
        return [*leading, dim - sum(leading)]


class Recipe(NamedTuple):
    """One component, or a composition: several, with their σ and λ, and the biases to deal out."""

    components: tuple[Component, ...]
    sigmas: tuple[float, ...] = ()
    lambdas: tuple[float, ...] = ()
    biases: tuple[float, ...] = (0,)

    @property
    def is_composition(self) -> bool:
        return len(self.components) > 1

    def serves(self, dim: int) -> bool:
        """Whether every basic function gets enough coordinates."""
        return all(
            size >= part.least
            for component in self.components
            for part, size in zip(component.basics, component.sizes(dim), strict=True)
        )


def _whole(*parts: Basic | Component) -> tuple[Component, ...]:
    return tuple(Component((part,)) if isinstance(part, Basic) else part for part in parts)


ELLIPTIC = Basic(formulas.ellipsoid, least=2)
CIGAR = Basic(basic.cigar)
ACKLEY = Basic(formulas.ackley)
RASTRIGIN = Basic(formulas.rastrigin, 0.0512)
GRIEWANK = Basic(formulas.griewank, 6.0)
WEIERSTRASS = Basic(basic.weierstrass, 0.005)
ROSENBROCK = Basic(formulas.rosenbrock_at_origin, 0.02048, least=2)
GRIEWANK_ROSENBROCK = Basic(basic.griewank_rosenbrock, 0.05)
SCHAFFER = Basic(basic.schaffer_6)
HAPPY_CAT = Basic(basic.happy_cat, 0.05)
HGBAT = Basic(basic.hgbat, 0.05)
KATSUURA = Basic(basic.katsuura, 0.05)
SCHWEFEL = Basic(basic.schwefel, 10.0)

HYBRID_1 = Component((SCHWEFEL, RASTRIGIN, ELLIPTIC), (3, 3, 4))
HYBRID_2 = Component((GRIEWANK, WEIERSTRASS, ROSENBROCK, SCHAFFER), (2, 2, 3, 3))
HYBRID_3 = Component((SCHAFFER, HGBAT, ROSENBROCK, SCHWEFEL, ELLIPTIC), (1, 2, 2, 2, 3))

RECIPES = {
    1: Recipe(_whole(ELLIPTIC)),
    2: Recipe(_whole(CIGAR)),
    3: Recipe(_whole(ACKLEY)),
    4: Recipe(_whole(RASTRIGIN)),
    5: Recipe(_whole(SCHWEFEL)),
    6: Recipe((HYBRID_1,)),
    7: Recipe((HYBRID_2,)),
    8: Recipe((HYBRID_3,)),
    9: Recipe(_whole(SCHWEFEL, RASTRIGIN, HGBAT), (20, 20, 20), (1, 1, 1), (0, 100, 200)),
    10: Recipe((HYBRID_1, HYBRID_2, HYBRID_3), (10, 30, 50), (1, 1, 1), (0, 100, 200)),
    11: Recipe(
        _whole(HGBAT, RASTRIGIN, SCHWEFEL, WEIERSTRASS, ELLIPTIC),
        sigmas=(10, 10, 10, 20, 20),
        lambdas=(10, 10, 2.5, 25, 1e-6),
        biases=(0, 100, 200, 300, 400),
    ),
    12: Recipe(
        _whole(SCHWEFEL, RASTRIGIN, ELLIPTIC, SCHAFFER, HAPPY_CAT),
        sigmas=(10, 20, 20, 30, 30),
        lambdas=(2.5, 10, 1e-6, 10, 10),  # the report has a tenth of the first three
        biases=(0, 100, 100, 200, 200),
    ),
    13: Recipe(
        _whole(HYBRID_3, RASTRIGIN, HYBRID_1, SCHWEFEL, SCHAFFER),
        sigmas=(10, 10, 10, 20, 20),
        lambdas=(1, 10, 1, 2.5, 10),  # the report has 25 for the fourth
        biases=(0, 100, 200, 300, 400),
    ),
    14: Recipe(
        _whole(HAPPY_CAT, GRIEWANK_ROSENBROCK, SCHWEFEL, SCHAFFER, ELLIPTIC, CIGAR, RASTRIGIN),
        sigmas=(10, 20, 30, 40, 50, 50, 50),
        lambdas=(10, 2.5, 2.5, 10, 1e-6, 1e-6, 10),
        biases=(0, 100, 200, 300, 300, 400, 400),
    ),
    15: Recipe(
        _whole(RASTRIGIN, WEIERSTRASS, HAPPY_CAT, SCHWEFEL, ROSENBROCK)
        + _whole(HGBAT, KATSUURA, SCHAFFER, GRIEWANK_ROSENBROCK, ACKLEY),
        sigmas=(10, 10, 20, 20, 30, 30, 40, 40, 50, 50),
        lambdas=(0.1, 0.25, 0.1, 0.025, 1e-3, 0.1, 1e-5, 10, 0.025, 1e-3),
        biases=(0, 100, 100, 200, 200, 300, 300, 400, 400, 500),
    ),
}
