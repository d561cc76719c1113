"""Evenly spread points whose coordinates are at least 0 and sum to 1."""

import itertools
import math

import numpy as np


def lattice(objectives: int, divisions: int) -> np.ndarray:
    """All the points [H, objectives] in multiples of 1 / `divisions` (Das and Dennis 1998)."""
    # Each way to put objectives - 1 bars among the divisions is a point.
    places = divisions + objectives - 1
    bars = np.array(list(itertools.combinations(range(places), objectives - 1)), int)
    return (np.diff(bars, prepend=-1, append=places) - 1) / divisions


def directions(objectives: int, most: int) -> np.ndarray:
    """The finest lattice with at most `most` rows, but at least the corners.

    With fewer divisions than objectives, no point lies inside the simplex. The spare rows then
    hold a second lattice, shrunk by half towards the centre (Deb and Jain 2014).
    """
    divisions = max(_finest(objectives, most), 1)
    outer = lattice(objectives, divisions)
    if divisions < objectives and (inner := _finest(objectives, most - len(outer))):
        return np.concatenate([outer, (lattice(objectives, inner) + 1 / objectives) / 2])
    return outer


def _finest(objectives: int, most: int) -> int:
    """The most divisions that give at most `most` points, or 0 if the corners are too many."""
    divisions = 0
    while divisions < most and math.comb(divisions + objectives, objectives - 1) <= most:
        divisions += 1
    return divisions
