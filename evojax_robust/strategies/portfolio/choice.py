"""What `Auto` runs, by the dimension, the budget, noise and constraints.

A member does not come or go at a threshold: its share of the evaluations falls to nothing first.
Only the surrogate, `MultiStart`, `LMCMAES`, `SQP` and the variants for noise are switched.
`benchmarks/quality` and `benchmarks/items` are the evidence.
"""

import math
from typing import Any

from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.strategy.records import Task
from evojax_robust.strategies.differential.de import DE
from evojax_robust.strategies.differential.shade import LSHADE
from evojax_robust.strategies.gaussian.cmaes import CMAES, SepCMAES
from evojax_robust.strategies.gaussian.limited_memory import LMCMAES
from evojax_robust.strategies.local.axis_search import AxisSearch
from evojax_robust.strategies.local.multistart import MultiStart
from evojax_robust.strategies.local.quasi_newton import QuasiNewton
from evojax_robust.strategies.local.sqp import SQP
from evojax_robust.strategies.pareto.front_search import FrontSearch
from evojax_robust.strategies.portfolio.portfolio import Portfolio
from evojax_robust.strategies.portfolio.turns import LEAST_CHARGE
from evojax_robust.strategies.scales import ramp
from evojax_robust.strategies.wrappers.averaged import Averaged
from evojax_robust.strategies.wrappers.in_parts import InParts
from evojax_robust.strategies.wrappers.noise_adapted import NoiseAdapted
from evojax_robust.strategies.wrappers.penalised import Penalised
from evojax_robust.strategies.wrappers.restart import Restart
from evojax_robust.strategies.wrappers.surrogate import Surrogate

#: The rows of an ask when only generations count and JAX evaluates, so that each should teach much.
_WIDE = 200

#: The same for one search among many, unless it has more coordinates than half of this.
_SHARED_WIDE = 32

#: Such a search is a `MultiStart` up to this dimension, and this budget for each coordinate.
_MULTISTART_DIM, _MODEST = 20, 4000

#: That has so many runs at a time, if the budget gives each so many generations.
_RUNS, _RUN_LENGTH = 4, 60

#: Without a budget it also joins a portfolio, with so many runs at a time, up to this dimension.
_CONFIRMING_RUNS, _CONFIRMING_DIM = 16, 8

#: The population of differential evolution, which joins in for integers and large budgets.
_DE_MEMBERS = 40

#: Among reals it has no share at the first budget for each coordinate, and all at the second.
_CROSSING_BUDGET = 2000, 2500

#: The largest first population under noise.
_MOST_NOISY = 512

#: It follows the noise if the budget is so many populations. This share of that may go to restarts.
_ADAPTED, _EXPLORATION = 40, 0.5

#: `LMCMAES` takes the place of `SepCMAES` from this dimension, and this budget for each coordinate.
_LIMITED_DIM, _LIMITED_BUDGET = 100, 100

#: The largest that restarts grow to.
_LARGEST = 1000

#: The budget for each coordinate, if none is known.
_USUAL_BUDGET = 2000

#: A member with less than this share is left out.
_LEAST_SHARE = 0.03

#: `SQP` is used up to this dimension, since each of its steps takes of order n³ operations.
_SQP_DIM = 500

#: A surrogate is used up to this dimension, and this budget for each coordinate.
_SURROGATE_DIM, _SURROGATE_BUDGET = 20, 500

#: With several objectives, models are used up to this dimension...
_MODEL_DIM = 100

#: ...and CMA-ES joins in from this budget for each coordinate.
_SCOUT_BUDGET = 300


def strategy_for(task: Task, population: int | None) -> Strategy[Any]:
    """The strategy for `task`."""
    if task.objectives > 1:
        return _for_several(task, population)
    dim = task.free or task.space.size
    is_wide = not task.costly and task.evaluations is None
    wide = min(max(_SHARED_WIDE, 2 * dim), _WIDE) if task._is_one_of_many else _WIDE
    rows = population or (wide if is_wide else _rounded_up(4 + int(3 * math.log(dim)), task._width))
    budget = min(task.evaluations or math.inf, (task.generations or math.inf) * rows)
    budget = _USUAL_BUDGET * dim if budget == math.inf else budget
    is_plain = not (task.noisy or task.costly or task.penalised or task.space.lattice or population)
    if task._is_one_of_many and is_plain:
        runs = _RUNS if task.evaluations is None else task.evaluations // (_RUN_LENGTH * (dim + 1))
        is_modest = (task.evaluations or (task.generations or 0) * _RUNS * dim) <= _MODEST * dim
        if dim <= _MULTISTART_DIM and is_modest and (task.evaluations or math.inf) > dim:
            return MultiStart(min(max(runs, 1), _RUNS) * (dim + 1), int(task._may_end))
    if not task.noisy:
        rows = max(min(rows, task.evaluations or rows), 2)
        confirms = task._may_end and is_plain and dim <= _CONFIRMING_DIM
        widest = population or max(rows, _rounded_up(_DE_MEMBERS, min(task._width, rows)))
        return _portfolio(task, rows, budget, widest, confirms)
    return _for_noise(task, rows, budget, is_free=not population)


def _for_several(task: Task, population: int | None) -> FrontSearch:
    dim, counts = task.free or task.space.size, task._constraints or (0, 0)
    if task.evaluations:  # few rows learn most from each other, but each ask takes time
        rows = min(max(task.evaluations // 1000, 4), _WIDE)
    else:
        rows = 10 if task.costly else _SHARED_WIDE if task._is_one_of_many else _WIDE
    rows = population or _rounded_up(rows, task._width)
    budget = min(task.evaluations or math.inf, (task.generations or math.inf) * rows)
    budget = _USUAL_BUDGET * dim if budget == math.inf else budget
    has_models, scout = dim <= _MODEL_DIM, None
    if rows >= 8 and budget >= _SCOUT_BUDGET * dim:
        gaussian = CMAES if _full_share(dim, budget / 3) >= 0.5 else SepCMAES
        doublings = min(max(int(math.log2(_WIDE / rows)), 0), 3)
        scout = Restart(gaussian(rows, function_tolerance=1e-3), doublings=doublings)
    return FrontSearch(
        rows,
        models=min(rows, 16 if task.costly else 4) * has_models,
        opening=int(min(2 * dim * has_models + 9, budget // 2)),
        local=int(min(10 * dim * (task.objectives + 1), budget / 4)) * has_models,
        scout=scout,
        inequalities=counts[0] * has_models,
        equalities=counts[1] * has_models,
        is_discrete=task.space.lattice is not None,
    )


def _for_noise(task: Task, rows: int, budget: float, is_free: bool) -> Strategy[Any]:
    """`rows` is the size of an ask, unless that `is_free` and only evaluations count."""
    is_full = _full_share(task.free or task.space.size, budget) >= 0.5
    usual = rows << max(round(math.log2(math.sqrt(budget) / 2 / rows)), 0)  # near √budget / 2
    usual = max(min(usual, _MOST_NOISY), rows)
    first = usual if is_free and task.evaluations and task.generations is None else rows
    if task._is_new and is_free and is_full and not task.penalised and budget >= _ADAPTED * first:
        part = max(rows, first // 4)
        largest = Averaged(CMAES(2 * usual // part * part))
        return NoiseAdapted(largest, part, first // part, _EXPLORATION * budget)
    first = max(min(first, (task.evaluations or 2 * first) // 2), 2)
    return Averaged(CMAES(first) if is_full else SepCMAES(first))


def _portfolio(task: Task, rows: int, budget: float, widest: int, confirms: bool) -> Portfolio:
    dim, discrete = task.free or task.space.size, task.space.lattice is not None
    covariance: Strategy[Any] = CMAES(rows)
    # JAX evaluates the rows that a surrogate leaves out all the same, so there it spares no time.
    is_costly = task.costly and budget <= _SURROGATE_BUDGET * dim
    if dim <= _SURROGATE_DIM and is_costly and not task.penalised:
        covariance = Surrogate(covariance)
    full = _full_share(dim, budget)
    has_axes = task._is_new and dim >= _LIMITED_DIM and budget >= _LIMITED_BUDGET * dim
    members = [((LMCMAES if has_axes else SepCMAES)(rows), 1 - full), (covariance, full)]

    # A gradient, or a sweep of the axes, takes n evaluations. If it is generations that count,
    # it takes a whole one, however few rows it fills.
    sweeps, by_generations = budget / max(dim, rows), task.generations and not task.evaluations
    filled = min(max(dim / rows, LEAST_CHARGE), 1) if by_generations else 1
    turn = min(100 * max(dim, rows), 0.3 * budget) if by_generations else min(100 * dim, budget)
    if task._constraints is not None and dim <= _SQP_DIM:
        members = [(Penalised(strategy), share) for strategy, share in members]
        members.insert(0, (SQP(rows), 1))
    if not task.penalised:  # differences of penalised costs mean little
        smooth = 0.3 if discrete else 1
        lengths = min(max(rows // 12, 3 if by_generations else 1), 15)
        # A grid has many local minima, which a population that crosses over is best at leaving.
        mixing = discrete * (widest >= 4) * ramp(budget / max(dim, widest / 4), 100, 1000)
        members.append((DE(max(widest, 4)), 4 * mixing * ramp(dim, 300, 50)))
        # Among hundreds of coordinates the first gradient, of 2 n probes, beats as many samples.
        gradients = max(ramp(sweeps, 3, 20), ramp(dim, 100, 200) * ramp(sweeps, 2.1, 2.5))
        members[:0] = [
            (
                AxisSearch(rows),
                filled * ramp(sweeps, 8, 40) * ramp(dim, 1000, 300) * task.space.bounded,
            ),
            (QuasiNewton(rows, step_lengths=lengths), smooth * filled * gradients),
            (MultiStart(_CONFIRMING_RUNS * (dim + 1), 2, 4 * _CONFIRMING_RUNS), int(confirms)),
        ]

    # A large budget also pays for a population that crosses over, which suits other landscapes.
    if task._is_new and task.evaluations and task.space.bounded:
        plenty = ramp(budget / dim, *_CROSSING_BUDGET) * ramp(dim, 300, 50)
        if not (task.penalised or discrete):
            members.append((InParts(DE(_rounded_up(_DE_MEMBERS, rows)), rows), plenty))
        elif task._constraints is not None:
            size = _rounded_up(min(max(5 * dim, _DE_MEMBERS), 100), rows)
            members.append((InParts(LSHADE(size, horizon=budget / 2), rows), 2 * plenty))

    # Room for a large population takes memory, so with many coordinates only if it can be used.
    doublings = min(max(int(math.log2(budget / (100 * dim))), 4 if dim <= 100 else 0), 7)
    doublings = min(doublings, max(int(math.log2(_LARGEST / rows)), 0))
    strategies, shares = zip(*(pair for pair in members if pair[1] >= _LEAST_SHARE), strict=True)
    rounded = [round(share, 2) for share in shares]
    return Portfolio(strategies, shares=rounded, turn=math.ceil(turn), doublings=doublings)


def _rounded_up(size: int, part: int) -> int:
    return -(-size // part) * part


def _full_share(dim: int, budget: float) -> float:
    """That of a full covariance: it takes of order n² evaluations to learn, and time for each."""
    return max(ramp(dim, 40, 20), ramp(budget / dim**2, 3, 30) * ramp(dim, 1000, 300))
