import numpy as np
import xarray as xr

import evojax_robust as er

DIMS = "strategy", "problem", "trial", "generation"
DATA = xr.Dataset(
    {
        "evaluations": (DIMS, [[[[10, 20, 30], [15, 90, 90]]]]),
        "true_value": (DIMS, [[[[3.0, 2, 1], [6, 0.5, 0.5]]]]),
        "best_so_far": (DIMS, np.full((1, 1, 2, 3), -9.0)),
    },
    {"strategy": ["a"], "problem": ["p"], "trial": [0, 1], "generation": [1, 2, 3]},
)


def test_each_trial_is_read_at_its_own_pace():
    table = er.analysis.by_evaluations(DATA, [10, 29, 89, 1e3])["true_value"]
    assert table["evaluations"].values.tolist() == [10, 29, 89, 1000]
    np.testing.assert_array_equal(table.squeeze(), [[3, 2, 1, 1], [np.nan, 6, 6, 0.5]])
    whole = er.analysis.by_evaluations(DATA.sel(strategy="a", trial=0))
    assert whole["evaluations"].values.tolist() == list(range(10, 31))


def test_success_by_the_true_value():
    row = er.analysis.success(DATA, 0.7, record="true_value").to_frame().iloc[0]
    assert (row["successes"], row["expected_evaluations"]) == (1, 120)
