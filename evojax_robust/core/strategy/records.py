"""The records that a strategy's methods are given, and may return."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces.space import Space
from evojax_robust.core.strategy.status import NAMES, RUNNING

#: Maps one solution to the values of its constraints; None if there are none.
Constraint = Callable[[Any], Any] | None

#: Maps the points and the costs of some members to their new costs.
Rescoring = Callable[[Array, Array], Array]


class ConstraintCounts(NamedTuple):
    """How many constraints the engine evaluates with the objective."""

    inequalities: int
    equalities: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """What `configure` is told about a run. In an ask-and-tell loop only the space is known.

    Attributes:
        space: The search space, as in `Context`.
        free: How many coordinates the bounds leave free; None if all are.
        generations, evaluations: The budget; None where there is no limit.
        objectives: How many there are.
        noisy: Whether two evaluations of one point can differ.
        costly: Whether points are evaluated one by one, so that skipping one saves time.
        inequality, equality: The problem's constraints, until a `Constrained` has taken them.
        penalised: Whether costs combine the objective with the constraints.
        doublings: How often a wrapper may double the population; None if it never restarts it.
    """

    space: Space
    free: int | None = None
    generations: int | None = None
    evaluations: int | None = None
    objectives: int = 1
    noisy: bool = False
    costly: bool = True
    inequality: Constraint = None
    equality: Constraint = None
    penalised: bool = False
    doublings: int | None = None
    _is_legacy: bool = False  # whether the run resumes a store that was begun in format 1 or 2
    _is_new: bool = False  # whether no state from an earlier release can be given to it
    _is_one_of_many: bool = False  # whether it is for an item, or inside a user's JAX program
    _may_end: bool = False  # whether the user has set neither a budget nor a target
    _width: int = 1  # how many points the executor evaluates at a time
    _growth: float = 1  # how many times `evaluations` the run may take, if it was given more since
    _constraints: ConstraintCounts | None = None  # if `update` can be given their values

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields."""
        return dataclasses.replace(self, **changes)


class Traits(NamedTuple):
    """What the engine and the wrappers need to know about a strategy before it runs.

    Attributes:
        for_noise: `recommend` returns its centre, and not the best point seen.
        adds_noise: Its evaluations are noisy even if the objective is not.
        repeats: It may ask for more than one evaluation of a row.
        first_repeats: How many evaluations of each row it asks for in the first generation.
        min_feasibility: The probability that it requires of a chance constraint, if it has one.
        constrained: It has constraints of its own, so its best value need not be its answer.
        breeds: Each child has a parent among its members, which `with_members` can replace.
        warm_start: A `Population` with fitness values can stand in for its first generation.
        remembers: Earlier values of a plain objective may be reused in place of new calls.
        grows: It enlarges its population if `start` is given a `level`.
        local: It improves one point, and does not sample a region.
        exhaustive: A second run would find nothing new.
        multi_objective: It takes several objectives, and not one.
    """

    for_noise: bool = False
    adds_noise: bool = False
    repeats: bool = False
    first_repeats: int = 1
    min_feasibility: ArrayLike | None = None
    constrained: bool = False
    breeds: bool = False
    warm_start: bool = False
    remembers: bool = False
    grows: bool = False
    local: bool = False
    exhaustive: bool = False
    multi_objective: bool = False


class First(NamedTuple):
    """For `start` to return: a first population, which `propose` finds in `context.points`."""

    points: Any
    own: Any


class Proposal(NamedTuple):
    """For `propose` to return in place of points: how often to evaluate each row.

    A row with 0 `repeats` is padding. Give booleans, or integers if `Traits.repeats` is set.
    """

    points: Any
    repeats: Array


class Update(NamedTuple):
    """For `update` to return: also the row of lowest cost, if it has a cheap way to find it."""

    own: Any
    best: Array


class Members(NamedTuple):
    """For `members` to return.

    Attributes:
        points, cost: The population and its costs. With several objectives, a row for each member.
        alive: Which rows are not padding. By default all.
        parents: For each row of the latest proposal, the member that it descends from. By default
            row i descends from member i. It is needed only if `context.lineage` is true.
    """

    points: Array
    cost: Array
    alive: Any = None
    parents: Any = None


class Nearest(NamedTuple):
    """The point that has come nearest to meeting the constraints."""

    x: Array
    cost: Array
    violation: Array


class Centre(NamedTuple):
    """For `centre` to return, if the strategy has constraints.

    Attributes:
        point: The point to recommend under noise.
        feasible: Whether it meets the constraints. It is needed only if `context.final` is true.
        nearest: The point, cost and violation to report if no point has met them.
    """

    point: Array
    feasible: ArrayLike = True
    nearest: Nearest | None = None


class Verdict(NamedTuple):
    """For `converged` to return, as in `Verdict().stop_if(idle > 50, "stagnated")`.

    Attributes:
        status: The code of its reason to stop, which `stop_if` sets.
        settled: False while it is gathering one generation over several proposals.
        lower_bound: A cost that this run is unlikely ever to get below, for a `Portfolio`.
        warnings: Messages for the end of the run, each with whether it applies.
    """

    status: Any = None
    settled: Any = True
    lower_bound: ArrayLike = -math.inf
    warnings: dict[str, Array] = {}  # noqa: RUF012

    def stop_if(self, condition: ArrayLike, status: str = "converged") -> Self:
        """The verdict with this status where `condition` holds."""
        checks.choice("status", status, NAMES)
        otherwise = RUNNING if self.status is None else self.status
        return self._replace(status=jnp.where(condition, jnp.int32(NAMES.index(status)), otherwise))
