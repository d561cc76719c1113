"""One strategy, with one set of hyperparameters, on one problem."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.engine.spec.budget import Budget
from evojax_robust.engine.spec.problems import TracedProblem


class Job:
    """A strategy that has been checked against its problem. A grid makes many, so this is cheap.

    Attributes:
        described: The strategy as the user gave it.
        strategy: The same with the problem's constraints, fitted to the budget, and with its
            functions recognised.
        kind: Equal for jobs that can share compiled code.
    """

    def __init__(self, strategy: Strategy[Any], problem: TracedProblem, budget: Budget) -> None:
        require_strategy(strategy)
        self.described, self.problem, self.budget = strategy, problem, budget
        self.traits, given = strategy._traits(), problem.objective.problem
        self.noisy = problem.objective.stochastic or self.traits.adds_noise
        if given.inequality or given.equality:
            strategy = strategy._with_constraints(given.inequality, given.equality)
        strategy = strategy._knowing(
            free=problem.free,
            noisy=self.noisy,
            traced=problem.objective.traced is not None,
        )
        with jax.enable_x64(problem.x64):
            strategy = strategy._with_budget(problem.space, budget.generations, budget.evaluations)
            strategy._check(problem.space)
            self.fitted, self.strategy = strategy, strategy._recognised(problem.tracer)
        self.hyperparameters, structure = jax.tree.flatten(self.strategy)
        shapes = tuple(() if isinstance(v, float) else np.shape(v) for v in self.hyperparameters)
        self.kind: Hashable = structure, shapes, problem.kind, budget
