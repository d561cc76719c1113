"""The best point along each of some rays, which together measure the hypervolume.

The rays leave a reference point just beyond the front's worst values. The hypervolume is the mean
m-th power of how far they get through the dominated region (Shang, Ishibuchi, Zhang and Liu 2018).
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics import ranking, simplex
from evojax_robust.core.numerics.kernels import materialize, rows

#: The reference point in each objective, where the front spans 0 to 1.
REFERENCE = 1.1

#: A gain in one objective must be at least this share of the losses in the others.
_TRADE_OFF = 1e-4

#: About so many rays are followed, and the elite has a row for each.
_RAYS = 100

#: Scaled costs are cut off here, so that nothing overflows.
_FAR = 1e9


class Frame(NamedTuple):
    """The extent of the front, which takes the place of the objectives' units."""

    ideal: Array  # [m]
    extent: Array  # [m], positive

    @classmethod
    def of(cls, cost: Array, is_best: Array, is_finite: Array) -> Self:
        """That of the best rows. Where they agree, the extent is that of all the finite ones."""

        def span(where: Array) -> tuple[Array, Array]:
            low = jnp.min(jnp.where(where[:, None], cost, np.inf), axis=0)
            return low, jnp.max(jnp.where(where[:, None], cost, -np.inf), axis=0) - low

        (ideal, extent), (_, whole) = span(is_best & is_finite), span(is_finite)
        ideal = jnp.where(is_finite.any(), ideal, 0)
        whole = jnp.where(whole > 0, whole, jnp.where(ideal == 0, 1, jnp.abs(ideal)))
        is_known = extent > 8 * np.finfo(cost.dtype).eps * jnp.abs(ideal)
        return cls(ideal, jnp.minimum(jnp.where(is_known, extent, whole), np.finfo(cost.dtype).max))

    def scaled(self, cost: Array) -> Array:
        """Costs [rows, m], in which the front spans 0 to 1."""
        return jnp.clip((cost - self.ideal[None]) / self.extent[None], -_FAR, _FAR)


@functools.cache
def rays(objectives: int) -> np.ndarray:
    """Unit vectors: the axes, the diagonal, the edges, and others spread evenly.

    An edge leaves one objective out. Like an axis, it extends the front beyond the reference point.
    """
    axes, spread = np.eye(objectives), simplex.directions(objectives, _RAYS - 2 * objectives)
    spread = spread[spread.max(axis=1) < 1] + 0.1 / _RAYS ** (1 / (objectives - 1))
    found = np.concatenate([axes, np.ones((1, objectives)), 1 - axes, spread])
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def reach(scaled: Array) -> Array:
    """How far [rows, rays] each row takes each ray. A ray ignores objectives in which it is 0."""
    directions = rays(scaled.shape[1])
    losses = jnp.sum(jnp.minimum(scaled, 3), axis=1, keepdims=True)
    room = materialize(REFERENCE - scaled - _TRADE_OFF * losses)
    inverses = (1 / np.where(directions > 0, directions, -1)).astype(scaled.dtype).T
    pairs = zip(room.T[:, :, None], inverses[:, None], strict=True)
    return functools.reduce(jnp.minimum, (jnp.where(b > 0, a * b, np.inf) for a, b in pairs))


class Points(NamedTuple):
    """Some points that have been evaluated."""

    x: Array  # [rows, n]
    values: Array  # [rows, m + constraints], the costs and then any constraints' values
    violation: Array  # [rows], as `sorting.violations`
    radius: Array  # [rows], that of the next step from it, in units of `Space.step`

    @classmethod
    def blank(cls, size: int, x: Array, columns: int) -> Self:
        """Rows that rank last, all at `x`."""
        values = jnp.full((size, columns), np.inf, x.dtype)
        return cls(
            jnp.broadcast_to(x, (size, len(x))), values, values[:, 0], jnp.ones(size, x.dtype)
        )

    def joined(self, other: "Points") -> "Points":
        """These, and then the others."""
        return jax.tree.map(lambda *both: jnp.concatenate(both), self, other)

    def at(self, chosen: Array) -> "Points":
        """Those rows."""
        return Points(*(rows(column, chosen) for column in self))


class Elite(NamedTuple):
    """The leader of each ray, and the points that come nearest to leading one."""

    points: Points  # the best first
    leaders: Array  # int32[rays], their rows
    frame: Frame

    @classmethod
    def start(cls, x: Array, objectives: int, columns: int) -> Self:
        """One that has no points yet."""
        size, one = len(rays(objectives)), jnp.ones(objectives, x.dtype)
        return cls(Points.blank(size, x, columns), jnp.zeros(size, jnp.int32), Frame(0 * one, one))

    def after(self, new: Points) -> tuple["Elite", Array]:
        """The elite with these points, and how far each would advance the rays, if feasible."""
        both, size = self.points.joined(new), len(self.points.x)
        cost, violation = both.values[:, : len(self.frame.ideal)], both.violation
        is_finite, counts = ranking.is_finite(cost[:, 0]), violation == jnp.min(violation)
        is_known = self.points.violation[0] == 0
        frame = choose(is_known, self.frame, Frame.of(cost, counts, is_finite))
        hoped = materialize(reach(frame.scaled(cost)))
        lengths = jnp.where(counts[:, None], hoped, -(_FAR**2))
        gains = jnp.clip(hoped[size:] - jnp.max(lengths[:size], axis=0)[None], 0, 1).mean(axis=1)
        gains = jnp.where(is_known, gains, 1)

        leaders = lax.argmax(lengths, 0, np.dtype(np.int32))
        leads = jnp.zeros(len(cost), bool).at[leaders].set(True)
        lag = jnp.min(jnp.max(lengths, axis=0)[None] - lengths, axis=1)
        lag = jnp.where(lag > 0, lag, _FAR)  # a mere copy of a leader adds nothing
        order = ranking.order(jnp.where(leads, -1, ranking.preference(lag, violation)))
        places = ranking.by_row(lax.iota(jnp.int32, len(order)), order)
        frame = Frame.of(cost, leads, is_finite)
        return Elite(both.at(order[:size]), rows(places, leaders), frame), gains
