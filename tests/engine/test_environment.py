"""File systems and libraries that are not as a run expects them."""

import errno
import os
import stat
import sys
from types import SimpleNamespace

import h5netcdf
import jax
import pytest

import evojax_robust as er
from evojax_robust.engine import errors
from evojax_robust.engine.host import driver
from evojax_robust.engine.storage import files, lock, manifest, results

pytestmark = pytest.mark.usefixtures("quick_engine")
on_unix = pytest.mark.skipif(os.name != "posix", reason="flock and synced folders are Unix's")


def sweep(folder=None):
    return er.sweep(er.OnePlusOne(), er.problems.sphere(2), generations=3, store=folder)


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def synced(monkeypatch):
    """A list that gains the names in each folder that is synced, as they are at that moment."""
    listings = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(sorted(os.listdir(descriptor)))

    monkeypatch.setattr(os, "fsync", fsync)
    return listings


@on_unix
def test_new_names_and_removals_reach_the_disk_in_order(tmp_path, synced):
    store = tmp_path / "store"
    for kind in "pieces", "running":
        (store / kind).mkdir(parents=True)
    manifest.write(store, {})
    files.write_arrays(store / "running" / "0-0.npz", {})
    whole = ["pieces", "running", "store.json"]
    assert synced == [whole, ["store.json"], ["store"], ["0-0.npz"]]
    synced.clear()
    manifest.clear(store)
    assert synced == [[], ["store.json"], whole]


@on_unix
def test_a_file_system_may_refuse_to_sync_folders_but_not_fail(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    files.sync_folder(tmp_path)
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        files.sync_folder(tmp_path)


@on_unix
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_run_warns_and_nothing_outlives_a_kill(tmp_path, monkeypatch, number):
    monkeypatch.setattr("fcntl.flock", failing(number))
    with pytest.warns(RuntimeWarning, match="has no locks"):
        _never_released = lock.claim(tmp_path)
    with pytest.warns(RuntimeWarning, match="has no locks"):
        assert sweep(tmp_path)["status"] == "generations"


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr(driver, "_compiled", lambda batches: pytest.fail(str(next(batches))))
    results.require_libraries.cache_clear()


@pytest.mark.usefixtures("nothing_runs")
def test_a_library_that_cannot_give_the_results_fails_before_the_run(tmp_path, monkeypatch):
    monkeypatch.delattr(h5netcdf.Group, "create_variable")
    with pytest.raises(errors.StoreError, match="create_variable.*nothing was run.*pip install"):
        sweep(tmp_path / "store")
    assert not (tmp_path / "store").exists()
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="xarray"):
        sweep()


@pytest.mark.usefixtures("nothing_runs")
@pytest.mark.parametrize("missing", ["global_state", "key_value_set"])
def test_a_jax_whose_coordinator_is_out_of_reach_fails_before_the_run(monkeypatch, missing):
    private = SimpleNamespace()
    if missing != "global_state":
        private.global_state = SimpleNamespace(client=object())
    monkeypatch.setitem(sys.modules, "jax._src.distributed", private)
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(RuntimeError, match=f"cannot exchange their results.*{missing}"):
        sweep()
