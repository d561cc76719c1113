"""Yu and Takagi's weightings of the convergence point, and what `Accelerate` gains by it."""

from claims import Claim, show

import evojax_robust as er

#: Whether their Table 3 has a weighting ahead of the uniform one in some generation.
AHEAD = {"gain": True, "angle": False, "parent": True, "mean": True, "closest_two": False}


def weightings(data):
    cells, wins = {}, dict.fromkeys(AHEAD, 0)
    for generation in range(1, 11):
        errors = data["estimate_fitness"].sel(generation=generation + 2, drop=True)
        table = er.analysis.friedman(
            data.assign(fun=errors), "uniform", blocks="trials", along="weighting"
        )
        marks = table.post_hoc.to_frame().set_index("weighting")["mark"]
        for weighting in data["weighting"].values:
            mean = errors.sel(weighting=weighting).mean().item()
            cells[str(generation), weighting] = f"{mean:.2g} {marks.get(weighting, '')}".strip()
        wins = {name: count + (marks[name] == "+") for name, count in wins.items()}
    show(cells)
    return [
        Claim(
            "Weights by gain, by parent or their mean improve the estimate; the other two do not",
            "Ahead of uniform weights in some generation (Friedman and Holm, 0.05), or in none",
            [(wins[name] > 0) == ahead for name, ahead in AHEAD.items()],
            "generations ahead: " + ", ".join(f"{name} {count}" for name, count in wins.items()),
        )
    ]


def accelerate(data):
    cells = {}
    for row in er.analysis.compare(data, "DE").to_frame().itertuples():
        median = data["fun"].sel(problem=row.problem, strategy=row.strategy).median().item()
        cells[row.strategy, row.problem] = f"{median:.2g} {row.mark}".strip()
    show(cells)
    return []
