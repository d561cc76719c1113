"""Tiles of lanes, in turn and side by side, against the same trials run one at a time."""

import itertools
import shutil
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import evojax_robust as er
from evojax_robust.core.basics import memory
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host import dealing, driver, processes, vmapped_tile
from evojax_robust.engine.host.collector import Collector
from evojax_robust.engine.results import dataset
from evojax_robust.engine.spec import blocks, seeds, tiling
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.sweep import Sweep

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

FIXTURES = Path(__file__).parents[1] / "fixtures"
BOWL = er.Problem(lambda x: jnp.sum(x**2), [(-9, 9)] * 2, name="bowl")
GRID = {"max_step": [1e-3, 1.0, 3.0]}
OPTIONS = {"generations": 60, "target": 0.3, "record": {"step_size": None, "centre": [2, 9]}}


def sweep(**changes):
    options = {"grid": GRID, "trials": 8, "thin": 4} | OPTIONS | changes
    return er.sweep(er.OnePlusOne(), BOWL, **options)


def groups(strategy=er.OnePlusOne(), problems=None, grid=GRID, **settings):  # noqa: B008
    return Sweep({"": strategy}, problems or {"": BOWL}, grid, Settings.checked(**settings)).groups


@pytest.fixture(autouse=True)
def _wide_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "_FEW_LANES", 1)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)


@pytest.fixture
def widths(monkeypatch):
    """A list that gains the width of the tile in each chunk."""
    seen, advance = [], driver.Tile.advance
    monkeypatch.setattr(
        driver.Tile, "advance", lambda t, *a: seen.append(t.width) or advance(t, *a)
    )
    return seen


@pytest.mark.parametrize("seed", [(0,), (5, 7), (2**70, 3, 4, 5)])
def test_a_trials_key_is_that_of_numpys_seed_sequence(seed):
    trials = [0, 1, 77, 2**32 - 1]
    expected = [np.random.SeedSequence(seed, spawn_key=(t,)).generate_state(2) for t in trials]
    np.testing.assert_array_equal(seeds.keys(seed, np.array(trials)), expected)


@pytest.mark.parametrize(
    ("thin", "rows", "block"),
    [(1, 7, 1), (4, 1, 1), (4, 7, 1), (100, 7, 1), (1, 3 * 256, 16), (4, 3 * 256, 16)],
)
def test_a_small_table_and_thinning_keep_what_a_lone_trial_records(monkeypatch, thin, rows, block):
    monkeypatch.setattr(blocks, "LANES", block)
    alone = [
        er.minimize(BOWL, strategy=er.OnePlusOne(max_step=step), **OPTIONS)
        for step in GRID["max_step"]
    ]
    assert len({result.generations for result in alone}) > 1
    monkeypatch.setattr(tiling, "table_rows", lambda *_: rows)
    data = sweep(thin=thin).squeeze().sel(trial=0)
    kept = np.unique(np.r_[1, thin:60:thin, 60])
    np.testing.assert_array_equal(data["generation"], kept)
    for step, result in zip(GRID["max_step"], alone, strict=True):
        lane, reached = data.sel(max_step=step), np.minimum(kept, result.generations) - 1
        np.testing.assert_array_equal(lane["best"], result.history["best"][reached])
        steps = np.where(kept > result.generations, np.nan, result.history["step_size"][reached])
        np.testing.assert_array_equal(lane["step_size"], steps)
        np.testing.assert_array_equal(lane["centre"], result.history["centre"])


@pytest.mark.parametrize(("thin", "share"), [(1, 3), (4, 5), (1, 64)])
def test_strides_keep_what_single_generations_do(monkeypatch, thin, share):
    expected = sweep(thin=thin)
    assert len(np.unique(expected["generations"] % 8)) > 4
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    monkeypatch.setattr(tiling, "table_rows", lambda _, width: share * width)
    for stride in (1, 8) if thin > 1 else (8,):
        monkeypatch.setattr(tiling, "_STRIDE", stride)
        xr.testing.assert_allclose(sweep(thin=thin), expected, rtol=1e-4)


@pytest.mark.usefixtures("accelerator")
def test_a_chunk_is_whole_strides_however_slow_the_device():
    (tile,) = dealing.tiles(Collector(groups(trials=8, generations=60)), in_step=False)
    for asked, made in (1, 8), (20, 16):
        tile.advance(asked)
        assert tile.made == made


def test_only_generations_that_are_sure_to_be_short_run_in_strides(monkeypatch):
    def stride(strategy=er.CMAES(), problem=BOWL, width=100, **settings):  # noqa: B008
        return tiling.stride(groups(strategy, {"": problem}, None, **settings)[0], width)

    def looping(x):
        return jax.lax.fori_loop(0, 10**4, lambda _, total: total + x[0], 0.0)

    noisy = er.problems.noisy(BOWL, 1)
    assert stride() == 1
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    assert stride() == stride(problem=noisy) == stride(er.UHCMAES()) == 8
    assert stride(problem=er.Problem(looping, BOWL.bounds)) == stride(er.UHCMAES(), noisy) == 1
    assert stride(er.DE(10**6)) == stride(er.DE(10**4), record="population") == 1


def test_only_tiny_short_and_straight_trials_run_in_blocks():
    def block(strategy=er.DE(24), objective=BOWL.fn, generations=100, **settings):  # noqa: B008
        problems = {"": er.Problem(objective, BOWL.bounds)}
        return groups(strategy, problems, None, generations=generations, **settings)[0].config.block

    def looping(x):
        return jax.lax.fori_loop(0, 10**4, lambda _, total: total + x[0], 0.0)

    def calling(x):
        jax.debug.callback(lambda: None)
        return x[0]

    assert block() == block(trials=1000) == 16
    assert block(generations=1000) == block(er.DE(200)) == block(jit=False) == 1
    assert block(objective=looping) == block(objective=calling) == 1


@pytest.mark.usefixtures("usual_engine")
@pytest.mark.parametrize("noise", [0, 0.1], ids=["in blocks", "in turn"])
def test_a_trials_bits_depend_neither_on_its_slot_nor_on_its_tile(noise, monkeypatch):
    problem, options = er.problems.ackley(5), {"generations": 50, "target": 1.0}
    problem, steps = er.problems.noisy(problem, noise) if noise else problem, np.linspace(1, 9, 19)
    forwards, backwards = (
        er.sweep(er.CMAES(), problem, grid={"init_step": values}, trials=trials, **options)
        for values, trials in ((steps, 1), (steps[::-1], 3))
    )
    assert len(np.unique(forwards["generations"])) > 1
    for name in "x", "fun", "generations":
        xr.testing.assert_equal(forwards[name], backwards[name].sel(init_step=steps, trial=[0]))
    monkeypatch.setattr(tiling, "_FEW_LANES", 256)
    narrow = er.sweep(er.CMAES(), problem, grid={"init_step": steps[::-1]}, trials=3, **options)
    xr.testing.assert_equal(narrow, backwards)


def test_a_call_runs_many_lanes_unless_they_are_too_few_to_repay_the_compiling(widths, monkeypatch):
    monkeypatch.setattr(tiling, "_FEW_LANES", 256)
    assert tiling.slots(groups(trials=85)[0]) == 1
    sweep(trials=400)
    assert len(widths) < 1200 / 10


def test_grid_points_and_noise_levels_are_one_group_but_sizes_and_boxes_are_not():
    wider = er.Problem(BOWL.fn, [(-9, 10)] * 2)
    problems = {
        str(number): er.problems.noisy(problem, level)
        for number, (problem, level) in enumerate([(BOWL, 1), (wider, 1), (BOWL, 2)])
    }
    found = groups(er.DE(), problems, {"population": [4, 5], "scale_factor": [0.1, 0.2]})
    assert [g.numbers.tolist() for g in found] == [[0, 1, 8, 9], [2, 3, 10, 11], [4, 5], [6, 7]]


@pytest.mark.parametrize("vmapped", [False, True])
def test_processes_share_out_the_unstarted_lanes_exactly(monkeypatch, vmapped):
    monkeypatch.setattr(hardware, "is_accelerator", lambda: vmapped)
    collector, spans, shares = Collector(groups(trials=101)), [[3, 50], [99, 250], [302, 303]], []
    monkeypatch.setattr(collector, "unstarted", lambda _: spans)
    for rank in range(3):
        monkeypatch.setattr(processes, "rank_and_count", lambda rank=rank: (rank, 3))
        lanes = [tile.lanes for tile in dealing.tiles(collector, in_step=False)]
        shares.append(np.concatenate([101 * jobs + trials for jobs, trials in lanes]))
    assert sorted(np.concatenate(shares)) == [i for span in spans for i in range(*span)]
    assert np.ptp([len(share) for share in shares]) <= 5


@pytest.mark.usefixtures("accelerator")
def test_on_an_accelerator_a_grid_is_one_tile():
    found = groups(grid={"max_step": np.linspace(1, 2, 1000)}, trials=4, generations=100)
    (tile,) = dealing.tiles(Collector(found), in_step=False)
    assert tile.width == 4000
    shares = [tiling.table_rows(found[0], width) / width for width in (100, 4000, 20_000)]
    assert shares == [128, 2**22 // (4000 * 24), 16]


def test_on_an_accelerator_waiting_lanes_take_free_slots_and_the_last_get_a_narrow_tile(
    monkeypatch, widths
):
    expected = sweep()
    widths.clear()
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    monkeypatch.setattr(tiling, "most_lanes", lambda _: 13)
    monkeypatch.setattr(vmapped_tile, "_WORTH_NARROWING", 0)
    refills, refill = [], vmapped_tile.VmappedTile._refill
    monkeypatch.setattr(
        vmapped_tile.VmappedTile,
        "_refill",
        lambda t: refills.append(t._occupied.sum()) or refill(t),
    )
    xr.testing.assert_allclose(sweep(), expected, rtol=1e-4)
    assert max(refills) > 0  # some were still running
    assert widths == sorted(widths, reverse=True)
    assert (widths[0], widths[-1] <= 3) == (12, True)


@pytest.mark.usefixtures("accelerator")
def test_on_an_accelerator_states_must_fit_the_device_and_records_the_host(monkeypatch):
    def room(device, host):
        monkeypatch.setattr(memory, "on_device", lambda whole=False: memory.Room(device, ""))
        monkeypatch.setattr(memory, "on_host", lambda whole=False: memory.Room(host, ""))

    (group,) = groups(trials=1000, generations=10_000)
    room(device=1e6, host=1e12)
    assert 200 < tiling.most_lanes(group) < 1e6 / group.state_bytes
    room(device=1e12, host=1e7)
    (group,) = groups(trials=1000, generations=10_000)  # a group asks the device only once
    assert 1 < tiling.most_lanes(group) < 1e7 / (10_000 * 24)
    with pytest.raises(ValueError, match="The records need"):
        sweep(trials=1000, generations=10_000, thin=1, target=None)


def test_a_cpus_tiles_go_on_on_an_accelerator(tmp_path, monkeypatch):
    expected = sweep()
    monkeypatch.setattr(hardware, "cores", lambda: 1)
    sweep(store=tmp_path, callback=lambda data: data["generations"].max() >= 5)
    monkeypatch.setattr(hardware, "is_accelerator", lambda: True)
    xr.testing.assert_allclose(sweep(store=tmp_path), expected, rtol=1e-4)
    assert not list(tmp_path.glob("running/*"))


def test_a_lane_in_two_files_goes_on_from_the_later(tmp_path):
    def halt(generation):
        sweep(store=tmp_path, callback=lambda data: data["generations"].max() >= generation)
        return {path: path.read_bytes() for path in tmp_path.glob("running/*")}

    earlier, later, seen = halt(5), halt(20), []
    assert earlier.keys().isdisjoint(later)
    for path, content in earlier.items():  # as after a kill before they were removed
        path.write_bytes(content)
    data = sweep(store=tmp_path, callback=lambda data: seen.append(data["generations"].max()))
    assert seen[0] == 21
    xr.testing.assert_identical(data, sweep())
    assert not list(tmp_path.glob("running/*"))


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_store_version_2_opens_and_goes_on(tmp_path):
    """The fixture is `sweep(trials=2)` on one core, halted after 30 generations."""
    folder, seen = shutil.copytree(FIXTURES / "store_v2", tmp_path / "store"), []
    with pytest.warns(RuntimeWarning, match="have not ended"):
        assert set(er.load(folder)["status"].values.flat) == {"running", "target"}
    data = sweep(trials=2, store=folder, callback=lambda d: seen.append(d["generations"].max()))
    assert seen[0] == 31
    xr.testing.assert_allclose(data, sweep(trials=2), rtol=1e-4)


@pytest.mark.parametrize(("leading", "swapped"), [((2, 3, 1, 4), False), ((2, 1, 3, 4), True)])
def test_any_run_of_lanes_is_written_to_its_place_on_disk(leading, swapped):
    order = (0, 1, 3, 2, 4) if swapped else (0, 1, 2, 3, 4)
    values = np.arange(48.0).reshape(24, 2) + 1
    with h5py.File("in memory", "w", driver="core", backing_store=False) as file:
        array = file.create_dataset("a", np.take((*leading, 2), order), float)
        for start, stop in itertools.combinations(range(25), 2):
            array[...], places = 0, np.setdiff1d(np.arange(start, stop), [5] * (start < 5))
            dataset._write(array, leading, places, values[places], swapped)
            is_written = np.isin(np.arange(24), places)[:, None]
            np.testing.assert_array_equal(
                array[...].transpose(order).reshape(24, 2), values * is_written
            )
