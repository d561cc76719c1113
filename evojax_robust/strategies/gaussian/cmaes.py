"""CMA-ES with active weights, with the equations and the defaults of Hansen's tutorial (2016).

A generation samples x = m + σ A z for standard normal z, where A Aᵀ = C (eq. 38 to 40), and ranks
the samples: `Gaussian` does that for the whole family. The rest is `_adapt`. It is written in z,
where C is the identity, so the tutorial's C^(-1/2) drops out and no eigendecomposition is needed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import STATIC
from evojax_robust.core.numerics.backends import anew, by_backend, rarely, recalled
from evojax_robust.core.numerics.kernels import dot, moments, rows
from evojax_robust.core.numerics.ranking import by_row
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import Verdict
from evojax_robust.strategies import stagnation
from evojax_robust.strategies.gaussian import rate_adaptation
from evojax_robust.strategies.gaussian.base import Gaussian, GaussianState, Learner, Sizes
from evojax_robust.strategies.gaussian.normal import Normal
from evojax_robust.strategies.gaussian.rate_adaptation import AdaptedRate

#: Within bounds, from this dimension, the 1 in d_σ is a third. With the tutorial's damping the step
#: size falls slower than the search can converge, and hardly at all while it spans the fold's
#: mirror images. Under noise a step size that stays large does good, so `UHCMAES` keeps the 1.
_LESS_DAMPED_FROM = 300

#: XLA would store the terms of a shorter sum, which one thread adds up.
_LONG_ROW = 64


class CMARates(NamedTuple):
    """The constants of CMA-ES."""

    weights: Array  # w, [rows]: the positive ones sum to 1
    mass: Array  # μ_eff
    step_path: Array  # c_σ
    damping: Array  # d_σ
    shape_path: Array  # c_c
    rank_one: Array  # c_1
    rank_mu: Array  # c_μ
    decay: Array  # 1 - c_1 - c_μ Σw
    interval: Array  # generations between factorisations, in which C changes by about 1 / n

    def slowed(self, share: Array) -> Self:
        """With the covariance learning at this share of its rates."""
        rank_one, rank_mu, decay = share * self.rank_one, share * self.rank_mu, self.decay
        return self._replace(rank_one=rank_one, rank_mu=rank_mu, decay=1 - share * (1 - decay))


class Paths(NamedTuple):
    """What CMA-ES remembers, in the distribution's own coordinates."""

    step: Array  # p_σ, [n]
    shape: Array  # p_c, [n]
    warmth: Array  # 1 - (1 - c_σ)^(2g), the variance that p_σ has built up
    covariance: Array  # learnt, and not yet multiplied into the distribution
    waited: Array  # generations since it last was
    adapted: tuple[AdaptedRate, AdaptedRate] | None = None  # of the mean and of the covariance


class Drawn(NamedTuple):
    """The latest z, and the context in which they were drawn."""

    stored: Array
    context: Context


#: The mean's step, and the function from p_c to the sum of the rank-one and rank-μ updates.
Sums = tuple[Array, Callable[[Array], Array]]


class CMAES(Gaussian):
    """The covariance matrix adaptation evolution strategy, with active weights (Hansen 2016).

    It learns the scales and the correlations of the problem, in memory of order n². It stops by
    itself once it has converged or stalled; `Restart` then begins again.

    Args:
        population: λ; by default 4 + ⌊3 ln n⌋.
        init_step: The first standard deviation: a number, a vector or a pytree. By default a
            quarter of the box, or a tenth of max(|x0|, 1) where that is open; from a `Population`,
            its own.
        function_tolerance: Stop once the best and the median value have stayed within this of each
            other for 10 + 30 n / λ generations.
        step_tolerance: Stop once every deviation is below this.
        adapt_learning_rates: Learn more slowly while successive updates contradict each other
            (Nomura, Akimoto and Ono 2023). That copes with noise and with many local minima at the
            default population, and costs more evaluations on easy problems.
    """

    adapt_learning_rates: bool = dataclasses.field(default=False, metadata=STATIC, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("adapt_learning_rates", self.adapt_learning_rates)

    def _rates(self, space: Space, sizes: Sizes, normal: Normal) -> tuple[CMARates, Paths]:
        n, size = sizes.dim, sizes.population
        raw = jnp.where(sizes.real, jnp.log((size + 1) / 2) - sizes.log_ranks, 0)
        good, bad = jnp.maximum(raw, 0), jnp.minimum(raw, 0)
        mass, bad_mass = (jnp.sum(w) ** 2 / jnp.sum(w * w) for w in (good, bad))

        faster = (n + 2) / 3 if self._separable else 1  # Ros and Hansen 2008
        rank_one = faster * jnp.minimum(size / 3, 2) / ((n + 1.3) ** 2 + mass)
        rank_mu = faster * 2 * (mass + 1 / mass - 1.75) / ((n + 2) ** 2 + mass)
        rank_mu = jnp.minimum(rank_mu, 1 - rank_one)
        negative = jnp.minimum(1 + rank_one / rank_mu, 1 + 2 * bad_mass / (mass + 2))
        negative = jnp.minimum(negative, (1 - rank_one - rank_mu) / (n * rank_mu))
        step_path = (mass + 2) / (n + mass + 3)
        less_damped = (n >= _LESS_DAMPED_FROM) & (space.bounded and not self.traits().for_noise)
        crowding = 2 * jnp.maximum(jnp.sqrt(jnp.abs(mass - 1) / (n + 1)) - 1, 0)
        rates = CMARates(
            weights=good / jnp.sum(good) - negative * bad / jnp.sum(bad),
            mass=mass,
            step_path=step_path,
            damping=jnp.where(less_damped, 1 / 3, 1) + step_path + crowding,
            shape_path=(4 + mass / n) / (n + 4 + 2 * mass / n),
            rank_one=rank_one,
            rank_mu=rank_mu,
            decay=1 - rank_one - rank_mu * (1 - negative),
            interval=jnp.minimum(1 / (n * (rank_one + rank_mu)), n / 10),
        )
        path, zero = jnp.zeros_like(normal.mean), jnp.zeros_like(n)
        paths = Paths(path, path, zero, normal.identity(), zero)
        if self.adapt_learning_rates:
            adapted = AdaptedRate.start(path), AdaptedRate.start(paths.covariance)
            paths = paths._replace(adapted=adapted)
        return rates, paths

    def _adapt(self, learner: Learner, space: Space, z: Any, cost: Array, order: Array) -> Learner:
        normal, sizes, rates, paths, _ = learner

        # Selection and recombination (eq. 41, 42).
        step, moment_with = self._sums(learner, space, z, order)
        normal = normal.moved(step)

        # Step-size control (eq. 43, 44).
        c_s, c_c = rates.step_path, rates.shape_path
        step_path = (1 - c_s) * paths.step + jnp.sqrt(c_s * (2 - c_s) * rates.mass) * step
        length = jnp.linalg.norm(step_path) / sizes.expected_length
        growth = jnp.exp(jnp.minimum(c_s / rates.damping * (length - 1), 1))

        # The covariance's path (eq. 45). It pauses while the step size is far too small (h_σ).
        warmth = 1 - (1 - paths.warmth) * (1 - c_s) ** 2
        steady = length < (1.4 + 2 / (sizes.dim + 1)) * jnp.sqrt(warmth)
        if isinstance(z, Drawn):  # so that they share a kernel
            growth, warmth, steady = anew((growth, warmth, steady))
        gain = jnp.where(steady, jnp.sqrt(c_c * (2 - c_c) * rates.mass), 0)
        shape_path = (1 - c_c) * paths.shape + gain * step

        # The covariance (eq. 47).
        decay = rates.decay + jnp.where(steady, 0, rates.rank_one * c_c * (2 - c_c))
        covariance = decay * paths.covariance + moment_with(shape_path)

        paths = Paths(step_path, shape_path, warmth, covariance, paths.waited + 1, paths.adapted)
        if self.adapt_learning_rates:
            return _at_adapted_rates(learner._replace(paths=paths), space, step, growth)
        if self._separable:  # the stored covariance is always the identity, so it is not written
            normal, paths = _factorised((normal, paths))
            paths = paths._replace(covariance=learner.paths.covariance)
        return learner._replace(normal=normal._replace(scale=normal.scale * growth), paths=paths)

    def _sums(self, learner: Learner, space: Space, z: Any, order: Array) -> Sums:
        """All that an update takes from the samples `z`, whose rows `order` lists from the best."""
        weights = by_row(learner.rates.weights, order)

        def moment_with(path: Array) -> Array:
            shares = _rank_mu_weights(learner, jnp.sum(z * z, axis=1), weights)
            moment, first = learner.normal.moment, learner.rates.rank_one[None]

            def joined() -> Array:
                return moment(jnp.concatenate([path[None], z]), jnp.concatenate([first, shares]))

            if len(z) <= _LONG_ROW:
                return joined()
            return by_backend(  # an accelerator would copy z to join them
                cpu=joined, accelerator=lambda: moment(z, shares) + moment(path[None], first)
            )

        return dot(jnp.maximum(weights, 0), z), moment_with

    def _refreshed(self, learner: Learner, space: Space) -> Learner:
        normal, _, rates, paths, _ = learner
        if not self._separable:  # n³ operations, so only once the covariance has changed enough
            normal, paths = rarely(paths.waited >= rates.interval, _factorised, (normal, paths))
        return learner._replace(normal=normal.scaled(space, 1), paths=paths)

    def converged(self, own: GaussianState, context: Context) -> Verdict:
        verdict = super().converged(own, context)  # adapted rates make it slow on purpose
        return stagnation.overlooked(verdict) if self.adapt_learning_rates else verdict


class SepCMAES(CMAES):
    """CMA-ES with a diagonal covariance (Ros and Hansen 2008), in linear time and memory.

    It learns the scales (n + 2) / 3 times as fast as `CMAES`, whose arguments it takes, and learns
    no correlations.
    """

    _separable = True

    # Most of an accelerator's traffic would be z and the points. Only the first generation needs
    # the stored ones, so it has a branch of its own, and the others draw z wherever it is used.

    def propose(self, own: GaussianState, context: Context) -> tuple[Any, GaussianState]:
        def asked(scored: ArrayLike) -> tuple[Array, Array]:
            points, new = self._ask_for(own, context.replace(scored=scored), None)
            return points, new.z

        usual, later = (functools.partial(asked, flag) for flag in (context.scored, True))
        points, z = by_backend(
            cpu=usual, accelerator=lambda: recalled(context.scored, later, usual)
        )
        learner = own.learner._replace(normal=own.learner.normal.returned(context.space))
        return points, own._replace(learner=learner, z=z)

    def _z(self, own: GaussianState, context: Context) -> Any:
        needs_array = context.space.bounded or own.extra is not None  # a penalty, or parts to store
        return own.z if needs_array else Drawn(own.z, context)

    def _adapt(self, learner: Learner, space: Space, z: Any, cost: Array, order: Array) -> Learner:
        adapted = functools.partial(super()._adapt, learner, space, cost=cost, order=order)
        if not isinstance(z, Drawn):
            return adapted(z)
        return by_backend(cpu=lambda: adapted(z.stored), accelerator=lambda: adapted(z))

    def _sums(self, learner: Learner, space: Space, z: Any, order: Array) -> Sums:
        if not isinstance(z, Drawn):
            return super()._sums(learner, space, z, order)
        weights, spare = learner.rates.weights, max(_LONG_ROW - space.layout.size, 0)

        def summed(once: Array, again: Array, weights: Array) -> Array:
            squares = jnp.sum(jnp.pad(once * once, ((0, 0), (0, spare))), axis=1)
            shares = _rank_mu_weights(learner, squares, weights)
            return lax.complex(*moments(again, jnp.maximum(weights, 0), shares))  # one kernel

        def drawn_in_order() -> Array:
            stream = anew(z.context.stream)
            once, again = (self._samples(space, r, 0, len(order)) for r in (stream, anew(stream)))
            return summed(rows(once, order), rows(again, order), weights)

        def stored() -> Array:
            return summed(z.stored, z.stored, by_row(weights, order))

        both = recalled(z.context.scored, drawn_in_order, stored)
        return both.real, lambda path: both.imag + learner.rates.rank_one * path**2


def _rank_mu_weights(learner: Learner, squares: Array, weights: Array) -> Array:
    """c_μ w° (eq. 46). Bad samples count at a fixed length, to keep the covariance definite."""
    squares = jnp.maximum(squares, 1e-12)
    adjusted = jnp.where(weights < 0, weights * learner.sizes.dim / squares, weights)
    return learner.rates.rank_mu * adjusted


def _at_adapted_rates(learner: Learner, space: Space, step: Array, growth: Array) -> Learner:
    """Apply a share of the mean's `step`, and of the change of σ² C that `paths` holds."""
    normal, sizes, _, paths, _ = learner
    identity = normal.identity()
    is_free = jnp.expand_dims(space.lower < space.upper, range(1, identity.ndim))
    change = jnp.where(is_free, growth**2 * paths.covariance - identity, 0)
    of_mean = paths.adapted[0].after(step, rate_adaptation.MEAN_SMOOTHING)
    of_covariance = paths.adapted[1].after(change / 2**0.5, rate_adaptation.COVARIANCE_SMOOTHING)

    # σ takes the change of volume, so that det C stays 1. p_c is in units of σ.
    normal = normal.moved(of_mean.rate * step)
    normal, factor, path = normal.reshaped(identity + of_covariance.rate * change, paths.shape)
    diagonal = factor if factor.ndim == 1 else jnp.diagonal(factor)
    volume = jnp.exp(jnp.sum(jnp.log(diagonal)) / sizes.dim)
    # The best step size is inversely proportional to the mean's learning rate.
    normal = normal._replace(scale=normal.scale * (paths.adapted[0].rate / of_mean.rate))
    paths = paths._replace(
        shape=volume * path,
        covariance=identity,
        waited=jnp.zeros_like(paths.waited),
        adapted=(of_mean, of_covariance),
    )
    return learner._replace(normal=normal, paths=paths)


def _factorised(learnt: tuple[Normal, Paths]) -> tuple[Normal, Paths]:
    normal, paths = learnt
    normal, _, path = normal.reshaped(paths.covariance, paths.shape)
    return normal, paths._replace(
        shape=path,
        covariance=normal.identity(),
        waited=jnp.zeros_like(paths.waited),
    )
