"""The search strategies. Study files and the conformance suite find whatever is listed here."""

from evojax_robust.strategies.differential.family import DE, JADE, LSHADE, SHADE
from evojax_robust.strategies.gaussian.cma import CMAES, SepCMAES
from evojax_robust.strategies.gaussian.gradient import PGPE, OpenES
from evojax_robust.strategies.gaussian.modelled import DXNESCC, DXNESUE
from evojax_robust.strategies.gaussian.nes import DXNES, SNES
from evojax_robust.strategies.gaussian.uncertainty import UHCMAES
from evojax_robust.strategies.genetic.hdcga import HDCGA
from evojax_robust.strategies.genetic.real import RealGA
from evojax_robust.strategies.genetic.simple import SimpleGA
from evojax_robust.strategies.self_adaptive.family import CEP, CES, FEP, FES, REP, RES
from evojax_robust.strategies.self_adaptive.one_plus_one import OnePlusOne
from evojax_robust.strategies.wrappers.accelerate import Accelerate
from evojax_robust.strategies.wrappers.constrained import Constrained
from evojax_robust.strategies.wrappers.perturb import Perturb
from evojax_robust.strategies.wrappers.resample import Resample
from evojax_robust.strategies.wrappers.restart import Restart
from evojax_robust.strategies.wrappers.stepwise import Stepwise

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
    "PGPE",
    "REP",
    "RES",
    "SHADE",
    "SNES",
    "UHCMAES",
    "Accelerate",
    "Constrained",
    "OnePlusOne",
    "OpenES",
    "Perturb",
    "RealGA",
    "Resample",
    "Restart",
    "SepCMAES",
    "SimpleGA",
    "Stepwise",
]
