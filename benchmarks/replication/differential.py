"""Yamamura 2016 on DE's archive, and JADE beside Zhang and Sanderson 2009."""

import numpy as np
from claims import AGREES, Claim, agrees, bold_unless, published, show

import evojax_robust as er

#: Where the printed formulas stop falling in float64; below it only rounding is compared.
ROUNDING_FLOORS = {"ackley": 5e-15, "penalized_1": 2e-32, "penalized_2": 2e-32}
ROUNDING_FLOORS |= {"rastrigin": 1e-14, "griewank": 1e-16, "schwefel_2_26": 2e-12}


def jade(data):
    cells, agreed = {}, {"JADE": [], "DE": []}
    for row in published("jade"):
        cell = {"problem": row.problem, "strategy": row.strategy, "generation": row.generation}
        values = data["best_so_far"].sel(cell).values
        at_floor = max(values.mean(), row.mean) <= ROUNDING_FLOORS.get(row.problem, 0)
        close = at_floor or agrees(values, row, 50, 2)
        agreed[row.strategy.partition(",")[0]].append(close)
        text = bold_unless(close, f"{values.mean():.1e} ({row.mean:.1e})")
        cells[f"{row.problem}, {row.generation}", row.strategy] = text
    show(cells)
    return [Claim(f"{name}'s means", AGREES, checks) for name, checks in agreed.items()]


def archives(data):
    marks = er.analysis.compare(data, "bounded", tolerance=1e-8).to_frame()
    marks = marks.set_index(["problem", "strategy"])["mark"]
    cells, means, same_marks = {}, [], []
    for row in published("archives"):
        values = data["fun"].sel(problem=row.problem, strategy=row.strategy).values
        values, mark = np.where(values < 1e-8, 0, values), marks[row.problem, row.strategy]
        means.append(agrees(values, row, 51, 3))
        text = bold_unless(means[-1], f"{values.mean():.3g} ({row.mean:.3g})".replace("e+0", "e"))
        if row.mark:
            same_marks.append(mark == row.mark)
            text += f" {mark}" if same_marks[-1] else f" {mark} ({row.mark})"
        cells[row.problem, row.strategy] = text
    show(cells)
    return [
        Claim("Table 4.1: the mean errors", AGREES, means),
        Claim("Table 4.1: the marks", "The same result of the rank-sum test", same_marks),
    ]


def diversity(data):
    """The decades by which the archive raises the mean r_s and r_f, early and at the end."""
    means = data[["diversity_space", "diversity_fitness"]].mean("trial").sel(generation=[200, 2000])
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.log10(means.sel(archive="bounded") / means.sel(archive="none"))
    cells = {}
    for problem in data["problem"].values:
        for strategy in data["strategy"].values:
            for generation in gain["generation"].values:
                pair = gain.sel(problem=problem, strategy=strategy, generation=generation).values()
                text = " / ".join(f"{v.item():+.1f}" if np.isfinite(v) else "·" for v in pair)
                cells[problem, f"{strategy}, generation {generation}"] = text
    show(cells)

    def gains(function, *members):
        """Where neither population has collapsed to a point."""
        problems = [p for p in data["problem"].values if p.startswith(function)]
        values = (
            gain["diversity_space"]
            .sel(problem=problems, strategy=[f"{m} members" for m in members])
            .values
        )
        return values[np.isfinite(values)]

    return [
        Claim(
            "The archive raises diversity on the sphere",
            "The mean r_s is higher with it, at generations 200 and 2000",
            gains("sphere", 10, 30, 50) > 0,
        ),
        Claim("It keeps 10 members diverse on Griewank", "The same", gains("griewank", 10) > 0),
        Claim(
            "It makes little difference on Rastrigin with 30 or 50 members",
            "That mean changes by less than a factor of 2",
            abs(gains("rastrigin", 30, 50)) < np.log10(2),
        ),
    ]
