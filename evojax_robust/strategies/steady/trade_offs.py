"""A search for several objectives that needs no generations, on models of the evaluations.

For each new point it picks a point of the front, fits models around that, and evolves some
candidates on them. It prefers the candidate that would beat the whole front by the widest margin,
which is the maximin fitness of Balling (2003).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from evojax_robust.core.numerics import fronts
from evojax_robust.strategies.steady import model
from evojax_robust.strategies.steady.domain import Domain
from evojax_robust.strategies.steady.model import Frame, Model, Warps

#: A model is fitted to at least the first and at most the second number of points.
_FEWEST_POINTS, _MOST_POINTS = 40, 130

#: So many other settings of a model are tried at each fit.
_TRIALS = 3

#: The candidates of one round on the models, the rounds, and how many survive each.
_CANDIDATES, _ROUNDS, _SURVIVORS = 60, 5, 6

#: So often the search goes on from an end of the front, and so often the models are not asked.
_END_SHARE, _BLIND_SHARE = 0.3, 0.1

#: The front is thinned to so many points, which bounds the cost of a proposal.
_FRONT_SIZE = 300


class TradeOffSearch:
    """It has the methods of `ModelSearch`."""

    def __init__(self, domain: Domain, start: np.ndarray | None, is_equality: np.ndarray) -> None:
        """`start` is a point of the domain; `is_equality` has an entry for each constraint."""
        self._domain, self._is_equality, n = domain, is_equality, domain.size
        self._start = np.zeros(n) if start is None else start
        self._most = min(max((n + 1) * (n + 2), _FEWEST_POINTS), _MOST_POINTS)
        self._settings = [model.FIRST_SETTINGS] * 2  # of the objectives and of the constraints
        self._results: list[tuple[np.ndarray, ...]] = []

    def learn(self, ids: np.ndarray, points: np.ndarray, scores: Any, asked: int) -> None:
        """Take in some results, whose costs have a column for each objective."""
        self._results.append((points, *scores))

    def centre(self) -> np.ndarray:
        """The point to show while there is no front."""
        return self._domain.snapped(self._start[None])[0]

    def candidates(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Points to evaluate, the best first. The caller takes the first that is new."""
        if self._results:
            self._results = [tuple(map(np.concatenate, zip(*self._results, strict=True)))]
            yield from self._modelled(random, *self._results[0])
        domain, shape = self._domain, (_CANDIDATES, self._domain.size)
        for width in 2.0 ** np.arange(32):
            near = self._start + width * random.normal(size=shape)
            anywhere = random.uniform(domain.lower, domain.upper, shape)
            yield from domain.snapped(np.where(domain.is_open, near, anywhere))

    def _modelled(self, random: np.random.Generator, *results: np.ndarray) -> Iterator[np.ndarray]:
        points, cost, excess, violation = results
        has_cost, has_excess = np.isfinite(cost).all(axis=1), np.isfinite(excess).all(axis=1)
        is_usable = has_excess & (has_cost | (violation > 0))
        if is_usable.sum() < min(self._domain.size + 3, 20):
            return
        best = fronts.thinned(np.where(violation[:, None] == 0, cost, np.nan), _FRONT_SIZE)
        if has_front := len(best) > 0:
            centre = points[best[_chosen(fronts.normalised(cost[best]), random)]]
        else:
            best = np.argsort(np.where(is_usable, violation, np.inf))[:_SURVIVORS]
            centre = points[best[0]]
        order = np.argsort(cdist(centre[None], points)[0])
        others = np.vstack([points[best], points[order[: 2 * len(centre) + 2]]])
        if random.random() < _BLIND_SHARE:
            yield from self._varied(centre[None], others, random)
        frame = Frame(centre, np.eye(len(centre)), np.ones(len(centre)))
        margin = lag = None
        if has_front and len(near := order[has_cost[order]][: self._most]) > 1:
            predict = self._objectives(frame, points[near], cost[near], random)
            margin = _margin(cost[best], cost[near], predict)
        if excess.size:
            near = order[has_excess[order]][: self._most]
            warps = Warps.of_constraints(excess[near])
            lag = self._lag(self._fit(1, frame, points[near], warps, random))
        near, found = order[: self._most], centre[None]
        for _ in range(_ROUNDS):
            kept = found[:_SURVIVORS]
            found = np.vstack([kept, self._varied(kept, others, random)])
            distances = cdist(found, points[near])
            is_known = distances.min(axis=1) < 1e-12
            may_fail = ~is_usable[near[distances.argmin(axis=1)]]
            guesses = [np.zeros(len(found)) if f is None else f(found) for f in (margin, lag)]
            found = found[np.lexsort((-guesses[0], guesses[1], may_fail, is_known))]
        yield from found

    def _varied(
        self, parents: np.ndarray, others: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Children: by a difference of `others`, towards one of them, or by a normal step."""
        count, n = _CANDIDATES, parents.shape[1]
        own, (first, second) = random.choice(parents, count), random.choice(others, (2, count))
        steps = [
            (first - second) * random.random((count, 1)),
            (first - own) * random.uniform(-0.5, 1, (count, 1)),
            random.normal(size=(count, n)) * 10 ** random.uniform(-3, 0.3, (count, 1)),
        ]
        step = np.choose(random.integers(len(steps), size=(count, 1)), steps)
        # Half of the steps change only a few coordinates.
        share = np.where(random.random((count, 1)) < 0.5, 1, 1 / n)
        moves = random.random((count, n)) < share
        moves |= random.integers(n, size=(count, 1)) == np.arange(n)
        return self._domain.snapped(own + moves * step)

    def _fit(
        self, kind: int, frame: Frame, points: np.ndarray, warps: Warps, random: np.random.Generator
    ) -> Model:
        fit = Model(frame, points, warps, model.variations(self._settings[kind], random, _TRIALS))
        self._settings[kind] = fit.settings
        return fit

    def _objectives(
        self, frame: Frame, points: np.ndarray, cost: np.ndarray, random: np.random.Generator
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Predictions in the objectives' own units. Beyond the lowest value they go on straight."""
        values, jacobians = zip(*map(Warps.of_costs, cost.T), strict=True)
        fit = self._fit(0, frame, points, Warps(np.hstack(values), np.vstack(jacobians)), random)
        warped, raw = np.sort(fit.values, axis=0), np.sort(cost, axis=0)
        middle = len(raw) // 2
        slopes = (raw[middle] - raw[0]) / np.maximum(warped[middle] - warped[0], 1e-300)

        def predict(candidates: np.ndarray) -> np.ndarray:
            guess = fit(candidates)
            inside = np.transpose(list(map(np.interp, guess.T, warped.T, raw.T)))
            return inside + slopes / 2 * np.minimum(guess - warped[0], 0)

        return predict

    def _lag(self, fit: Model) -> Callable[[np.ndarray], np.ndarray]:
        """The predicted violation, with each inequality moved inwards by its usual error."""
        errors = np.quantile(np.abs(fit.errors), 0.25, axis=0)

        def lag(candidates: np.ndarray) -> np.ndarray:
            excess = fit(candidates)
            excess = np.where(self._is_equality, np.abs(excess), excess + errors)
            return np.maximum(excess, 0).sum(axis=1)

        return lag


def _chosen(front: np.ndarray, random: np.random.Generator) -> int:
    """A row of a normalised front: an end or, the more likely the lonelier it is, any other."""
    if len(front) < 3 or random.random() < _END_SHARE:
        return int(front[:, random.integers(front.shape[1])].argmin())
    room = np.sort(cdist(front, front), axis=1)[:, 1:3].sum(axis=1) + 1e-12
    return int(random.choice(len(front), p=room / room.sum()))


def _margin(
    front: np.ndarray, near: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """By how much a candidate would have to get worse for the front to dominate it."""
    units = np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), np.ptp(near, axis=0))
    units[units == 0] = 1

    def margin(candidates: np.ndarray) -> np.ndarray:
        leads = (front.T[:, None] - predict(candidates).T[..., None]) / units[:, None, None]
        return leads.max(axis=0).min(axis=1)

    return margin
