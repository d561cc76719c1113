"""Whether a CPU runs a group's lanes one after another, or in blocks side by side.

A tiny generation is mostly the cost of calling its hundred or so small loops, which a `vmap` shares
among its lanes: that is two or three times as fast. But it rounds differently, so the choice must
not depend on the number of lanes, and a lone trial pays for a whole block. So blocks are only for
trials that are tiny, short, and sure to cost what they seem to.
"""

from typing import Any

from evojax_robust.core.tracing.programs import has_loop
from evojax_robust.engine.device import data, jit_cache, trial

#: A multiple of every CPU's vector width, so that no lane falls to a loop's scalar remainder.
LANES = 16

#: The most bytes of a state, operations of a generation, and generations of a trial.
_MOST_BYTES, _MOST_FLOPS, _MOST_GENERATIONS = 6000, 30_000, 300


def is_tiny(state_bytes: int, flops: float, generations: int) -> bool:
    """Whether a block's spare lanes would cost a lone trial only some milliseconds."""
    return state_bytes <= _MOST_BYTES and flops <= _MOST_FLOPS and generations <= _MOST_GENERATIONS


def is_straight(config: trial.LoopConfig, *arguments: Any) -> bool:
    """Whether `trial.generation` of these, and `Data`, has no loop and no call to Python."""
    entry = jit_cache.for_tracing(data.handed_to(trial.generation), (config,), arguments)
    return not has_loop(entry.jitted.trace(config, *arguments).jaxpr.jaxpr)
