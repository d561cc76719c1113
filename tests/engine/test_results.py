from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import evojax_robust as er

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "results_v1.nc"


def save(data, folder):
    data.to_netcdf(folder / "results.nc", engine="h5netcdf")


def test_format_version_1_opens_whole():
    data = er.load(VERSION_1)
    assert data["best"].dims == ("strategy", "problem", "min_step", "trial", "generation")
    assert data["problem"].values.tolist() == ["sphere", "moved / noisy"]
    always = {"fun", "x", "status", "generations", "best", "best_so_far", "evaluations"}
    assert set(data) == always | {"step_size", "population"}
    assert (data.attrs["seed"], data.attrs["target"]) == ("7", 1e-8)
    sphere = data.sel(strategy="small RES", problem="sphere")
    assert np.all(sphere["status"] == "generations")
    assert np.all(sphere["evaluations"] == [4, 8, 12, 16])
    np.testing.assert_allclose(sphere["fun"], (sphere["x"] ** 2).sum("coordinate"))
    assert sphere["population_generation"].values.tolist() == [1, 3]


def test_round_trip(tmp_path):
    data = er.sweep({"μ/λ": er.OnePlusOne()}, er.problems.sphere(2), generations=3, seed=2**70)
    save(data, tmp_path)
    xr.testing.assert_identical(er.load(tmp_path), data)
    versions = {"jax_version": jax.__version__, "numpy_version": np.__version__}
    assert data.attrs.items() >= (versions | {"format_version": 1, "maximize": 0}).items()
    assert not {"target", "variables", "study"} & set(data.attrs)


def test_errors(tmp_path):
    with pytest.raises(FileNotFoundError, match="no results at"):
        er.load(tmp_path)
    save(er.load(VERSION_1).assign_attrs(format_version=99), tmp_path)
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        er.load(tmp_path)
    save(xr.Dataset({"a": 1}), tmp_path)
    with pytest.raises(ValueError, match="no format_version"):
        er.load(tmp_path)
    (tmp_path / "results.nc").write_bytes(VERSION_1.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        er.load(tmp_path)
