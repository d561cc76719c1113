"""Each strategy against a baseline, problem by problem, by the Wilcoxon rank-sum test."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis import numerics
from evojax_robust.analysis.samples import Samples, label_dims, significance
from evojax_robust.analysis.table import Mark, Sheet, Table

if TYPE_CHECKING:
    import xarray as xr

#: Up to this many trials the p-value is exact. SciPy has the same limit for untied samples.
_MOST_EXACT = 8
_MOST_SUBSETS = math.comb(2 * _MOST_EXACT, _MOST_EXACT)


def compare(
    data: "xr.Dataset",
    baseline: Any,
    *,
    alpha: float = 0.05,
    along: str = "strategy",
    generation: int | None = None,
    tolerance: float = 0.0,
    record: str | None = None,
) -> Table:
    """Tabulate mean ± standard deviation, marked by a two-sided rank-sum test against `baseline`.

    + is better than the baseline, − worse, and ≈ not significantly different. The direction comes
    from the ranks, where NaN is worst. The p-values are not adjusted for the number of tests.
    Trials that have no result yet are left out.

    Args:
        data: The dataset from `sweep` or `load`, whole or narrowed with `.sel`.
        baseline: The label along `along` that the others are tested against.
        alpha: A difference is significant if its p-value is below this.
        along: "strategy", or the name in the grid whose values are compared.
        generation: Compare `best_so_far` at this generation, and not the final `fun`.
        tolerance: Values of smaller magnitude count as 0.
        record: With several objectives, the recorded "hypervolume" or "igd_plus" to compare, at the
            end or at `generation`. By default it is the hypervolume of each final front, with the
            objectives scaled by the best points of all the problem's trials in `data`.

    Returns:
        A table whose frame has the labels, `mean`, `std`, `p_value` and `mark`.
    """
    alpha = significance(alpha)
    samples = Samples.checked(data, along, generation, tolerance, record)
    base, contenders = samples.index(baseline), samples.contenders
    dims, trials = label_dims(samples.array, along), samples.array.sizes["trial"]
    records, body, too_few = [], [], []
    marks: list[list[str]] = [[] for _ in contenders]
    for labels, (values,), (held,) in samples.groups(dims):
        row, against = [str(label) for label in labels] or [""], values[base, held[base]]
        for i, contender in enumerate(contenders):
            own, p_value, mark = values[i, held[i]], math.nan, ""
            mean, std = numerics.mean(own), numerics.deviation(own)
            if i != base and len(own) and len(against):
                p_value, mark = _test(samples.sign * own, samples.sign * against, alpha)
                too_few.append(2 / math.comb(len(own) + len(against), len(own)) >= alpha)
            records.append([*labels, contender, mean, std, p_value, mark])
            marks[i].append(mark)
            spread = "" if math.isnan(std) else f" ± {std:.2e}"
            count = "" if len(own) == trials else f" (n = {len(own)})"
            row.append(f"{mean:.2e}{spread}{count} {mark}".rstrip() if len(own) else "no result")
        body.append(row)

    stub = dims or [""]
    tally = [
        "baseline" if i == base else "/".join(str(own.count(mark)) for mark in Mark)
        for i, own in enumerate(marks)
    ]
    layout = Sheet(
        [*stub, *map(samples.name, range(len(contenders)))],
        body,
        len(stub),
        [["/".join(Mark), *[""] * (len(stub) - 1), *tally]],
    )
    notes = [
        f"Against {samples.name(base)}: + better, − worse, ≈ no significant difference "
        f"(two-sided Wilcoxon rank-sum test, alpha = {alpha:g}).",
        *samples.notes,
    ]
    if any(too_few):
        where = "With so few trials" if all(too_few) else "Where there are very few trials"
        notes.append(f"{where} no difference can be significant.")
    count = f"{trials}" if samples.held.all() else f"up to {trials}"
    title = f"Mean ± standard deviation of the {samples.subject} (trials: {count})"
    return Table(title, [*dims, along, "mean", "std", "p_value", "mark"], records, layout, notes)


def _test(costs: np.ndarray, baseline: np.ndarray, alpha: float) -> tuple[float, Mark]:
    from scipy import stats

    ranks = numerics.ranks(np.concatenate([costs, baseline]))
    own, other = np.split(ranks, [len(costs)])
    few = min(own, other, key=len)
    if own.mean() == other.mean():
        return 1.0, Mark.SIMILAR
    if len(few) <= _MOST_EXACT and len(np.unique(ranks)) == len(ranks):
        p_value = stats.mannwhitneyu(own, other, method="exact").pvalue
    elif len(few) <= _MOST_EXACT and math.comb(len(ranks), len(few)) <= _MOST_SUBSETS:
        # The normal approximation would call three tied trials a side significant.
        sums = np.array([*itertools.combinations(ranks, len(few))]).sum(axis=1)
        p_value = min(1, 2 * np.mean(sums <= few.sum()), 2 * np.mean(sums >= few.sum()))
    else:
        p_value = stats.mannwhitneyu(own, other, method="asymptotic").pvalue
    return float(p_value), Mark.of(p_value < alpha, own.mean() < other.mean())
