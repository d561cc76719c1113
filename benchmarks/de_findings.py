"""Reads the results of a shipped DE study and prints its table in the docs.

Usage: evojax-robust run STUDY && python benchmarks/de_findings.py results/STUDY
where STUDY is jade, archives, diversity, convergence-point or accelerate.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tables import show

import evojax_robust as er

PUBLISHED = Path(__file__).parent / "published"

#: Where the printed formulas stop falling in float64; below it only rounding is compared.
ROUNDING_FLOORS = {"ackley": 5e-15, "penalized_1": 2e-32, "penalized_2": 2e-32}
ROUNDING_FLOORS |= {"rastrigin": 1e-14, "griewank": 1e-16, "schwefel_2_26": 2e-12}


def agrees(values, mean, deviation, digits):
    """Whether two means of equally many trials are within 3 standard errors and the rounding."""
    error = np.hypot(values.std(ddof=1), deviation) / np.sqrt(len(values))
    rounding = 0.5 * 10.0 ** (np.floor(np.log10(mean)) + 1 - digits) if mean else 0
    return abs(values.mean() - mean) <= 3 * error + rounding


def bold_unless(condition, text):
    return text if condition else f"**{text}**"


def jade(data):
    cells, agreed = {}, 0
    for row in pd.read_csv(PUBLISHED / "jade.csv", comment="#").itertuples():
        cell = {"problem": row.problem, "strategy": row.strategy, "generation": row.generation}
        values = data["best_so_far"].sel(cell).values
        at_floor = max(values.mean(), row.mean) <= ROUNDING_FLOORS.get(row.problem, 0)
        close = at_floor or agrees(values, row.mean, row.deviation, 2)
        agreed += close
        text = bold_unless(close, f"{values.mean():.1e} ({row.mean:.1e})")
        cells[f"{row.problem}, {row.generation}", row.strategy] = text
    show(cells)
    print(f"\n{agreed} of {len(cells)} means agree.")


def archives(data):
    marks = er.analysis.compare(data, "bounded", tolerance=1e-8).to_frame()
    marks = marks.set_index(["problem", "strategy"])["mark"]
    cells, means, same_marks = {}, [], []
    published = pd.read_csv(PUBLISHED / "archives.csv", comment="#", keep_default_na=False)
    for row in published.itertuples():
        values = data["fun"].sel(problem=row.problem, strategy=row.strategy).values
        values, mark = np.where(values < 1e-8, 0, values), marks[row.problem, row.strategy]
        means.append(agrees(values, row.mean, row.deviation, 3))
        text = bold_unless(means[-1], f"{values.mean():.3g} ({row.mean:.3g})".replace("e+0", "e"))
        if row.mark:
            same_marks.append(mark == row.mark)
            text += f" {mark}" if same_marks[-1] else f" {mark} ({row.mark})"
        cells[row.problem, row.strategy] = text
    show(cells)
    print(
        f"\n{sum(means)} of {len(means)} means, {sum(same_marks)} of {len(same_marks)} marks agree."
    )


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


def convergence_point(data):
    cells = {}
    for generation in range(1, 11):
        errors = data["estimate_fitness"].sel(generation=generation + 2, drop=True)
        table = er.analysis.friedman(
            data.assign(fun=errors), "uniform", blocks="trials", along="weighting"
        )
        marks = table.post_hoc.to_frame().set_index("weighting")["mark"]
        for weighting in data["weighting"].values:
            mean = errors.sel(weighting=weighting).mean().item()
            cells[str(generation), weighting] = f"{mean:.2g} {marks.get(weighting, '')}".strip()
    show(cells)


def accelerate(data):
    cells = {}
    for row in er.analysis.compare(data, "DE").to_frame().itertuples():
        median = data["fun"].sel(problem=row.problem, strategy=row.strategy).median().item()
        cells[row.strategy, row.problem] = f"{median:.2g} {row.mark}".strip()
    show(cells)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    reports = jade, archives, diversity, convergence_point, accelerate
    {report.__name__: report for report in reports}[folder.name.replace("-", "_")](er.load(folder))
