"""Stores and checkpoints, within one process."""

import errno
import functools
import json
import os
import shutil
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import evojax_robust as er
from evojax_robust.engine import errors
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host import driver
from evojax_robust.engine.spec import tiling
from evojax_robust.engine.storage import files, results, store

pytestmark = pytest.mark.usefixtures("quick_engine")

FIXTURES = Path(__file__).parents[1] / "fixtures"
STRATEGIES = {"a/../b": er.OnePlusOne(), "DE": er.DE(6)}
OPTIONS = {
    "grid": {"min_step": [0.1, 0.0]},
    "trials": 3,
    "generations": 40,
    "target": 30.0,
    "thin": 7,
    "record": {"step_size": None, "population": [2, 30]},
}


def sweep(folder=None, problem=er.problems.sphere(2), strategies=STRATEGIES, **changes):  # noqa: B008
    return er.sweep(strategies, {"p": problem}, store=folder, **OPTIONS | changes)


def until(generation):
    return lambda data: data["generations"].max() >= generation


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def generations_run(monkeypatch):
    counts, advance = [], driver.Tile.advance

    def counted(tile, *args):
        tile.begin()
        before = tile._progress.generation.sum()
        ended = advance(tile, *args)
        counts.append(tile._progress.generation.sum() - before)
        return ended

    monkeypatch.setattr(driver.Tile, "advance", counted)
    return counts


def test_a_store_equals_memory_and_never_computes_twice(tmp_path, generations_run):
    expected, total = sweep(trials=5), sum(generations_run)
    generations_run.clear()
    assert "callback" in sweep(tmp_path, callback=until(10))["status"]
    with pytest.warns(RuntimeWarning, match="have not ended"):
        assert "running" in er.load(tmp_path)["status"]
    xr.testing.assert_identical(sweep(tmp_path), sweep_part := expected.isel(trial=slice(3)))
    xr.testing.assert_identical(er.load(tmp_path), sweep_part)
    for _ in range(2):
        xr.testing.assert_identical(sweep(tmp_path, trials=5), expected)
    assert sum(generations_run) == total
    assert {path.suffix for path in snapshot(tmp_path)} <= {".nc", ".npz", ".json", ""}
    assert not list((tmp_path / "running").iterdir())


def test_large_results_are_read_as_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_READ_AT_ONCE", 0)
    data = sweep(tmp_path)
    assert not data["best"].variable._in_memory
    xr.testing.assert_identical(data, sweep())


@pytest.mark.slow
def test_an_accelerators_tiles_fit_its_memory_and_go_on_on_a_cpu(tmp_path, monkeypatch):
    options = {"strategies": er.OnePlusOne(), "grid": None, "trials": 29, "target": 500.0}
    with monkeypatch.context() as patch:
        widths, compile_ = set(), driver.Tile.compile
        patch.setattr(hardware, "is_accelerator", lambda: True)
        patch.setattr(driver.Tile, "compile", lambda b: widths.add(b.width) or compile_(b))
        patch.setattr(tiling, "most_lanes", lambda _: 20)
        sweep(tmp_path, callback=until(10), **options)
    assert widths == {15, 14}
    xr.testing.assert_allclose(sweep(tmp_path, **options), sweep(**options), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, r"seed was \[0\], and is now \[1\]"),
        ({"generations": 41}, "generations of 'a/../b' on 'p' with .* was 40, and is now 41"),
        ({"trials": 2}, "trials was 3"),
        ({"record": {"step_size": None}}, "record was"),
        ({"grid": {"min_step": [0.2, 0.0]}}, "labels of min_step"),
        ({"strategies": STRATEGIES | {"DE": er.DE(6, scale_factor=0.6)}}, "strategy.scale_factor"),
        ({"problem": er.problems.step(2)}, "the objective's values"),
        ({"bounds": [(-9, 9)] * 2}, "bounds.lower"),
    ],
)
def test_a_different_run_is_refused_by_name_and_changes_nothing(tmp_path, changes, message):
    sweep(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path, **changes)
    assert snapshot(tmp_path) == before


def test_an_optimisers_numbers_and_a_fresh_seed_belong_to_the_run(tmp_path):
    def minimize(rate):
        strategy = er.OpenES(4, optimizer=optax.adam(rate))
        options = {"generations": 3, "seed": None, "checkpoint": tmp_path}
        return er.minimize(jnp.sum, [0.0], strategy=strategy, **options)

    assert minimize(0.1).fun == minimize(0.1).fun
    with pytest.raises(ValueError, match="strategy.optimizer"):
        minimize(0.2)
    with pytest.raises(ValueError, match="written by minimize"):
        sweep(tmp_path)
    with pytest.raises(ValueError, match="checkpoint of minimize"):
        er.load(tmp_path)


def test_a_second_writer_is_refused(tmp_path):
    def second(_):
        before = snapshot(tmp_path)
        with pytest.raises(ValueError, match="Another run is writing"):
            sweep(tmp_path)
        assert snapshot(tmp_path) == before
        return True

    sweep(tmp_path, callback=second)


@pytest.mark.parametrize("pattern", ["pieces/*.npz", "running/*.npz", "store.json"])
def test_damage_is_reported_and_made_good(tmp_path, pattern):
    sweep(tmp_path, callback=until(20))
    victim = sorted(tmp_path.glob(pattern))[0]
    victim.write_bytes(victim.read_bytes()[:-30])
    with pytest.warns(RuntimeWarning, match=f"{victim.name} is damaged"):
        data = sweep(tmp_path)
    xr.testing.assert_identical(data, sweep())
    (tmp_path / "results.nc").write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="results.nc is damaged"):
        xr.testing.assert_identical(er.load(tmp_path), data)


def test_no_flipped_bit_is_misread(tmp_path):
    path, arrays = tmp_path / "a.npz", {"a": np.arange(9.0), "b/c": np.array(["x"])}
    files.write_arrays(path, arrays)
    sound, noticed = path.read_bytes(), 0
    for place in range(len(sound)):
        path.write_bytes(
            sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :]
        )
        try:
            np.testing.assert_equal(files.read_arrays(path), arrays)
        except errors.DamagedError:
            noticed += 1
    assert noticed > len(sound) / 2


@pytest.mark.parametrize("writes", [1, 4, 9])
def test_a_full_disk_is_clear_and_leaves_the_store_valid(tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(store, "_FIRST_INTERVAL", 0)
        patch.setattr(store, "_LAST_INTERVAL", 0)
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="no room to write.*free some space"):
            sweep(tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    xr.testing.assert_identical(sweep(tmp_path), sweep())


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_and_ends_the_run(tmp_path, number, ending, generations_run, request):
    handler = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    request.addfinalizer(functools.partial(signal.signal, number, signal.signal(number, handler)))

    def interrupt(data):
        if data["generations"].max() == 5:
            signal.raise_signal(number)

    with pytest.raises(ending):
        sweep(tmp_path, callback=interrupt)
    assert signal.getsignal(number) is handler
    data, total = sweep(tmp_path), sum(generations_run)
    generations_run.clear()
    xr.testing.assert_identical(data, sweep())
    assert total == sum(generations_run)


def test_a_second_signal_acts_at_once(tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(functools.partial(signal.signal, signal.SIGINT, before))
    outlived = []

    def interrupt(_):
        for count in 1, 2:
            signal.raise_signal(signal.SIGINT)
            outlived.append(count)

    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, callback=interrupt)
    assert outlived == [1]


def test_a_diverging_trial_spoils_no_other(tmp_path):
    def cliff(x):
        return jnp.where(
            x[0] > 0.5, -jnp.exp(jnp.exp(20 * x[0])) * jnp.sign(x[0] - 9), x[0] ** 2
        ) / (x[0] > -0.5)

    options = {"bounds": [(-1, 1)], "trials": 12, "generations": 30}
    data = er.sweep(er.OnePlusOne(max_step=1e-3), cliff, store=tmp_path, **options).squeeze()
    assert set(data["status"].values) == {"all_inf", "generations"}
    fine = data.where(data["status"] == "generations", drop=True)
    np.testing.assert_allclose(fine["fun"], fine["x"] ** 2)


def test_records_that_cannot_fit_are_refused_at_once(tmp_path, compilations):
    options = {"record": "population", "target": None, "thin": 1}
    with pytest.raises(ValueError, match=r"records need [\d.,]+ TB.*store=FOLDER"):
        sweep(trials=10**6, generations=10**5, **options)
    with pytest.raises(ValueError, match="disk of .* free"):
        sweep(tmp_path, trials=10**9, generations=10**5, **options)
    with pytest.raises(ValueError, match="One trial's records.*thin=100"):
        sweep(tmp_path, generations=10**13, **options)
    assert not any(tmp_path.iterdir())
    assert not [name for name in compilations if "advance" in name]


def test_store_version_1_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(FIXTURES / "store_v1", tmp_path / "store")
    with pytest.warns(RuntimeWarning, match="have not ended"):
        stored = er.load(folder)
    ended = stored["status"] != "running"
    assert 0 < ended.sum() < ended.size
    manifest = json.loads((folder / "store.json").read_text())
    assert manifest["format_version"] == 1
    manifest["versions"] = [{"jax_version": "0.0"}]
    (folder / "store.json").write_text(json.dumps(manifest))
    with pytest.warns(RuntimeWarning, match="was begun with") as caught:
        resumed = sweep(folder)
    assert len(caught) == 1
    for copy in folder, folder / "pieces":  # so that the first release refuses it
        assert json.loads((copy / "store.json").read_text())["format_version"] == 3
    xr.testing.assert_equal(resumed["fun"].where(ended), stored["fun"])
    xr.testing.assert_allclose(resumed, sweep(), rtol=1e-4)

    (folder / "store.json").write_text(json.dumps(manifest | {"format_version": 4}))
    with pytest.raises(ValueError, match="format version 4.*upgrade"):
        sweep(folder)


def test_a_state_in_an_unknown_layout_is_refused_and_kept(tmp_path):
    sweep(tmp_path, callback=until(10))
    path = next(tmp_path.glob("running/*.npz"))
    arrays = files.read_arrays(path)
    files.write_arrays(path, arrays | {"state/later": arrays["trials"]})
    with pytest.raises(ValueError, match="cannot go on.*delete its file"):
        sweep(tmp_path)
    path.unlink()
    xr.testing.assert_identical(sweep(tmp_path), sweep())
