"""The outcomes in a table, in the terms in which a search compares them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from evojax_robust.core.numerics import ranking
from evojax_robust.engine.objective.constraints import objectives_in
from evojax_robust.engine.objective.objective import Objective


class Scores(NamedTuple):
    """Arrays with an entry for each outcome."""

    cost: np.ndarray  # to be minimised, +inf if flagged; a column for each of several objectives
    excess: np.ndarray  # [outcomes, limits], as in `constraints.py`
    violation: np.ndarray  # their sum; +inf if one is not known

    @classmethod
    def of(cls, objective: Objective, outcomes: Sequence[Any], tolerance: float) -> Self:
        """An equality holds within the `tolerance`."""
        cost = np.array([np.inf if o.flag is False else objective.sign * o.value for o in outcomes])
        if count := len(objective.signs):
            table = np.reshape([o.constraints for o in outcomes], (-1, objective.columns))
            cost = np.where(table[:, :1] > 0, np.inf, objectives_in(table, count))
        is_equality = equalities(objective)
        excess = np.zeros((len(cost), len(is_equality)))
        if len(is_equality) and len(cost):
            excess = np.array([o.constraints[-len(is_equality) :] for o in outcomes])
        beyond = np.where(is_equality, np.abs(excess) - tolerance, excess)
        with np.errstate(over="ignore"):
            violation = np.maximum(beyond, 0).sum(axis=1)
        return cls(cost, excess, np.where(np.isnan(violation), np.inf, violation))

    def of_first(self) -> Self:
        """With the cost of only the first objective, which is NaN or +inf if any is."""
        if self.cost.ndim == 1:
            return self
        return self._replace(cost=ranking.with_failed_rows(self.cost)[:, 0])

    def order(self) -> np.ndarray:
        """From the best: by violation and then by cost, with NaN last."""
        return np.lexsort((self.cost, self.violation, np.isnan(self.cost)))


def equalities(objective: Objective) -> np.ndarray:
    """For each excess, whether it is that of an equality."""
    counts = (0, 0) if objective.constraints is None else objective.constraints.limits.counts
    return np.repeat([False, True], counts)
