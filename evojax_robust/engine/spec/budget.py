"""What each trial may spend."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.basics import checks, each
from evojax_robust.core.basics.pytree import is_traced
from evojax_robust.engine.device.trial import Limits

DEFAULT_GENERATIONS = 1000

#: A run that only time limits ends here all the same, since its history takes memory.
_MOST_GENERATIONS = 10**7

#: How often the recommended point of a stochastic problem is observed afresh, for `fun`.
FINAL_OBSERVATIONS = 32

#: The same under a chance constraint: enough to know a probability to within 0.03.
FEASIBILITY_OBSERVATIONS = 1024


@dataclasses.dataclass(frozen=True)
class Budget:
    """What each trial may spend, and the value at which it may stop."""

    generations: int | None
    evaluations: int | None
    target: Any  # None, a number or a `Table` of them; in a traced call it may be traced
    is_default: bool = False  # whether the user has set no limit

    @classmethod
    def checked(
        cls,
        generations: int | None,
        evaluations: int | None,
        target: Any,
        is_timed: bool = False,
    ) -> Self:
        """Validate the user's arguments and apply the default, unless the run `is_timed`."""
        if is_default := generations is None and evaluations is None and not is_timed:
            generations = DEFAULT_GENERATIONS
        return cls(
            None if generations is None else checks.count("generations", generations),
            None if evaluations is None else checks.count("evaluations", evaluations),
            None if target is None else _checked_target(target),
            is_default,
        )

    @property
    def is_open(self) -> bool:
        """Whether it has no length of its own."""
        return self.generations is None and self.evaluations is None

    def final_observations(self, wanted: int, first: int) -> int:
        """The evaluations set aside to judge a stochastic result: at most a twentieth."""
        if self.evaluations is None:
            return wanted
        return max(1, min(wanted, self.evaluations // 20, self.evaluations - first))

    def expected_generations(self, rows: int) -> int:
        """How long a trial lasts if every generation evaluates `rows` points."""
        if self.is_open:
            return DEFAULT_GENERATIONS
        return int(min(self.generations or math.inf, (self.evaluations or math.inf) / rows)) or 1

    def limits(self, dtype: np.dtype, sign: float, reserved: int) -> Limits:
        """The limits for a search in `dtype` that minimises `sign` times the objective."""
        counter = jax.dtypes.canonicalize_dtype(int)
        most = int(np.iinfo(counter).max)
        for name in ("generations", "evaluations"):
            if (getattr(self, name) or 0) > most:
                fix = "lower it, or pass dtype='float64'" if counter == np.int32 else "lower it"
                raise ValueError(f"{name} above {most:,} cannot be counted in {counter}: {fix}.")
        is_shared = self.target is not None and not isinstance(self.target, each.Each)
        target = as_cost(self.target if is_shared else math.nan, dtype, sign)
        counts = (
            self.generations or (_MOST_GENERATIONS if self.is_open else most),
            (self.evaluations or most) - reserved,
        )
        return jax.device_put(Limits(*(counter.type(c) for c in counts), target))  # type: ignore[call-arg]


def as_cost(target: Any, dtype: np.dtype, sign: float) -> Any:
    """Targets as costs in `dtype`, rounded so that none is reached too soon."""
    xp = jnp if is_traced(target) else np
    exact = sign * xp.asarray(target, float)
    with np.errstate(over="ignore"):
        near = xp.asarray(exact).astype(dtype)
        return xp.where(near.astype(float) > exact, xp.nextafter(near, dtype.type(-np.inf)), near)


def _checked_target(target: Any) -> Any:
    if isinstance(target, each.Each):
        table = each.checked("target", target)
        if len(getattr(table.values, "shape", ())) != 1 or table.values.dtype.kind not in "iuf":
            raise ValueError(f"Each of target must hold one number for each item, got {target!r}.")
        return table
    checks.values("target", target, lambda v: ~np.isnan(v), "a number")
    if np.ndim(target):
        raise ValueError(
            f"target must be one number, got {target!r:.80}. For one per item, pass er.Each of it."
        )
    return target if is_traced(target) else float(target)
