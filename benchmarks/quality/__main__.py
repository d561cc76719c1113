"""Measure the quality of the search beside peers, and print the tables of docs/quality.md.

Needs the `bench` extra. A contender is "default", "pycma", "SciPy", "nevergrad", or a strategy of
ours such as "Restart(DXNES())".
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from tables import show

SECTIONS = (
    "bbob",
    "dimensions",
    "constrained",
    "designs",
    "noisy",
    "additive",
    "large",
    "workers",
    "cec2011",
    "nist",
    "lsrtde",
    "mixint",
    "tuning",
    "biobj",
    "fronts",
)
CURVES = "default", "pycma", "SciPy", "nevergrad"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument("contenders", nargs="*", metavar="CONTENDER")
    parser.add_argument("--keep", type=Path, help="a folder of runs, which are not made again")
    parser.add_argument("--picture", type=Path, default=Path("results/bbob.png"), help="for bbob")
    parser.add_argument("--problems", type=Path, help="for nist: the JSON file that nist.py reads")
    given = parser.parse_args()
    if given.section == "nist" and given.problems is None:
        parser.error("nist needs --problems")

    # Each section imports only its own suite.
    if given.section == "bbob":
        import bbob

        found = bbob.measured(given.contenders or CURVES, 10, given.keep)
        show(bbob.in_ten_dimensions(found))
        given.picture.parent.mkdir(parents=True, exist_ok=True)
        bbob.curve(found).savefig(given.picture, dpi=110)
        print(f"\nThe curve is in {given.picture}.")
    elif given.section == "dimensions":
        import bbob

        show(bbob.by_dimension(given.contenders or CURVES[:2], given.keep))
    elif given.section == "constrained":
        import bbob_constrained

        show(
            bbob_constrained.cells(
                given.contenders or ["default", *bbob_constrained.PEERS], given.keep
            )
        )
    elif given.section == "designs":
        import designs

        show(designs.cells(given.contenders or ["default", "SLSQP"], given.keep))
    elif given.section == "additive":
        import additive

        show(additive.cells(given.contenders or additive.OURS))
    elif given.section == "large":
        import bbob_large

        show(bbob_large.cells(given.contenders or ["default", "L-BFGS-B"], given.keep))
        show(bbob_large.memory())
    elif given.section == "workers":
        import workers

        show(workers.cells(given.contenders or ["default", *workers.PEERS], given.keep))
    elif given.section == "noisy":
        import bbob_noisy

        show(
            bbob_noisy.cells(given.contenders or [*bbob_noisy.OURS, *bbob_noisy.PEERS], given.keep)
        )
    elif given.section == "cec2011":
        import cec2011

        show(cec2011.cells(given.contenders or CURVES[:3], given.keep))
    elif given.section == "nist":
        import nist

        show(nist.cells(given.problems))
    elif given.section == "mixint":
        import mixint

        show(mixint.cells(given.contenders or ["default", *mixint.PEERS], given.keep))
    elif given.section == "tuning":
        import tuning

        show(tuning.cells(given.keep))
    elif given.section == "biobj":
        import biobj

        show(biobj.cells(given.contenders or ["default", "pymoo"], given.keep))
    elif given.section == "fronts":
        import fronts

        for table in fronts.tables(given.contenders or ["default", *fronts.PEERS], given.keep):
            show(table)
    else:
        import lsrtde

        show(lsrtde.cells(given.keep))


if __name__ == "__main__":
    main()
