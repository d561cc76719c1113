"""CMA-ES on a model of the evaluations, which needs no generations of real ones.

The distribution is only ever told the model's values. So it does not matter when a result arrives,
or who chose its point. The better the model ranks points that it has not seen, the more generations
are run on it for each evaluation, as in lq-CMA-ES (Hansen 2019) and DTS-CMA-ES (Bajer et al. 2019).
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from evojax_robust.strategies.steady.distribution import Distribution
from evojax_robust.strategies.steady.domain import Domain
from evojax_robust.strategies.steady.landscape import Caution, Evaluations, Landscape

#: The first deviations, in the units of the domain. A later run starts within twice as much.
_FIRST_STEP = 0.8

#: A generation on the model has so many times the samples of one that is really evaluated.
_SAMPLES = 3

#: A model is fitted to at least the first and at most the second number of points.
_FEWEST_POINTS, _MOST_POINTS = 40, 250

#: A model has no trust at the first rank correlation, and full trust at the second.
_CORRELATIONS = 0.45, 0.95

#: With full trust, a proposal is the best of so many samples or, this often, the model's minimum.
_PRESELECTION, _MINIMUM_SHARE = 20, 0.25

#: That minimum is sought up to this dimension.
_MINIMUM_DIM = 50

#: While noise drowns the differences between samples, each generation widens them by this factor.
_WIDENING = 1.05

#: Under noise the answer is based on this last share of the distribution's means.
_AVERAGED = 0.3

#: Points within so many standard deviations of each other teach the model no more than one.
_BESIDE = 1e-3

#: So many random points are tried at each of these ever wider scales, before none is deemed new.
_LAST_TRIES, _WIDER = 64, 4.0 ** np.arange(32)


class ModelSearch:
    """The search for one problem. What it knows follows from the results that it was given."""

    def __init__(
        self,
        domain: Domain,
        start: np.ndarray | None,
        seed: Sequence[int],
        noisy: bool,
        is_equality: np.ndarray,
    ) -> None:
        """`start` is a point of the domain; `is_equality` has an entry for each constraint."""
        self._domain, self._noisy, self._is_equality = domain, noisy, is_equality
        self._is_best_misleading = noisy or len(is_equality) > 0
        self._random, n = np.random.default_rng([*seed, 0]), domain.size
        twice_quadratic = max((n + 1) * (n + 2), _FEWEST_POINTS)
        self._most = _MOST_POINTS if noisy else min(twice_quadratic, _MOST_POINTS)
        self._restarts, self._record = 0, np.inf  # the best feasible cost of the earlier runs
        self._begin(np.zeros(n) if start is None else start, 0)

    def _begin(self, mean: np.ndarray, first: int) -> None:
        """A run, which takes no notice of the points that were asked for before the `first`."""
        growth = min(2**self._restarts, 8)
        self._size = growth * (4 + int(3 * math.log(len(mean))))  # of a real generation
        deviations = _FIRST_STEP * np.where(self._domain.is_open, growth, 1.0)
        self._normal = Distribution(mean, deviations, _SAMPLES * self._size)
        self._landscape = Landscape(self._domain, self._is_equality)
        self._data = collections.deque[tuple[np.ndarray, ...]](maxlen=3 * self._most // 2)
        self._first, self._focus, self._means = first, mean, [mean]
        self._best, self._idle = (np.inf, np.inf), 0  # its violation and cost; the results since
        self._trust: float | None = None  # until there is a model
        self._due = 0.0  # generations

    def learn(self, ids: np.ndarray, points: np.ndarray, scores: Any, asked: int) -> None:
        """Take in some results. So many points have been `asked` for; `ids` count them from 0.

        `scores` are their costs, their excesses, and the sums of their violations.
        """
        cost, excess, violation = scores
        violation = np.where((violation == 0) & ~np.isfinite(cost), np.inf, violation)
        rows = self._apart(points, np.lexsort((cost, violation)))
        rows = rows[ids[rows] >= self._first]
        for row in rows:
            self._data.append((points[row], cost[row], excess[row]))
            self._idle += 1
            if violation[row] < np.inf and (violation[row], cost[row]) < self._best:
                self._best, self._idle = (violation[row], cost[row]), 0
                if self._trust is None or not self._is_best_misleading:
                    self._focus = points[row]
        has_enough = len(self._data) >= min(self._domain.size + 2, 20) and self._best[0] < np.inf
        if not len(rows) or not has_enough:
            return
        data = Evaluations(*map(np.array, zip(*self._data, strict=True)))
        self._landscape.fit(self._normal.frame(self._focus), data, self._most, self._random)
        self._trust = float(np.interp(self._landscape.correlation, _CORRELATIONS, (0, 1)))
        self._due += len(rows) / self._size ** (1 - self._trust)
        while self._due >= 1:
            self._due -= 1
            self._run_generation()
        if not self._noisy and self._is_over(data.cost):
            self._restarts += 1
            self._record = min(self._record, np.inf if self._best[0] else self._best[1])
            self._begin(2 * _FIRST_STEP * self._random.uniform(-1, 1, self._domain.size), asked)

    def candidates(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Points to evaluate, the best first. The caller takes the first that is new."""
        domain, normal, landscape = self._domain, self._normal, self._landscape
        if self._trust is not None:
            greed = 0.3 + 0.7 * self._trust
            if random.random() < _MINIMUM_SHARE * greed and domain.size <= _MINIMUM_DIM:
                point = landscape.minimum(self._focus, normal, Caution(random.random() ** 2))
                if not landscape.is_near_failure(point[None])[0]:
                    yield point
            samples = normal.sample(random, round(_PRESELECTION**greed))
            order, points = landscape.ranked(samples, normal)
            yield from points[order]
        elif len(self._data) > 20:  # all have failed, so the scale may be wrong
            offset = (normal.sample(random, 1) - normal.mean) * 10 ** random.uniform(-2, 1)
            yield from domain.snapped(normal.mean + offset)
        for factor in _WIDER:
            offsets = factor * (normal.sample(random, _LAST_TRIES) - normal.mean)
            is_wide = (np.abs(offsets) > 4) & ~domain.is_open  # wider than the box
            anywhere = random.uniform(domain.lower, domain.upper, offsets.shape)
            yield from domain.snapped(np.where(is_wide, anywhere, normal.mean + offsets))

    def centre(self) -> np.ndarray:
        """The point to recommend under noise."""
        if self._trust is None:
            return self._domain.snapped(self._focus[None])[0]
        centre = np.mean(self._means[-math.ceil(_AVERAGED * len(self._means)) :], axis=0)
        if self._trust > 0 or len(self._is_equality):
            return self._landscape.minimum(centre, self._normal, Caution(4, 0.005))
        return self._domain.snapped(centre[None])[0]

    def _run_generation(self) -> None:
        normal = self._normal
        points = normal.sample(self._random, normal.samples)
        if not self._is_best_misleading:
            points[0] = self._focus
        order, repaired = self._landscape.ranked(points, normal)
        least = self._domain.least_steps(normal.mean)
        if self._noisy and not self._trust:
            least = np.maximum(least, np.minimum(_WIDENING * normal.deviations, _FIRST_STEP))
        normal.update(points[order], least)
        if self._noisy:
            self._means.append(normal.mean)
        if self._is_best_misleading:
            self._focus = normal.mean if self._noisy else repaired[order[0]]

    def _apart(self, points: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The rows that are not right beside a better one, as the probes of a gradient are."""
        scaled = points[order] / self._normal.deviations
        is_beside = np.tril(cdist(scaled, scaled, "chebyshev") < _BESIDE, -1).any(axis=1)
        return np.sort(order[~is_beside])

    def _is_over(self, cost: np.ndarray) -> bool:
        """Whether the run has converged, has stalled, or can no longer beat an earlier one."""
        (violation, best), count = self._best, 2 * self._size + 10
        recent = cost[np.isfinite(cost)][-count:]
        if len(recent) == count and violation == 0:
            spread = np.median(np.abs(recent / 4 - best / 4))  # quarters, which cannot overflow
            if spread <= max(5e-13 * abs(best), 1e-3 * (best / 4 - self._record / 4)):
                return True
        patience = 15 * self._size + 20 * self._domain.size
        return self._idle > patience or self._normal.deviations.max() < 1e-13
