"""DX-NES for uncertain environments, and the steps that DX-NES for chance constraints shares.

Masutomi (2015) gives only summaries of these methods, so they are reconstructions: the outline is
Masutomi's, and the estimators, thresholds and rates are this project's.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.basics.pytree import choose
from evojax_robust.core.numerics import ranking
from evojax_robust.core.numerics.backends import rarely
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.numerics.triangular import solve_lower
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Traits, Verdict
from evojax_robust.strategies.gaussian.base import GaussianState, Learner, Sizes
from evojax_robust.strategies.gaussian.dxnes import DXNES, Rates, exponential
from evojax_robust.strategies.gaussian.normal import Normal
from evojax_robust.strategies.gaussian.quadratic import Quadratic

#: A model ranks this many populations at once. That costs no observation, and with fewer samples
#: the mean would jitter by far more than the model's error.
_VIRTUAL = 16

#: By how much the distribution widens when all that it covers looks alike.
_WIDENING = 1.5

#: Noise begins to matter at this share of the observations' variance; on a rugged function, one of
#: which the model explains less than half, at the larger one.
_NOTICEABLE, _NOTICEABLE_IF_RUGGED = 0.003, 0.1

#: The step size then falls at this share of its rate. Each halving costs many times the
#: observations, so the mean and the shape get their updates first.
_BRAKE = 0.2

#: The slope is known once its square is so many times its error; in a bowl, once as large.
_SIGNIFICANT = 3

#: The moves keep one direction if their evolution path is so many times as long as by chance.
_STRAIGHT = 2

#: The most by which the model's curvature stretches the distribution in a move, as a logarithm.
_ROUNDING = 0.3

#: The boundary penalty decides the ranks while its standard deviation is this many populations.
_DECISIVE = 0.2


class Models(NamedTuple):
    """What has been learnt of the value and, under a chance constraint, of the feasibility."""

    value: Quadratic
    feasibility: Quadratic | None
    waited: Array  # int32, generations since the distribution last changed
    longest: Array  # int32, the most that an update has taken


class ModelState(NamedTuple):
    """The models, and the constants for the larger population that they rank."""

    models: Models
    sizes: Sizes
    rates: Rates


class Assessment(NamedTuple):
    """What the latest generation allows."""

    by_model: Array  # whether the models rank, and not the observations
    ready: Array  # whether the whole distribution can be updated
    sloped: Array  # whether at least its mean can
    lost: Array  # whether all that it covers looks alike
    braked: Array  # whether the step size falls slowly, even if the observations rank


class DXNESUE(DXNES):
    """DX-NES for uncertain environments: a reconstruction from the summary in Masutomi 2015.

    While noise is small against the variation of the objective over the distribution, it ranks by
    observations. Otherwise it holds the distribution still, trains a quadratic model until that is
    accurate enough, and ranks by the model. The centre moves as soon as the model's slope is known.
    It recommends its centre.

    Args:
        model_error: A model is accurate enough when its expected squared error is this share of its
            variance over the distribution.
        population, init_step, function_tolerance, step_tolerance: As in `DXNES`. Each generation
            also observes an eighth of the population, and at least two points, a second time.
    """

    model_error: ArrayLike = dataclasses.field(default=0.1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.single("model_error", self.model_error)
        checks.values("model_error", self.model_error, lambda e: (e > 0) & (e < 0.5), "in (0, 0.5)")

    def traits(self) -> Traits:
        return Traits(for_noise=True)

    def start(self, context: Context) -> First:
        (first, own), space = super().start(context), context.space
        size, normal = len(first), own.learner.normal
        few, many = (self._learner(space, normal, k * size, _VIRTUAL * size) for k in (1, _VIRTUAL))
        blank, chance = Quadratic.blank(first[0]), self.traits().min_feasibility is not None
        models = Models(blank, blank if chance else None, jnp.int32(0), jnp.int32(0))
        extra = ModelState(models, many.sizes, self._model_rates(many.rates))
        return First(_with_second_looks(first), own._replace(learner=few, extra=extra))

    def _model_rates(self, rates: Rates) -> Rates:
        # Successive rankings share the model's errors, which full steps would put into the shape.
        return rates._replace(brake=_BRAKE * rates.brake, shape=rates.shape / 2)

    def propose(self, own: GaussianState, context: Context) -> tuple[Any, GaussianState]:
        points, own = super().propose(own, context)
        return _with_second_looks(points), own

    def update(self, own: GaussianState, context: Context) -> GaussianState:
        learner, z, _, extra, _ = own
        (value, feasibility, waited, longest), dim = extra.models, learner.sizes.dim
        if feasibility is None:
            cost = context.cost
            value = value.trained(z, cost, ranking.is_finite(cost), dim)
        else:
            share = jnp.ones_like(context.value) if context.feasible is None else context.feasible
            share = ranking.discounted(share, context.violation)
            cost = self._preference(context.value, share)
            value = value.trained(
                z, context.value, ranking.is_finite(context.value) & (share > 0), dim
            )
            feasibility = feasibility.trained(z, share, jnp.isfinite(share), dim)
        models = Models(value, feasibility, waited + 1, longest)
        found = self._assess(own, context.space, models)
        ready, lost = found.ready | found.sloped, found.lost & (waited > 4 * longest)

        def move(_: tuple[Learner, Models]) -> tuple[Learner, Models]:
            adapted = self._step(own, context, cost[: len(z)], models, found)
            widened = learner._replace(normal=learner.normal.scaled(context.space, _WIDENING))
            new = choose(ready, adapted, widened)
            change = *_change_of_coordinates(context.space, learner.normal, new.normal), dim
            moved = value.moved(*change), feasibility and feasibility.moved(*change)
            return new, Models(
                *moved, jnp.int32(0), jnp.where(ready, jnp.maximum(longest, waited), longest)
            )

        learner, models = rarely(ready | lost, move, (learner, models))
        return GaussianState(learner, z, context.cost[: len(z)], extra._replace(models=models))

    def _stretched(self, normal: Normal, stretch: Array, path: Array) -> tuple[Normal, Array]:
        # The models move with the distribution by a solve, so the factor is kept triangular. That
        # is B exp(·) turned a little, and the path turns with it.
        normal, _, path = normal.reshaped(dot(stretch, stretch), dot(stretch, path))
        return normal, path

    def _preference(self, cost: Array, share: Array) -> Array:
        return ranking.preference(cost, ranking.shortfall(share, self.traits().min_feasibility))

    def _is_known(self, model: Quadratic, variance: Array) -> Array:
        return model.error <= jnp.asarray(self.model_error).astype(variance.dtype) * variance

    def _assess(self, own: GaussianState, space: Space, models: Models) -> Assessment:
        value, z = models.value, own.z
        # A wide distribution is folded so often that it sees no slope. At the start it therefore
        # does not wait, as long as the boundary penalty would decide the ranks anyway.
        penalty = self._penalty(own, space, z)
        at_start = (models.longest == 0) & (models.waited == 1)
        folded = penalty is not None and at_start & (jnp.std(penalty) > _DECISIVE * len(z))

        # Many small minima hide the trend as noise does, so then too the model ranks.
        rugged = value.unexplained_share > 0.5
        matters = value.noise_share > jnp.where(rugged, _NOTICEABLE_IF_RUGGED, _NOTICEABLE)
        matters &= jnp.logical_not(folded)
        by_model = matters & (value.is_noisy | rugged)
        enough = jnp.where(value.is_bowl, 1, _SIGNIFICANT) * value.errors[0]
        return Assessment(
            by_model,
            ready=~by_model | self._is_known(value, value.signal),
            sloped=jnp.sum(value.slope**2) > enough,
            lost=value.is_lost & ~value.is_bowl,
            braked=matters,
        )

    def _expected(self, models: Models, z: Array, dim: Array) -> Array:
        """The cost by the models at the rows of `z`."""
        return ranking.to_cost(models.value.shrunk(dim)(z))

    def _step(
        self, own: GaussianState, context: Context, cost: Array, models: Models, found: Assessment
    ) -> Learner:
        """One update of DX-NES, by the observed `cost` or by the models."""
        learner, z, _, extra, _ = own
        size, sizes, rates = len(z), learner.sizes, learner.rates
        virtual = self._samples(context.space, context.stream, 1, _VIRTUAL * size)
        cost = jnp.pad(cost, (0, len(virtual) - size), constant_values=jnp.inf)
        cost = jnp.where(found.by_model, self._expected(models, virtual, sizes.dim), cost)
        z = jnp.where(found.by_model, virtual, virtual.at[:size].set(z))

        ready = found.ready.astype(z.dtype)  # until then only the mean moves
        stilled = {k: ready * getattr(extra.rates, k) for k in ("step", "shape", "distance")}
        many = learner._replace(sizes=extra.sizes, rates=extra.rates._replace(**stilled))
        brake = jnp.where(found.braked, _BRAKE * rates.brake, rates.brake)
        chosen = choose(found.by_model, many, learner._replace(rates=rates._replace(brake=brake)))
        penalty = self._penalty(own._replace(learner=chosen), context.space, z)
        new = self._adapted(chosen, context.space, z, cost, penalty=penalty)

        if models.feasibility is None:
            is_bowl = found.by_model & models.value.is_bowl
            new = self._rounded(new, context.space, models.value.shrunk(sizes.dim), is_bowl)

        # Moves that keep one direction, with no curvature in sight, show a step size too small.
        straight = jnp.linalg.norm(new.paths) > _STRAIGHT * sizes.expected_length
        creeping = straight & ~found.ready & ~models.value.is_bowl
        normal = choose(creeping, new.normal.scaled(context.space, _WIDENING), new.normal)
        return new._replace(normal=normal, sizes=sizes, rates=rates)

    def _rounded(self, learner: Learner, space: Space, model: Quadratic, due: Array) -> Learner:
        """With the distribution stretched where the model curves less than it does on average.

        Ranks teach the shape too slowly for that, since under noise there are few updates. Along a
        soft axis the mean would creep, at the step size of the stiff ones.
        """
        is_free, mean = space.lower < space.upper, jnp.trace(model.curvature) / learner.sizes.dim
        excess = model.curvature / mean - learner.normal.identity()
        excess = jnp.where(due & is_free[None] & is_free[:, None], excess, 0)
        stretch = exponential(-_ROUNDING * excess / jnp.maximum(jnp.linalg.norm(excess), 1))
        normal, path = self._stretched(learner.normal, stretch, learner.paths)
        return learner._replace(normal=normal.scaled(space, 1), paths=path)

    def converged(self, own: GaussianState, context: Context) -> Verdict:
        return super().converged(own, context)._replace(settled=own.extra.models.waited == 0)

    def records(self, own: GaussianState, context: Context) -> dict[str, Array]:
        return super().records(own, context) | {"noise_share": own.extra.models.value.noise_share}


def _with_second_looks(points: Array) -> Array:
    return jnp.concatenate([points, points[: max(2, len(points) // 8)]])


def _change_of_coordinates(space: Space, old: Normal, new: Normal) -> tuple[Array, Array]:
    """The shift and the stretch for which z_old = shift + stretch z_new."""
    assert old.shape is not None
    assert new.shape is not None
    ratio = jnp.where(space.lower < space.upper, new.scale / old.scale, 1)
    shift = (new.mean - old.mean) / (old.facing * old.scale)
    both = solve_lower(old.shape, jnp.column_stack([shift, ratio[:, None] * new.shape]))
    return both[:, 0], both[:, 1:]
