"""What a strategy's methods are given and may return, and functions that step an inner search.

`Wrapper` is written with these functions. Use them yourself in a strategy that runs several others.
"""

from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.driver import (
    admits,
    ask,
    centre,
    configure,
    members,
    records,
    rescore,
    start,
    tell,
    traits,
    verdict,
    with_members,
)
from evojax_robust.core.strategy.records import (
    Centre,
    First,
    Members,
    Nearest,
    Proposal,
    Task,
    Traits,
    Update,
    Verdict,
)

__all__ = [
    "Centre",
    "Context",
    "First",
    "Members",
    "Nearest",
    "Proposal",
    "Task",
    "Traits",
    "Update",
    "Verdict",
    "admits",
    "ask",
    "centre",
    "configure",
    "members",
    "records",
    "rescore",
    "start",
    "tell",
    "traits",
    "verdict",
    "with_members",
]
