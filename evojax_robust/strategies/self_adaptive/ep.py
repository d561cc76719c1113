"""Evolutionary programming: classical, fast and robust (Matsumura 2002, §2.2.2).

1. Each parent has one child, by the mutation of `ces.py` or, in REP, of `res.py`.
2. Parents and children each meet q random opponents (`tournament.py`).
3. Those with most wins survive.
"""

import dataclasses

from evojax_robust.core.basics.pytree import STATIC, static
from evojax_robust.strategies.self_adaptive.ces import SelfAdaptive
from evojax_robust.strategies.self_adaptive.res import RES


class _Programming(SelfAdaptive):
    """Evolutionary programming: each parent has one child, and all meet in a tournament."""

    parents: int = static(100)
    offspring: int | None = static(None)
    selection: str = dataclasses.field(default="tournament", metadata=STATIC, kw_only=True)


class CEP(_Programming):
    """Classical evolutionary programming (Fogel 1995): `CES`, a child each and a tournament."""


class FEP(_Programming):
    """Fast evolutionary programming (Yao, Liu and Lin 1999): `CEP` with Cauchy steps."""

    mutation: str = static("cauchy")


class REP(_Programming, RES):
    """Robust evolutionary programming (Matsumura 2002): `FEP` with the stack of `RES`."""

    mutation: str = static("cauchy")
