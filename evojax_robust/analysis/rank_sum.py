"""Each strategy against a baseline, problem by problem, by the Wilcoxon rank-sum test."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.analysis import numerics
from evojax_robust.analysis.samples import Samples, label_dims, significance
from evojax_robust.analysis.table import Layout, Mark, Table

if TYPE_CHECKING:
    import xarray as xr

#: Up to this many trials the p-value is exact. SciPy draws the same line for untied samples.
_MOST_EXACT = 8


def compare(
    data: "xr.Dataset",
    baseline: Any,
    *,
    alpha: float = 0.05,
    along: str = "strategy",
    generation: int | None = None,
    tolerance: float = 0.0,
) -> Table:
    """Tabulate mean ± standard deviation, marked by a two-sided rank-sum test against `baseline`.

    + is better than the baseline, − worse, and ≈ not significantly different. The direction comes
    from the ranks, where NaN is worst. The p-values are not adjusted for the number of tests.

    Args:
        data: The dataset from `sweep` or `load`, whole or narrowed with `.sel`.
        baseline: The label along `along` that the others are tested against.
        alpha: A difference is significant if its p-value is below this.
        along: "strategy", or the name in the grid whose values are compared.
        generation: Compare `best_so_far` at this generation, and not the final `fun`.
        tolerance: Values of smaller magnitude count as 0.

    Returns:
        A table whose frame has the labels, `mean`, `std`, `p_value` and `mark`.
    """
    alpha = significance(alpha)
    samples = Samples.checked(data, along, generation, tolerance)
    base, contenders = samples.index(baseline), samples.contenders
    dims, trials = label_dims(samples.array, along), samples.array.sizes["trial"]
    records, body = [], []
    marks: list[list[str]] = [[] for _ in contenders]
    for labels, (values,) in samples.groups(dims):
        row, costs = [str(label) for label in labels] or [""], samples.sign * values
        for i, contender in enumerate(contenders):
            mean, std = numerics.mean(values[i]), numerics.deviation(values[i])
            p_value, mark = (math.nan, "") if i == base else _test(costs[i], costs[base], alpha)
            records.append([*labels, contender, mean, std, p_value, mark])
            marks[i].append(mark)
            spread = "" if math.isnan(std) else f" ± {std:.2e}"
            row.append(f"{mean:.2e}{spread} {mark}".rstrip())
        body.append(row)

    stub = dims or [""]
    tally = [
        "baseline" if i == base else "/".join(str(own.count(mark)) for mark in Mark)
        for i, own in enumerate(marks)
    ]
    layout = Layout(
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
    if trials <= _MOST_EXACT and 2 / math.comb(2 * trials, trials) >= alpha:
        notes.append("With so few trials no difference can be significant.")
    title = f"Mean ± standard deviation of the {samples.subject} (trials: {trials})"
    return Table(title, [*dims, along, "mean", "std", "p_value", "mark"], records, layout, notes)


def _test(costs: np.ndarray, baseline: np.ndarray, alpha: float) -> tuple[float, Mark]:
    from scipy import stats

    ranks = numerics.ranks(np.concatenate([costs, baseline]))
    own, other = np.split(ranks, 2)
    if own.sum() == other.sum() or len(own) == 1:
        return 1.0, Mark.SIMILAR
    if len(own) > _MOST_EXACT:
        result = stats.mannwhitneyu(own, other, method="asymptotic")
    elif len(np.unique(ranks)) == len(ranks):
        result = stats.mannwhitneyu(own, other, method="exact")
    else:  # the normal approximation would call three tied trials a side significant
        result = stats.permutation_test(
            (own, other), lambda x, _, axis: x.sum(axis), vectorized=True, n_resamples=np.inf
        )
    return float(result.pvalue), Mark.of(result.pvalue < alpha, own.sum() < other.sum())
