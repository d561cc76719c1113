"""Whose turn it is in a portfolio, and what kind of run a member begins next."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.random import indices

#: How many times its share the member gets that found the best point.
_LEAD = 4.0

#: What a member's local runs may spend, as a share of what its global ones have.
_LOCAL = 0.15

#: An ask counts as at least this share of its rows, since padding too takes time.
LEAST_CHARGE = 0.25

#: A run is lost if its first samples are not finite, or later those of so many asks in a row.
_BLIND = 5

#: It then begins again at the best point, at a tenth of the scale; but only so often in a row.
_RETREATS = 15

#: An improvement below this share of the value only polishes a minimum, and wins no lead.
_NOTICEABLE = 1e-9


class Kind(NamedTuple):
    """What kind of run begins."""

    is_first: Array  # of its member
    is_local: Array
    at_best: Array  # whether it begins at the best point itself
    shrink: Array  # a factor on its scale


class Turns(NamedTuple):
    """The accounts of a portfolio. Vectors have an entry for each member."""

    active: Array  # int32; -1 while x0 is evaluated
    leader: Array  # int32, who found the best point
    used: Array  # evaluations, each divided by its weight at the time; less the most
    balance: Array  # the evaluations of local runs, less what the global ones allow
    runs: Array  # int32
    levels: Array  # int32, global runs after the first
    is_local: Array  # whether the current run is
    running: Array
    has_seen: Array  # whether it has found the best point, or begun a run there
    at_best: Array  # whether the run that begins now does so at the best point itself
    begins: Array  # whether the next ask is the first of a run
    retreats: Array  # int32, runs in a row that were lost
    blind: Array  # int32, asks in a row without a finite value

    @classmethod
    def start(cls, count: int, dtype: np.dtype) -> Self:
        """Before x0 has been evaluated."""
        zeros, counts, flags = (jnp.zeros(count, kind) for kind in (dtype, jnp.int32, bool))
        nobody, no, none = jnp.int32(-1), jnp.zeros((), bool), jnp.int32(0)
        accounts = zeros, zeros, counts, counts, flags, flags, flags, no, no
        return cls._make((nobody, nobody, *accounts, none, none))

    def after(self, repeats: Array, cost: Array, best: Array, over: Array) -> Self:
        """With an ask's costs, given the `best` before them, and whether its run is `over`."""
        is_active, lowest = indices(len(self.used)) == self.active, jnp.min(cost)
        count, charge = jnp.sum(repeats, dtype=cost.dtype), _charge(repeats, cost.dtype)
        noticeable = max(_NOTICEABLE, 30 * float(np.finfo(cost.dtype).eps))
        improved = lowest + noticeable * jnp.abs(lowest) < best
        owed = jnp.where(self.is_local, charge, -_LOCAL * charge)
        finite = jnp.sum(ranking.is_finite(cost), dtype=jnp.int32)
        blind = jnp.where(finite > 0, 0, jnp.where(self.begins, 0, self.blind) + 1)
        lost = (self.begins & (count > 2) & (finite < 2)) | (blind >= _BLIND)
        retreats = jnp.where(lost, self.retreats + 1, jnp.where(over, 0, self.retreats))
        return self._replace(
            leader=jnp.where(improved, self.active, self.leader),
            balance=self.balance + jnp.where(is_active, owed, 0),
            running=self.running & ~(is_active & (over | lost)),
            has_seen=jnp.where(improved, is_active, self.has_seen),
            retreats=jnp.where(retreats > _RETREATS, 0, retreats),
            blind=blind,
        )

    def following(
        self,
        repeats: Array,
        shares: Array,
        turn: Array,
        exhaustive: np.ndarray,
        polishing: np.ndarray,
        waiting: ArrayLike,
    ) -> Self:
        """With the member that asks next; nobody while points of x0 are `waiting`.

        One that is `polishing` begins at the best point whenever another has improved on that.
        """
        member = indices(len(self.used))
        lead = jnp.where(member == self.leader, _LEAD, 1).astype(turn.dtype)
        weights = lead * shares / jnp.max(shares)
        was_active = member == self.active
        used = self.used + jnp.where(was_active, _charge(repeats, turn.dtype) / weights, 0)
        retired = self.retired(exhaustive)

        # The one that has used least comes next, but a run goes on for a whole turn beyond that.
        goes_on = was_active & (self.running | (self.retreats > 0))
        claim = jnp.where(retired, np.inf, used - jnp.where(goes_on, turn / lead, 0))
        active = jnp.where(waiting, -1, lax.argmin(claim, 0, np.dtype(np.int32)))
        begins = (member == active) & ~self.running & ~retired
        is_retreat = (self.retreats > 0) & was_active
        is_later = begins & (self.runs > 0) & ~is_retreat
        is_local = jnp.where(
            is_later, (self.balance < 0) | (polishing & ~self.has_seen), self.is_local
        )
        at_best = begins & (is_retreat | (is_local & ~self.has_seen) | (self.runs == 0))
        return self._replace(
            active=active,
            used=used - jnp.max(used),  # kept small, for float32
            runs=self.runs + (begins & ~is_retreat).astype(jnp.int32),
            levels=self.levels + (is_later & ~is_local).astype(jnp.int32),
            is_local=is_local,
            running=self.running | begins,
            has_seen=self.has_seen | at_best,
            at_best=jnp.any(at_best),
            begins=jnp.any(begins),
            retreats=jnp.where(active == self.active, self.retreats, 0),
        )

    def retired(self, exhaustive: np.ndarray) -> Array:
        """Which members are done: those that are `exhaustive` make one run."""
        return exhaustive & (self.runs > 0) & ~self.running

    def kind(self, has_finite: Array) -> Kind:
        """That of the run that `begins`. Until a value is finite there is nowhere to retreat to."""
        is_first = (self.runs[self.active] == 1) & (has_finite | (self.retreats == 0))
        retreats = jnp.where(has_finite, self.retreats, 0).astype(self.used.dtype)
        is_local = self.is_local[self.active] & has_finite
        return Kind(is_first, is_local, self.at_best & has_finite, 0.1**retreats)

    def level(self) -> Array:
        """How often its population is doubled: for the global restarts 2, 3, 4, ... times."""
        level = self.levels[self.active]
        return jnp.where(self.is_local[self.active] | (level == 0), 0, level + 1)


def _charge(repeats: Array, dtype: np.dtype) -> Array:
    return jnp.maximum(jnp.sum(repeats, dtype=dtype), LEAST_CHARGE * len(repeats))
