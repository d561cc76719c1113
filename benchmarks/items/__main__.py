"""Many data sets: `python benchmarks/items fits`, `models`, `million` or `control`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import control
import fits
import million

SECTIONS = {
    "fits": fits.beside_peers,
    "models": fits.other_models,
    "million": million.main,
    "control": control.main,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
