"""The search distribution of CMA-ES (Hansen 2016), with active updates and injected samples."""

import numpy as np

from evojax_robust.strategies.steady.model import Frame

#: The axes of the distribution differ by no more than this factor.
_MOST_RATIO = 1e7


class Distribution:
    """A normal distribution, and the two evolution paths that adapt it."""

    def __init__(self, mean: np.ndarray, deviations: np.ndarray, samples: int) -> None:
        """Each update takes so many `samples`."""
        n, self.mean, self.samples, self.step = len(mean), mean, samples, 1.0
        self._covariance = np.diag(deviations**2)
        self._path, self._step_path = np.zeros(n), np.zeros(n)
        weights = np.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        good, bad = weights[weights > 0], weights[weights <= 0]
        self._mass = mass = good.sum() ** 2 / (good**2).sum()
        self._rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self._rank_mu = min(
            1 - self._rank_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        )
        negative = min(
            1 + self._rank_one / self._rank_mu,
            (1 - self._rank_one - self._rank_mu) / (n * self._rank_mu),
        )
        self._weights = np.r_[good / good.sum(), -negative * bad / bad.sum()]
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self._step_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + self._step_rate + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1)
        self._factorise()

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return self.step * np.sqrt(np.diagonal(self._covariance))

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """So many points."""
        return self.mean + random.standard_normal((count, len(self.mean))) @ self.root

    def frame(self, centre: np.ndarray) -> Frame:
        """Distances from a centre, as it measures them."""
        return Frame(centre, self.whitening, self.deviations)

    def update(self, ranked: np.ndarray, least: np.ndarray) -> None:
        """Learn from points, the best first. No deviation falls below `least`.

        A point that lies too far out is drawn in (Hansen 2011).
        """
        n, weights = len(self.mean), self._weights
        z = (ranked - self.mean) @ self.whitening
        lengths = np.maximum(np.linalg.norm(z, axis=1), 1e-300)
        longest = np.sqrt(n) + 2 * n / (n + 2)
        y = (ranked - self.mean) / self.step * np.minimum(1, longest / lengths)[:, None]
        lengths, move = np.minimum(lengths, longest), np.maximum(weights, 0) @ y
        self.mean = self.mean + self.step * move

        rate, whitened = self._step_rate, self.step * move @ self.whitening
        self._step_path = _faded(self._step_path, whitened, rate, self._mass)
        excess = self._step_path @ self._step_path / n - 1
        is_steady = excess < 1 + 4 / (n + 1)
        self._path = _faded(self._path, is_steady * move, self._path_rate, self._mass)
        shares = np.where(weights < 0, weights * n / np.maximum(lengths**2, 1e-9), weights)
        self._covariance *= 1 - self._rank_one - self._rank_mu * weights.sum()
        self._covariance += self._rank_one * np.outer(self._path, self._path)
        self._covariance += self._rank_mu * (y.T * shares) @ y
        self.step *= np.exp(min(rate / self._damping * excess / 2, 1))
        size = np.diagonal(self._covariance).max()  # or the two could drift apart for ever
        self.step, self._covariance = self.step * np.sqrt(size), self._covariance / size
        self._path /= np.sqrt(size)
        self._covariance += np.diag(np.maximum(least**2 - self.deviations**2, 0) / self.step**2)
        self._factorise()

    def _factorise(self) -> None:
        root, whitening = _roots(self._covariance)
        self.root, self.whitening = self.step * root, whitening / self.step


def _faded(path: np.ndarray, move: np.ndarray, rate: float, mass: float) -> np.ndarray:
    return (1 - rate) * path + np.sqrt(rate * (2 - rate) * mass) * move


def _roots(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that take rows of standard normal numbers to that covariance, and back."""
    deviations = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    lengths = np.sqrt(np.maximum(values, values[-1] / _MOST_RATIO**2))
    root, inverse = (vectors * lengths) @ vectors.T, (vectors / lengths) @ vectors.T
    return root * deviations, inverse / deviations[:, None]
