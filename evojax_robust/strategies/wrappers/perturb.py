"""Evaluate f(x + Δ) and leave x alone: robust solution searching (Tsutsui and Ghosh 1997)."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics import ranking, samplers
from evojax_robust.core.numerics.random import WRAPPER
from evojax_robust.core.spaces.layout import PyTree
from evojax_robust.core.strategy import driver, parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.context import Context
from evojax_robust.core.strategy.records import First, Proposal, Task, Traits, Verdict
from evojax_robust.core.strategy.state import State
from evojax_robust.core.strategy.wrapper import Wrapper


class PerturbState(NamedTuple):
    """The wrapped search, and the observations so far of the rows that it has asked for."""

    inner: State[Any]
    rounds: Array  # int32
    total: Array  # [rows], the sum of the feasible observations' costs
    hits: Array  # [rows], their number


class Perturb(Wrapper):
    """Seek an optimum that tolerates errors, by adding a random error to each point evaluated.

    This is the robust solution searching scheme of Tsutsui and Ghosh (1997).
    The strategy then follows the mean of f(x + Δ) for a normal Δ, in which sharp optima are
    flattened. A strategy that keeps its parents also keeps their lucky draws, so prefer one that
    does not. It recommends the centre.

    Args:
        strategy: Any strategy. If it repeats a point, each repeat gets a new Δ, and takes a
            generation of its own.
        sigma: The standard deviation of Δ: a number, a vector or a pytree, with 0 for a coordinate
            that is exact. `diagnostics.sigma_for_reduction` helps to choose it.
    """

    sigma: PyTree

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.non_negative("sigma", self.sigma)

    def configure(self, task: Task) -> Strategy[Any]:
        task.space.layout.spread("sigma", self.sigma)
        if task.generations and not task._is_legacy:  # each repeat takes a generation of its own
            rounds = driver.traits(self.strategy).first_repeats
            task = task.replace(generations=max(task.generations // rounds, 1))
        return super().configure(task.replace(noisy=True))

    def traits(self) -> Traits:
        inner = super().traits()._replace(breeds=False, grows=False)
        return inner._replace(for_noise=True, adds_noise=True, repeats=False, first_repeats=1)

    def start(self, context: Context) -> First:
        inner = driver.start(self.strategy, context)
        return First(inner._points, _unobserved(inner))

    def propose(self, own: PerturbState, context: Context) -> tuple[Any, PerturbState]:
        ask, space = functools.partial(driver.ask, self.strategy), context.space
        inner = lax.cond(own.rounds == 0, ask, lambda same: same, own.inner)
        # One Perturb inside another must not draw the same errors.
        others = sum(isinstance(part, Perturb) for _, part in parts.walk(self.strategy))
        (words,) = context.stream.words(WRAPPER + 2 + 8 * others, inner.asked.shape)
        error = space.spread("sigma", self.sigma)[None] * samplers.normal(words).astype(
            space.step.dtype
        )
        proposal = Proposal(space.clip(inner._points + error), own.rounds < inner.repeats)
        return proposal, own._replace(inner=inner)

    def update(self, own: PerturbState, context: Context) -> PerturbState:
        inner, rounds, total, hits = own
        value, violation = context.value, context.violation
        value = value if violation is None else ranking.preference(value, violation)
        share = jnp.ones_like(hits) if context.feasible is None else context.feasible
        share = jnp.where(context.repeats > 0, share, 0)
        added = ranking.to_fitness(total) + jnp.where(share > 0, ranking.to_fitness(value), 0)
        search = PerturbState(inner, rounds + 1, ranking.to_cost(added), hits + share)

        def finish() -> PerturbState:
            mean = jnp.where(search.hits > 0, added / jnp.ceil(search.hits), jnp.inf)
            feasible = search.hits / jnp.maximum(inner.repeats, 1).astype(hits.dtype)
            flags = None if context.feasible is None else feasible
            violated = None if violation is None else ranking.violation_in(mean)
            return _unobserved(driver.tell(self.strategy, inner, mean, flags, violated))

        return lax.cond(search.rounds >= inner.repeats.max(), finish, lambda: search)

    def converged(self, own: PerturbState, context: Context) -> Verdict:
        inner = super().converged(own, context)
        return inner._replace(settled=inner.settled & (own.rounds == 0))


def _unobserved(inner: State[Any]) -> PerturbState:
    zeros = jnp.zeros(len(inner.asked), inner.asked.dtype)
    return PerturbState(inner, jnp.int32(0), zeros, zeros)
