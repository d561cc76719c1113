"""Models to fit, each with its bounds and with a box from which true parameters are drawn."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

POINTS = 64


class Model(NamedTuple):
    curve: Callable  # of NumPy or jax.numpy, the times, and the parameters
    bounds: list
    truths: list
    noise: float
    end: float = 10.0

    @property
    def times(self):
        return np.linspace(0, self.end, POINTS)

    def squares(self, p, values, xp=jnp):
        return xp.sum((self.curve(xp, self.times, *p) - values) ** 2)

    def data(self, count, seed=2026):
        """Noisy curves, and the sum of squares at each one's true parameters."""
        generator = np.random.default_rng(seed)
        truths = generator.uniform(*np.transpose(self.truths), (count, len(self.truths)))
        noise = self.noise * generator.normal(size=(count, POINTS))
        return self.curve(np, self.times, *truths.T[..., None]) + noise, (noise**2).sum(axis=1)


SINUSOID = Model(
    lambda xp, t, a, rate, w, phase, c: a * xp.exp(-rate * t) * xp.sin(w * t + phase) + c,
    [(0, 5), (0, 2), (0.1, 12), (-np.pi, np.pi), (-2, 2)],
    [(0.5, 3), (0.05, 0.8), (0.5, 10), (-np.pi, np.pi), (-1, 1)],
    0.05,
)

#: The default's constants were chosen on other models than these.
UNSEEN = {
    "Dose and response (Hill), 4 parameters": Model(
        lambda xp, t, low, high, half, n: low + (high - low) / (1 + (half / (t + 0.01)) ** n),
        [(-5, 5), (-5, 20), (0.01, 50), (0.1, 10)],
        [(-1, 1), (3, 10), (0.5, 7), (0.7, 4)],
        0.2,
    ),
    "Inversion recovery, in magnitude, 3": Model(
        lambda xp, t, a, b, time: xp.abs(a * (1 - b * xp.exp(-t / time))),
        [(0, 5000), (1, 2.5), (0.01, 20)],
        [(200, 2000), (1.6, 2), (0.3, 4)],
        15,
    ),
    "Absorption and elimination, 4": Model(
        lambda xp, t, a, up, down, lag: (
            a * (1 - xp.exp(-up * xp.maximum(t - lag, 0))) * xp.exp(-down * xp.maximum(t - lag, 0))
        ),
        [(0, 100), (0.01, 20), (0.001, 5), (0, 5)],
        [(5, 30), (0.8, 5), (0.05, 0.5), (0, 2)],
        0.3,
    ),
    "A chirp, 4": Model(
        lambda xp, t, a, w, sweep, phase: a * xp.cos((w + sweep * t) * t + phase),
        [(0, 4), (0, 5), (0, 0.4), (0, 2 * np.pi)],
        [(0.5, 3), (0.5, 4.5), (0.02, 0.35), (0, 2 * np.pi)],
        0.1,
    ),
    "A wave packet, 5": Model(
        lambda xp, t, a, at, width, w, phase: (
            a * xp.exp(-(((t - at) / width) ** 2)) * xp.cos(w * (t - at) + phase)
        ),
        [(0, 5), (0, 10), (0.2, 5), (0, 10), (-np.pi, np.pi)],
        [(1, 3), (2, 8), (0.7, 2.5), (2, 8), (-np.pi, np.pi)],
        0.1,
    ),
    "Two sine waves, 6": Model(
        lambda xp, t, a, v, p, b, w, q: a * xp.sin(v * t + p) + b * xp.sin(w * t + q),
        [(0, 4), (0.2, 6), (-np.pi, np.pi)] * 2,
        [(0.5, 2), (0.5, 5.5), (-np.pi, np.pi)] * 2,
        0.1,
    ),
}
