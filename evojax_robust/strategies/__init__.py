"""The search strategies. Study files and the conformance suite find whatever is listed here."""

from evojax_robust.strategies.differential.family import DE, JADE, LSHADE, SHADE
from evojax_robust.strategies.self_adaptive.family import CEP, CES, FEP, FES, REP, RES
from evojax_robust.strategies.self_adaptive.one_plus_one import OnePlusOne
from evojax_robust.strategies.wrappers.accelerate import Accelerate

__all__ = [
    "CEP",
    "CES",
    "DE",
    "FEP",
    "FES",
    "JADE",
    "LSHADE",
    "REP",
    "RES",
    "SHADE",
    "Accelerate",
    "OnePlusOne",
]
