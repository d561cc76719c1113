"""What a store holds while a sweep runs, and what it leaves behind."""

import threading
from types import SimpleNamespace

import pytest

import evojax_robust as er
from evojax_robust.engine.host import stepped_tile
from evojax_robust.engine.storage import files, manifest, store

pytestmark = pytest.mark.usefixtures("quick_engine")


def sweep(objective, folder):
    options = {"bounds": [(0, 1)], "trials": 3, "generations": 4, "jit": False}
    return er.sweep(er.OnePlusOne(), objective, store=folder, **options)


def test_a_finished_trial_replaces_its_state_on_disk_before_the_next_begins(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LAST_INTERVAL", 0)
    monkeypatch.setattr(stepped_tile, "CHUNK_SECONDS", 0)
    seen = []

    def objective(x):
        seen.append([len(list(tmp_path.glob(f"{kind}/*.npz"))) for kind in ("pieces", "running")])
        return x[0]

    sweep(objective, tmp_path)
    assert seen == [[trial, min(generation, 1)] for trial in range(3) for generation in range(4)]
    assert not any((tmp_path / manifest.RUNNING).iterdir())


def test_a_file_that_a_kill_left_half_written_is_removed(tmp_path):
    sweep(sum, tmp_path)
    partial = tmp_path / manifest.PIECES / f".0-0.npz{files.PARTIAL}"
    partial.write_bytes(b"PK")
    sweep(sum, tmp_path)
    assert not partial.exists()


def test_a_plain_objective_runs_in_the_callers_thread(tmp_path):
    threads = set()
    sweep(lambda x: threads.add(threading.current_thread()) or x[0], tmp_path)
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize(
    ("age", "saving", "interval"),
    [(2, 0, 1), (10**5, 0, 60), (10**5, 10, 200)],
    ids=["at first", "at last", "a twentieth of the time"],
)
def test_the_seconds_between_saves(monkeypatch, age, saving, interval):
    monkeypatch.setattr(store, "time", SimpleNamespace(monotonic=lambda: age))
    run = SimpleNamespace(_began=0, _slowest=saving)
    due = [store.Store._is_due(run, age - share * interval) for share in (0.99, 1.01)]
    assert due == [False, True]
