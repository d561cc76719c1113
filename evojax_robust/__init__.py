"""Black-box optimisation by evolution, in JAX.

The public API is what this module, `problems`, `diagnostics`, `analysis`, `interop`, `protocol`
and `testing` list in `__all__`.
"""

from evojax_robust import analysis, diagnostics, interop, problems, protocol, testing
from evojax_robust.core.basics.each import Each
from evojax_robust.core.basics.pytree import static
from evojax_robust.core.spaces.bounds import Box
from evojax_robust.core.spaces.space import Population
from evojax_robust.core.spaces.variables import Choice, Integer, Real
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.wrapper import Wrapper
from evojax_robust.engine.asynchronous.search import Search
from evojax_robust.engine.minimize import minimize
from evojax_robust.engine.storage.results import load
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
    LMCMAES,
    LSHADE,
    LSRTDE,
    NSGA2,
    NSGA3,
    PGPE,
    REP,
    RES,
    SHADE,
    SNES,
    UHCMAES,
    Accelerate,
    Auto,
    AxisSearch,
    Constrained,
    Hypervolume,
    LowRankES,
    OnePlusOne,
    OpenES,
    Perturb,
    Portfolio,
    QuasiNewton,
    RealGA,
    Resample,
    Restart,
    SepCMAES,
    SimpleGA,
    Stepwise,
    Surrogate,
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
    "LMCMAES",
    "LSHADE",
    "LSRTDE",
    "NSGA2",
    "NSGA3",
    "PGPE",
    "REP",
    "RES",
    "SHADE",
    "SNES",
    "UHCMAES",
    "Accelerate",
    "Auto",
    "AxisSearch",
    "Box",
    "Choice",
    "Constrained",
    "Each",
    "Hypervolume",
    "Integer",
    "LowRankES",
    "OnePlusOne",
    "OpenES",
    "Perturb",
    "Population",
    "Portfolio",
    "Problem",
    "QuasiNewton",
    "Real",
    "RealGA",
    "Resample",
    "Restart",
    "Search",
    "SepCMAES",
    "SimpleGA",
    "Stepwise",
    "Strategy",
    "Surrogate",
    "Wrapper",
    "analysis",
    "diagnostics",
    "interop",
    "load",
    "minimize",
    "problems",
    "protocol",
    "static",
    "sweep",
    "testing",
]
