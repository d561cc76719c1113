"""Tsutsui's three cases: perturbation decides the peak."""

import collections

from claims import Claim, show

EXPECTED = {"SimpleGA": (1, 1), "both perturbed": (3, 3), "second perturbed": (1, 3)}


def peaks(data):
    centres, cells, counts = data["centre"].isel(problem=0, generation=-1), {}, {}
    for strategy in data["strategy"].values:
        for scaling in data["scaling"].values:
            numbers = centres.sel(strategy=strategy, scaling=scaling).values // 0.2 + 1
            counts[strategy, scaling] = collections.Counter(
                map(tuple, numbers.astype(int).tolist())
            )
            ((peak, trials),) = counts[strategy, scaling].most_common(1)
            cells[strategy, scaling] = f"{peak} in {trials}"
    show(cells)
    ended = [counts[strategy, "window"][peak] for strategy, peak in EXPECTED.items()]
    return [
        Claim(
            "The GA ends on peak (1, 1); perturbed, on (3, 3); with only y perturbed, on (1, 3)",
            "In most trials",
            [count > data.sizes["trial"] / 2 for count in ended],
            "in {}, {} and {} trials".format(*ended),
        )
    ]
