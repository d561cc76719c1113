"""Evolution strategies and evolutionary programming that adapt their own step sizes."""

from evojax_robust.strategies.self_adaptive.family import CEP, CES, FEP, FES, REP, RES
from evojax_robust.strategies.self_adaptive.one_plus_one import OnePlusOne

__all__ = ["CEP", "CES", "FEP", "FES", "REP", "RES", "OnePlusOne"]
