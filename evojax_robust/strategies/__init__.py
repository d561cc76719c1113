"""The search strategies. Study files and the conformance suite find whatever is listed here."""

from evojax_robust.strategies.self_adaptive.family import CEP, CES, FEP, FES, REP, RES
from evojax_robust.strategies.self_adaptive.one_plus_one import OnePlusOne

__all__ = ["CEP", "CES", "FEP", "FES", "REP", "RES", "OnePlusOne"]
