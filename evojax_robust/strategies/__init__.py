"""The search strategies. Study files and the conformance suite find whatever is listed here."""

from evojax_robust.strategies.differential.de import DE
from evojax_robust.strategies.differential.jade import JADE
from evojax_robust.strategies.differential.lsrtde import LSRTDE
from evojax_robust.strategies.differential.shade import LSHADE, SHADE
from evojax_robust.strategies.gaussian.cmaes import CMAES, SepCMAES
from evojax_robust.strategies.gaussian.dxnes import DXNES
from evojax_robust.strategies.gaussian.dxnes_cc import DXNESCC
from evojax_robust.strategies.gaussian.dxnes_ue import DXNESUE
from evojax_robust.strategies.gaussian.limited_memory import LMCMAES
from evojax_robust.strategies.gaussian.open_es import OpenES
from evojax_robust.strategies.gaussian.pgpe import PGPE
from evojax_robust.strategies.gaussian.snes import SNES
from evojax_robust.strategies.gaussian.uh_cmaes import UHCMAES
from evojax_robust.strategies.genetic.hdcga import HDCGA
from evojax_robust.strategies.genetic.real_ga import RealGA
from evojax_robust.strategies.genetic.simple_ga import SimpleGA
from evojax_robust.strategies.local.axis_search import AxisSearch
from evojax_robust.strategies.local.quasi_newton import QuasiNewton
from evojax_robust.strategies.low_rank.low_rank_es import LowRankES
from evojax_robust.strategies.pareto.hypervolume import Hypervolume
from evojax_robust.strategies.pareto.nsga2 import NSGA2
from evojax_robust.strategies.pareto.nsga3 import NSGA3
from evojax_robust.strategies.portfolio.auto import Auto
from evojax_robust.strategies.portfolio.portfolio import Portfolio
from evojax_robust.strategies.self_adaptive.ces import CES, FES
from evojax_robust.strategies.self_adaptive.ep import CEP, FEP, REP
from evojax_robust.strategies.self_adaptive.one_plus_one import OnePlusOne
from evojax_robust.strategies.self_adaptive.res import RES
from evojax_robust.strategies.wrappers.accelerate import Accelerate
from evojax_robust.strategies.wrappers.constrained import Constrained
from evojax_robust.strategies.wrappers.perturb import Perturb
from evojax_robust.strategies.wrappers.resample import Resample
from evojax_robust.strategies.wrappers.restart import Restart
from evojax_robust.strategies.wrappers.stepwise import Stepwise
from evojax_robust.strategies.wrappers.surrogate import Surrogate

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
    "Constrained",
    "Hypervolume",
    "LowRankES",
    "OnePlusOne",
    "OpenES",
    "Perturb",
    "Portfolio",
    "QuasiNewton",
    "RealGA",
    "Resample",
    "Restart",
    "SepCMAES",
    "SimpleGA",
    "Stepwise",
    "Surrogate",
]
