"""A paper's claim as checks that hold or fail, the verdict on it, and the tables behind it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

#: The least shares of a claim's checks that must hold for each verdict.
VERDICTS = {"reproduced": 0.8, "partly": 0.4, "not": 0.0}


class Claim(NamedTuple):
    """What the paper says, what was checked for it, and how each check came out."""

    text: str
    criterion: str
    checks: list[bool]
    detail: str = ""

    def cells(self):
        held, made = int(np.sum(self.checks)), np.size(self.checks)
        verdict = next(name for name, least in VERDICTS.items() if held >= least * made)
        measured = f"{held} of {made}" + (f": {self.detail}" if self.detail else "")
        return self.text, self.criterion, measured, f"**{verdict}**"


def show(cells):
    """Print {(row, column): text} as a Markdown table."""
    rows, columns = (list(dict.fromkeys(key[i] for key in cells)) for i in (0, 1))
    print("| |", " | ".join(map(str, columns)), "|\n|" + "---|" * (1 + len(columns)))
    for row in rows:
        print("|", row, "|", " | ".join(cells[row, column] for column in columns), "|")
    print()


def bold_unless(condition, text):
    return text if condition else f"**{text}**"


def published(name):
    """The rows of a published table."""
    path = Path(__file__).parent / "published" / f"{name}.csv"
    return list(pd.read_csv(path, comment="#", keep_default_na=False).itertuples())


def agrees(values, row, trials, digits):
    """Whether a mean is within 3 standard errors, and the rounding, of one from so many trials."""
    error = np.sqrt(values.var(ddof=1) / len(values) + row.deviation**2 / trials)
    rounding = 0.5 * 10.0 ** (np.floor(np.log10(row.mean)) + 1 - digits) if row.mean else 0
    return abs(values.mean() - row.mean) <= 3 * error + rounding


AGREES = "Means within 3 standard errors and the printed rounding"
