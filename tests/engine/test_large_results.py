"""Results that are read as they are needed stay those of their own run."""

import copy
import os
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import evojax_robust as er
from evojax_robust.engine.storage import pinned, results


def saved(path, value):
    best = ("trial", "generation"), np.full((3, 5000), value)
    xr.Dataset({"best": best}, attrs=results.provenance()).to_netcdf(path, engine="h5netcdf")
    os.utime(path, (value, value))


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_READ_AT_ONCE", 1000)
    (tmp_path / "store").mkdir()
    saved(tmp_path / "store" / "results.nc", 1.0)
    return tmp_path / "store" / "results.nc"


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot delete an open file")
def test_a_dataset_outlives_its_folder(file):
    first = er.load(file.parent)
    shutil.rmtree(file.parent)
    file.parent.mkdir()
    saved(file, 2.0)
    second = er.load(file.parent)
    assert not first["best"].variable._in_memory
    assert (copy.deepcopy(first)["best"][0] == 1).all()
    assert (first["best"].mean(), second["best"].mean()) == (1, 2)


@pytest.mark.parametrize("way", ["pickled", "overwritten in place", "as on Windows"])
def test_a_dataset_that_cannot_keep_its_file_refuses_another(way, file, monkeypatch):
    monkeypatch.setattr(pinned, "_STAYS_OPEN", way != "as on Windows")
    data = er.load(file)
    sent = pickle.dumps(data)
    assert pickle.loads(sent)["best"][0, 0] == data["best"][0, 0] == 1
    saved(other := file.with_name("other.nc"), 2.0)
    if way == "overwritten in place":
        file.write_bytes(other.read_bytes())
    else:
        other.replace(file)
    with pytest.raises(ValueError, match="has changed since this dataset was opened"):
        (pickle.loads(sent) if way == "pickled" else data)["best"].load()
