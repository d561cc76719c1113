"""What the models say of points that have not been evaluated: their ranks, and the best of them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from evojax_robust.strategies.steady import model
from evojax_robust.strategies.steady.distribution import Distribution
from evojax_robust.strategies.steady.domain import Domain
from evojax_robust.strategies.steady.model import Frame, Model, Warps

#: The step of finite differences, in standard deviations.
_DIFFERENCE = 1e-3

#: The minimum of a model is sought within so many standard deviations, along each axis.
_RADIUS = 2.0

#: So many other settings of a model are tried at each fit.
_TRIALS = 3

#: A point is moved towards the constraints in so many steps.
_PROJECTIONS = 3


class Evaluations(NamedTuple):
    """Some points of a `Domain`, and what was observed there."""

    points: np.ndarray
    cost: np.ndarray  # not finite if it has failed
    excess: np.ndarray  # [points, constraints], each to be at most 0 or, if an equality, to be 0

    def at(self, rows: np.ndarray) -> "Evaluations":
        """Those that `rows` picks."""
        return Evaluations(*(column[rows] for column in self))


class Caution(NamedTuple):
    """How far a minimum stays inside each inequality: the sum of two distances."""

    errors: float  # so many of its model's usual errors
    deviations: float = 0  # so many of the distribution's


class Landscape:
    """Models of the cost and of the constraints, and a map of where evaluations have failed.

    Attributes:
        correlation: Kendall's τ between the latest costs and what was predicted without each.
    """

    def __init__(self, domain: Domain, is_equality: np.ndarray) -> None:
        self._domain, self._is_equality, self.correlation = domain, is_equality, 0.0
        self._cost: Model | None = None
        self._constraints: Model | None = None

    def fit(self, frame: Frame, data: Evaluations, most: int, random: np.random.Generator) -> None:
        """Fit the models to the `most` points that are nearest to the centre of the frame."""
        whitened = (data.points - frame.centre) @ frame.whitening
        order = np.argsort(np.sum(whitened**2, axis=1))
        has_cost, has_excess = np.isfinite(data.cost), np.isfinite(data.excess).all(axis=1)
        # Outside a constraint, the cost may never have been asked for.
        has_failed = ~has_excess | ~(has_cost | (data.excess > 0).any(axis=1))
        self._map = frame, whitened, has_failed

        def nearest(is_usable: np.ndarray) -> Evaluations:
            return data.at(np.sort(order[is_usable[order]][:most]))

        def fitted(old: Model | None, points: np.ndarray, warps: Warps) -> Model:
            settings = model.FIRST_SETTINGS if old is None else old.settings
            return Model(frame, points, warps, model.variations(settings, random, _TRIALS))

        if has_cost.sum() > 1:
            near = nearest(has_cost)
            self._cost = fitted(self._cost, near.points, Warps.of_costs(near.cost))
            latest = slice(-max(15, 2 * len(frame.centre)), None)
            values, errors = self._cost.values[latest, 0], self._cost.errors[latest, 0]
            self.correlation = _kendall(values, values - errors)
        if len(self._is_equality) and has_excess.sum() > 1:
            near = nearest(has_excess)
            warps = Warps.of_constraints(near.excess)
            self._constraints = fitted(self._constraints, near.points, warps)

    def ranked(self, points: np.ndarray, normal: Distribution) -> tuple[np.ndarray, np.ndarray]:
        """The order of some samples, the best first; and each moved to where it may be evaluated.

        A sample is ranked by the cost there, and loses places with the distance that it was moved.
        """
        inside = np.clip(points, self._domain.lower, self._domain.upper)
        moved = np.sum(((points - inside) / normal.deviations) ** 2, axis=1)
        repaired = self._domain.snapped(inside)
        if self._constraints is not None:
            repaired, distances = self._projected(self._constraints, repaired, normal)
            moved += distances
        places = moved / self._domain.size + 2 * self.is_near_failure(repaired)
        if self._cost is not None:
            cost = self._cost(repaired)[:, 0]
            places += np.mean(cost[None] < cost[:, None], axis=1)
        return np.argsort(places, kind="stable"), repaired

    def is_near_failure(self, points: np.ndarray) -> np.ndarray:
        """For each point, whether the nearest evaluation has failed."""
        frame, known, has_failed = self._map
        if not has_failed.any():
            return np.zeros(len(points), bool)
        return has_failed[cdist((points - frame.centre) @ frame.whitening, known).argmin(axis=1)]

    def minimum(self, start: np.ndarray, normal: Distribution, caution: Caution) -> np.ndarray:
        """The models' best point near `start`."""
        point, is_discrete = self._domain.snapped(start[None])[0], self._domain.is_discrete
        # Integers move as if they were real. Once they are rounded, the reals move again.
        for moves in [normal.root, normal.root * ~is_discrete][: 1 + is_discrete.any()]:
            point = self._domain.snapped(self._descended(point, moves, caution)[None])[0]
        return point

    def _descended(self, start: np.ndarray, moves: np.ndarray, caution: Caution) -> np.ndarray:
        """The minimum over start + z @ moves."""
        cost, limits, n, widths = self._cost, self._constraints, len(start), _lengths(moves.T)
        if cost is None:
            return start
        sides = np.vstack([moves.T / widths[:, None], -moves.T / widths[:, None]])
        room = np.r_[start - self._domain.lower, self._domain.upper - start] / np.r_[widths, widths]
        is_near = room < _RADIUS * np.sqrt(n)
        sides, room = sides[is_near], room[is_near]
        held = [{"type": "ineq", "fun": lambda z: sides @ z + room, "jac": lambda z: sides}]
        if limits is not None:
            scales = -_lengths(_slopes(limits, start, moves)[1])
            margins = caution.errors * self._margins(limits)
            margins -= caution.deviations * scales * ~self._is_equality

            def slack(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
                return ((limits((start + z @ moves)[None])[0] + margins) / scales)[rows]

            def jacobian(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
                return _slopes(limits, start + z @ moves, moves)[1][rows] / scales[rows, None]

            for kind, rows in ("eq", self._is_equality), ("ineq", ~self._is_equality):
                if rows.any():
                    held.append({"type": kind, "fun": slack, "jac": jacobian, "args": (rows,)})
        unit = np.ptp(cost(start + np.vstack([moves, -moves, 0 * start]))) or 1.0

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = _slopes(cost, start + z @ moves, moves)
            return value[0] / unit, slopes[0] / unit

        box, options = [(-_RADIUS, _RADIUS)] * n, {"maxiter": 20, "ftol": 1e-9}
        found = minimize(
            objective, np.zeros(n), (), "SLSQP", True, bounds=box, constraints=held, options=options
        )
        return start + np.clip(np.nan_to_num(found.x), -_RADIUS, _RADIUS) @ moves

    def _margins(self, limits: Model) -> np.ndarray:
        """The usual error of each inequality's model."""
        return np.quantile(np.abs(limits.errors), 0.25, axis=0) * ~self._is_equality

    def _projected(
        self, limits: Model, points: np.ndarray, normal: Distribution
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points moved onto the constraints that they violate, and their squared distances.

        Gauss-Newton steps move the reals. What is then left of a violation counts tenfold.
        """
        moves, margins = normal.root * ~self._domain.is_discrete, self._margins(limits)
        centre = np.clip(normal.mean, self._domain.lower, self._domain.upper)
        scales = _lengths(_slopes(limits, centre, normal.root)[1])
        slopes = _slopes(limits, centre, moves)[1] / scales[:, None]
        gram, ridge = slopes @ slopes.T, 1e-4 * np.eye(len(slopes))
        is_active, moved = self._is_equality[None], np.zeros_like(points)
        for _ in range(_PROJECTIONS):
            excess = (limits(points) + margins) / scales
            is_active = is_active | (excess > 0)
            systems = gram * (is_active[:, None] & is_active[..., None]) + ridge
            steps = -np.linalg.solve(systems, (is_active * excess)[..., None])[..., 0] @ slopes
            steps /= np.maximum(_lengths(steps) / np.sqrt(len(centre)), 1)[:, None]
            points, moved = self._domain.snapped(points + steps @ moves), moved + steps
        excess = limits(points) / scales
        left = np.where(self._is_equality, excess, np.maximum(excess, 0))
        return points, np.sum(moved**2, axis=1) + 10 * np.sum(left**2, axis=1)


def _slopes(fit: Model, point: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A model's values at a point, and their slopes [columns, moves]."""
    steps = _DIFFERENCE * moves
    values, n = fit(np.vstack([point + steps, point - steps, point])), len(moves)
    return values[-1], (values[:n] - values[n:-1]).T / (2 * _DIFFERENCE)


def _lengths(rows: np.ndarray) -> np.ndarray:
    """Their norms, with 1 in place of 0."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)


def _kendall(first: np.ndarray, second: np.ndarray) -> float:
    agreements = np.sign(first[:, None] - first) * np.sign(second[:, None] - second)
    return float(agreements.sum() / max(np.count_nonzero(agreements), 1))
