"""Run a shipped study, print its tables, and judge the paper's claims by it.

Usage: python benchmarks/replication STUDY [--trials N] [--read] [OPTIONS OF evojax-robust run]
"""

import argparse
import subprocess
import sys
from pathlib import Path

import differential
import masutomi
import matsumura
import robots
import tsutsui
import yao
import yu_takagi

import evojax_robust as er

#: For each study, the function that prints its tables and returns its claims.
JUDGES = {
    "floors-ep": matsumura.floors,
    "floors-es": matsumura.floors,
    "noisy-ep": matsumura.noisy,
    "noisy-es": matsumura.noisy,
    "recombination": matsumura.recombination,
    "dimensions": matsumura.dimensions,
    "operators": matsumura.operators,
    "t2": matsumura.t2,
    "pca": matsumura.pca,
    "grasp": robots.grasp,
    "khepera": robots.navigation,
    "khepera-growing": robots.navigation,
    "noise": masutomi.noise,
    "chance": masutomi.chance,
    "pendulum": masutomi.pendulum,
    "diversity": differential.diversity,
    "archives": differential.archives,
    "peaks": tsutsui.peaks,
    "convergence-point": yu_takagi.weightings,
    "accelerate": yu_takagi.accelerate,
    "yao": yao.table,
    "jade": differential.jade,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        "benchmarks/replication", description=__doc__.partition("\n")[0], allow_abbrev=False
    )
    parser.add_argument("study", choices=JUDGES)
    parser.add_argument("--trials", type=int, help="by default as many as the study has")
    parser.add_argument("--out", type=Path, help="by default results/STUDY")
    parser.add_argument("--full", action="store_true", help="the study's table [full]")
    parser.add_argument("--read", action="store_true", help="judge what is there; run nothing")
    given, others = parser.parse_known_args()
    folder = given.out or Path("results") / (given.study + "-full" * given.full)
    if not given.read:
        options = ["--out", str(folder), *["--full"] * given.full, *others]
        if given.trials is not None:
            options += ["--set", f"trials={given.trials}"]
        command = [sys.executable, "-m", "evojax_robust.cli", "run", given.study, *options]
        if code := subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit(code)
    data = er.load(folder)
    if claims := JUDGES[given.study](data):
        print("| claim | criterion | checks that hold | verdict |\n|---|---|---|---|")
        for claim in claims:
            print("|", " | ".join(claim.cells()), "|")
    print(f"\n{data.sizes['trial']} trials.")
