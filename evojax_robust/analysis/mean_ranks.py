"""All strategies at once by Friedman's test, then in pairs with Holm's correction."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis import numerics
from evojax_robust.analysis.samples import Samples, label_dims, significance
from evojax_robust.analysis.table import Mark, Sheet, Table
from evojax_robust.core.basics import checks

if TYPE_CHECKING:
    import xarray as xr

_AVERAGES = {"mean": numerics.mean, "median": numerics.median}


def friedman(
    data: "xr.Dataset",
    baseline: Any = None,
    *,
    alpha: float = 0.05,
    blocks: str = "problems",
    average: str = "mean",
    along: str = "strategy",
    generation: int | None = None,
    tolerance: float = 0.0,
    record: str | None = None,
) -> Table:
    """Rank the strategies within each block, test the mean ranks, and compare them in pairs.

    Each grid point has its own test; with two strategies it is the exact sign test. A pair is
    marked + or − only if both Friedman's p-value and its own adjusted one are below `alpha`.

    Args:
        baseline: Compare with this label only, not all pairs. For None in a grid, pass "none".
        blocks: "problems" for one test over them all; "trials" for a test on each problem that
            pairs trials by their number.
        average: "mean" or "median": how to aggregate the trials when the blocks are problems.
        data, alpha, along, generation, tolerance, record: As in `compare`.

    Returns:
        A table whose frame has the labels, `mean_rank` (1 is best), and the test's `blocks`,
        `statistic` and `p_value`. The frame of its `post_hoc` table has the labels, `against`,
        `rank_difference`, `z`, `p_value`, `p_holm` and `mark`.
    """
    alpha = significance(alpha)
    checks.choice("blocks", blocks, ("problems", "trials"))
    checks.choice("average", average, _AVERAGES)
    samples = Samples.checked(data, along, generation, tolerance, record)
    contenders = samples.contenders
    pairs = list(itertools.combinations(range(len(contenders)), 2))
    if baseline is not None:
        base = samples.index(baseline)
        pairs = [(i, base) for i in range(len(contenders)) if i != base]
    by_problem = blocks == "problems"
    dims = label_dims(samples.array, along, *(["problem"] if by_problem else []))

    records, body, comparisons, counts = [], [], [], []
    for labels, values, held in samples.groups(dims):
        scores = _scores(samples.sign * values, held, _AVERAGES[average] if by_problem else None)
        counts.append(len(scores))
        if not scores:
            records += [[*labels, name, math.nan, 0, math.nan, math.nan] for name in contenders]
            body.append([*map(str, labels), *["-"] * (len(contenders) + 2)])
            continue
        ranks = np.array([numerics.ranks(block) for block in scores])
        means, (statistic, p_value) = ranks.mean(0).tolist(), _omnibus(ranks)
        for contender, mean in zip(contenders, means, strict=True):
            records.append([*labels, contender, mean, len(ranks), statistic, p_value])
        shown = [f"{value:.2f}" for value in (*means, statistic)]
        body.append([*map(str, labels), *shown, f"{p_value:.3g}"])
        for (i, j), z, raw, adjusted in zip(pairs, *_pairwise(ranks, pairs), strict=True):
            mark = Mark.of(max(p_value, adjusted) < alpha, z < 0)
            names = [*labels, contenders[i], contenders[j]]
            comparisons.append([*names, means[i] - means[j], z, raw, adjusted, mark])

    notes = ["Rank 1 is best.", *samples.notes]
    if len(contenders) == 2:
        notes.append("With two to compare, p is that of the exact sign test.")
    if not samples.held.all():
        notes.append("A block is ranked only once all that are compared have a result in it.")
    if 1 in counts:
        fix = 'add problems, or pass blocks="trials"' if by_problem else "run more trials"
        notes.append(f"One block cannot show a difference: {fix}.")
    subject = f"{average} of the {samples.subject}" if by_problem else samples.subject
    header = [*dims, *map(samples.name, range(len(contenders))), "statistic", "p"]
    count = " to ".join(map(str, sorted({min(counts), max(counts)})))
    return Table(
        f"Mean ranks and Friedman test of the {subject} ({blocks}: {count})",
        [*dims, along, "mean_rank", "blocks", "statistic", "p_value"],
        records,
        Sheet(header, body, len(dims)),
        notes,
        _post_hoc([*dims, along, "against"], comparisons, alpha),
    )


def _scores(
    costs: np.ndarray, held: np.ndarray, average: Callable[[np.ndarray], float] | None
) -> list[np.ndarray]:
    """The contenders' scores in each complete block, from `costs` [problem, contender, trial].

    With an `average` a block is a problem, and without one a trial.
    """
    if average is None:
        return list(costs[0].T[held[0].all(axis=0)])
    return [
        np.array([average(own[has]) for own, has in zip(block, present, strict=True)])
        for block, present in zip(costs, held, strict=True)
        if present.any(axis=1).all()
    ]


def _omnibus(ranks: np.ndarray) -> tuple[float, float]:
    """The statistic and p-value for `ranks` [block, contender]."""
    from scipy import stats

    if np.ptp(ranks.sum(0)) == 0:
        return 0.0, 1.0
    if ranks.shape[1] == 2:
        wins, losses = (ranks == 1).sum(0).tolist()
        p_value = stats.binomtest(wins, wins + losses).pvalue
        return (wins - losses) ** 2 / (wins + losses), float(p_value)
    result = stats.friedmanchisquare(*ranks.T)
    return float(result.statistic), float(result.pvalue)


def _pairwise(ranks: np.ndarray, pairs: list[tuple[int, int]]) -> list[list[float]]:
    """The z scores, p-values and adjusted p-values of the differences between rank sums."""
    from scipy import stats

    count, sums = ranks.shape[1], ranks.sum(0)
    # Without ties this variance is blocks × count × (count + 1) / 6.
    variance = 2 * np.sum((ranks - (count + 1) / 2) ** 2) / (count - 1)
    z = np.array([sums[i] - sums[j] for i, j in pairs]) / math.sqrt(variance or 1)
    p_values = np.array([_omnibus(ranks)[1]]) if count == 2 else 2 * stats.norm.sf(np.abs(z))
    return [z.tolist(), p_values.tolist(), numerics.holm(p_values).tolist()]


def _post_hoc(dims: list[str], records: list[list[Any]], alpha: float) -> Table:
    body = [
        [*map(str, labels), f"{difference:.2f}", f"{z:.2f}", f"{p:.3g}", f"{holm:.3g}", mark]
        for *labels, difference, z, p, holm, mark in records
    ]
    return Table(
        "Pairs, with Holm's correction",
        [*dims, "rank_difference", "z", "p_value", "p_holm", "mark"],
        records,
        Sheet([*dims, "rank difference", "z", "p", "Holm p", "mark"], body, len(dims)),
        [
            "The first of each pair is + better, − worse, ≈ not significantly different "
            f"(Friedman p and Holm p both below {alpha:g} for + or −)."
        ],
    )
