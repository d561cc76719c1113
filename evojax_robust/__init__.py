"""Black-box optimisation by evolution, in JAX.

The public API is what this module, `problems`, `diagnostics` and `analysis` list in `__all__`.
"""

from evojax_robust import analysis, diagnostics, problems
from evojax_robust.core.bounds import Box
from evojax_robust.core.space import Population
from evojax_robust.engine.minimize import minimize
from evojax_robust.engine.store import load
from evojax_robust.engine.sweep import sweep
from evojax_robust.problems.problem import Problem
from evojax_robust.strategies import (
    CEP,
    CES,
    CMAES,
    DE,
    DXNES,
    DXNESCC,
    DXNESUE,
    FEP,
    FES,
    HDCGA,
    JADE,
    LSHADE,
    REP,
    RES,
    SHADE,
    SNES,
    UHCMAES,
    Accelerate,
    Constrained,
    OnePlusOne,
    Perturb,
    RealGA,
    Resample,
    Restart,
    SepCMAES,
    SimpleGA,
)

__all__ = [
    "CEP",
    "CES",
    "CMAES",
    "DE",
    "DXNES",
    "DXNESCC",
    "DXNESUE",
    "FEP",
    "FES",
    "HDCGA",
    "JADE",
    "LSHADE",
    "REP",
    "RES",
    "SHADE",
    "SNES",
    "UHCMAES",
    "Accelerate",
    "Box",
    "Constrained",
    "OnePlusOne",
    "Perturb",
    "Population",
    "Problem",
    "RealGA",
    "Resample",
    "Restart",
    "SepCMAES",
    "SimpleGA",
    "analysis",
    "diagnostics",
    "load",
    "minimize",
    "problems",
    "sweep",
]
