"""A Gaussian process with a quadratic trend, fitted to some evaluations near a centre.

Its kernel is a sum of a linear term, a full quadratic, squares along the user's own axes, a Matérn
kernel and noise. The noise may grow with the distance from the centre, which makes the fit local.
The weights of these terms follow the marginal likelihood, by a few random trials at each fit.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

#: The logarithms of the weights of the quadratic, the squares, the Matérn kernel and the noise;
#: that of the length scale; and the power of the squared distance by which the noise grows.
FIRST_SETTINGS = np.array([-2.0, 0.0, -3.0, -6.0, 0.0, 1.0])
_LOWEST = np.array([-16.0, -16.0, -26.0, -26.0, -2.0, 0.0])
_HIGHEST = np.array([5.0, 8.0, 5.0, 5.0, 1.5, 4.0])
_STEPS = np.array([2.0, 2.0, 2.5, 2.5, 0.4, 0.8])

#: The values y, scaled to a least of 0 and a median of 1, are fitted as (y + offset) ** power.
_POWERS, _OFFSETS = np.array(
    [(1.0, 1.0), *((p, d) for p in (2.0, 0.5, 0.01, -0.7) for d in (0.05, 0.3, 1.5))]
).T

#: Constraints are fitted as they are up to so many times their median size, and then as logarithms.
_BENDS = np.array([1e9, 3.0, 0.5])

#: A value counts as no more than so many times the median.
_FARTHEST = 1e30


class Frame(NamedTuple):
    """Where a model is centred, and how it measures distances."""

    centre: np.ndarray  # [n]
    whitening: np.ndarray  # [n, n]
    deviations: np.ndarray  # [n], along the axes


class Warps(NamedTuple):
    """Increasing functions of some values, among which a fit chooses one for each column."""

    values: np.ndarray  # [points, columns, warps]
    jacobians: np.ndarray  # [columns, warps], the logarithms of their determinants

    @classmethod
    def of_costs(cls, cost: np.ndarray) -> Self:
        """Powers of one column, as in Box and Cox (1964)."""
        excess = cost / 2 - cost.min() / 2  # halves, whose difference cannot overflow
        shifted = _in_usual_sizes(excess)[:, None, None] + _OFFSETS
        return cls(shifted**_POWERS / _POWERS, (_POWERS - 1) * np.log(shifted).sum(axis=0))

    @classmethod
    def of_constraints(cls, excess: np.ndarray) -> Self:
        """Inverse hyperbolic sines, which keep the signs. The first is as good as linear."""
        ratios = np.transpose([_in_usual_sizes(column) for column in excess.T])[..., None] / _BENDS
        return cls(_BENDS * np.arcsinh(ratios), -np.log1p(ratios**2).sum(axis=0) / 2)


class Model:
    """A model of each column of some values, after a warp.

    Attributes:
        settings: As `FIRST_SETTINGS`, for the next fit to begin with.
        values: The warped values, [points, columns].
        errors: By how much each of those exceeds what a fit without its point would predict.
    """

    def __init__(
        self, frame: Frame, points: np.ndarray, warps: Warps, trials: Iterable[np.ndarray]
    ) -> None:
        """It takes the likeliest settings among the `trials`."""
        lengths = np.sum(((points - frame.centre) @ frame.whitening) ** 2, axis=1)
        radius = np.sqrt(np.median(lengths)) or 1.0
        self._frame = Frame(frame.centre, frame.whitening / radius, radius * frame.deviations)
        self._data = self._coordinates(points)
        terms, count = self._terms(self._data), len(points)
        level, size = np.median(warps.values, axis=0), np.ptp(warps.values, axis=0)
        size[size == 0] = 1
        scaled = ((warps.values - level) / size).reshape(count, -1)

        def fitted(settings: np.ndarray) -> tuple[Any, ...]:
            factor = self._factor(terms, settings)
            squares = np.sum(lapack.dtrtrs(factor, scaled, lower=True)[0] ** 2, axis=0)
            spread = np.log(size) + np.log(squares.reshape(size.shape) + 1e-300) / 2
            loss = count * spread + np.log(np.diagonal(factor)).sum() - warps.jacobians
            return loss.min(axis=1).sum(), settings, factor, loss.argmin(axis=1)

        _, self.settings, factor, chosen = min(map(fitted, trials), key=lambda fit: fit[0])
        inverse, columns = lapack.dtrtri(factor, lower=True)[0], np.arange(len(chosen))
        self.values, self._level = warps.values[:, columns, chosen], level[columns, chosen]
        self._weights = inverse.T @ (inverse @ (self.values - self._level))
        self.errors = self._weights / np.sum(inverse**2, axis=0)[:, None]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The predictions [points, columns]."""
        terms = self._terms(self._coordinates(points))
        return _kernel(terms, self.settings) @ self._weights + self._level

    def _coordinates(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The whitened points, their squared lengths, and their squares along the axes."""
        offsets = points - self._frame.centre
        whitened = offsets @ self._frame.whitening
        return whitened, np.sum(whitened**2, axis=1), (offsets / self._frame.deviations) ** 2

    def _terms(self, coordinates: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """Between these points and the data: two inner products, and the distances."""
        (u, lengths, squares), (v, own_lengths, own_squares) = coordinates, self._data
        products = u @ v.T
        distances = np.sqrt(np.maximum(lengths[:, None] + own_lengths - 2 * products, 0))
        return products, squares @ own_squares.T, distances

    def _factor(self, terms: tuple[np.ndarray, ...], settings: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the data's covariance, with more noise if rounding needs that."""
        kernel, diagonal = _kernel(terms, settings), np.diag_indices(len(terms[0]))
        kernel[diagonal] *= 1 + 1e-14
        kernel[diagonal] += np.exp(settings[3]) * (0.05 + self._data[1]) ** settings[5]
        for jitter in 10.0 ** np.arange(-12, 3, 2):
            factor, failure = lapack.dpotrf(kernel, lower=True)
            if not failure:
                break
            kernel[diagonal] *= 1 + jitter
        return factor


def _kernel(terms: tuple[np.ndarray, ...], settings: np.ndarray) -> np.ndarray:
    (products, squares, distances), (full, axial, rough, _, length) = terms, np.exp(settings[:5])
    r = distances * (np.sqrt(5) / length)
    matern = (rough + r * (rough + rough / 3 * r)) * np.exp(-np.minimum(r, 200))
    return 1 + products * (1 + full * products) + axial * squares + matern


def _in_usual_sizes(values: np.ndarray) -> np.ndarray:
    """Divided by their median size, unless that is of a huge penalty which most of them have."""
    sizes = np.sort(np.abs(values[values != 0]))
    if not len(sizes):
        return values
    with np.errstate(over="ignore"):
        unit = min(sizes[len(sizes) // 2], 1e6 * sizes[len(sizes) // 10])
        return np.clip(values / unit, -_FARTHEST, _FARTHEST)


def variations(settings: np.ndarray, random: np.random.Generator, count: int) -> np.ndarray:
    """Those settings, and so many others that each differ from them in two places."""
    shape = count, len(settings)
    is_changed = np.argsort(random.random(shape), axis=1) < 2
    changed = settings + _STEPS * random.standard_t(3, shape) * is_changed
    return np.vstack([settings, np.clip(changed, _LOWEST, _HIGHEST)])
