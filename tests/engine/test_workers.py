"""Worker processes that hang or die, on this machine and under Dask; and runs that are killed."""

import collections
import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

import evojax_robust as er
from tests import simulators
from tests.simulators import BOX, fate, noted, points, unreliable

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_engine"),
    pytest.mark.filterwarnings("ignore:The objective raised errors"),
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
]

# Its processes start at once, since they are forked from one that has imported the library.
CONTEXT = multiprocessing.get_context("forkserver" if hasattr(os, "fork") else "spawn")
CONTEXT.set_forkserver_preload(["evojax_robust.strategies.steady.search"])
OPTIONS = {"bounds": BOX, "jit": False, "on_error": "nan", "timeout": 1.0, "evaluations": 48}


def assert_each_has_met_its_fate(table):
    assert list(table["status"]) == [fate(np.array(x)) for x in points(table)]
    assert set(table["status"]) == {"finished", "error", "timeout", "died"}
    assert (table["value"].isna() == (table["status"] != "finished")).all()


@pytest.mark.parametrize(
    ("asynchronous", "pool"),
    [(True, ProcessPoolExecutor(4, CONTEXT)), (False, lambda: CONTEXT.Pool(4))],
    ids=["asynchronous", "by generations"],
)
def test_a_process_that_hangs_or_dies_loses_only_its_own_point(tmp_path, asynchronous, pool):
    log, options = tmp_path / "log", {"asynchronous": asynchronous, "strategy": er.DE(48)}
    with pool() if callable(pool) else pool as executor:
        table = er.minimize(
            unreliable, args=(log, 0.01), executor=executor, **options, **OPTIONS
        ).table
    assert_each_has_met_its_fate(table)
    assert sorted(noted(log, "begins")) == sorted(points(table))
    assert set(table["error"]) == {
        "",
        "OSError('no licence')",
        "No result within 1 s. Its process was killed and replaced.",
        "Its process died with the exit code 7, and was replaced.",
    }


def dying(x):
    return os._exit(1) if x[0] > 3 else simulators.bowl(x)


def test_a_pool_that_breaks_is_replaced():
    with ProcessPoolExecutor(2, CONTEXT) as pool:
        options = {"strategy": er.DE(12), "generations": 2, "jit": False, "executor": pool}
        table = er.minimize(dying, bounds=BOX, **options).table
    assert 0 < (table["x[0]"] > 3).sum() < len(table)
    assert ((table["status"] == "died") == (table["x[0]"] > 3)).all()


def test_a_timeout_also_ends_the_program_that_the_objective_has_started(tmp_path):
    options = OPTIONS | {"args": (tmp_path / "pid",), "evaluations": 1, "asynchronous": True}
    er.minimize(simulators.hanging_program, executor=ProcessPoolExecutor(1, CONTEXT), **options)
    assert has_ended(int((tmp_path / "pid").read_text()))


def has_ended(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def test_workers_that_cannot_begin_end_the_run():
    pool = ProcessPoolExecutor(2, CONTEXT, os._exit, (1,))
    with pytest.raises(RuntimeError, match="died before it could begin"):
        er.minimize(simulators.bowl, executor=pool, asynchronous=True, **OPTIONS)


def test_a_dask_cluster(tmp_path):
    import dask
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    by_generations = {"bounds": BOX, "jit": False, "strategy": er.DE(10), "generations": 3}
    options = OPTIONS | {"strategy": er.DE(48), "evaluations": 24, "checkpoint": tmp_path / "run"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        result = er.minimize(simulators.bowl, executor=executor, **by_generations)
        er.minimize(
            unreliable, args=(tmp_path / "log",), executor=executor, asynchronous=True, **options
        )
        with pytest.raises(TypeError, match=r"client.get_executor\(\)"):
            er.minimize(simulators.bowl, executor=client, **by_generations)
    np.testing.assert_array_equal(result.x, er.minimize(simulators.bowl, **by_generations).x)
    assert_each_has_met_its_fate(er.load(tmp_path / "run"))


def until_killed(folder, log, options):
    pool = ProcessPoolExecutor(4, multiprocessing.get_context("fork"))
    options = OPTIONS | {"timeout": 0.3} | options
    er.minimize(unreliable, args=(log, 0.005), executor=pool, checkpoint=folder, **options)


@pytest.mark.parametrize(
    ("kills", "options"),
    [
        (20, {"asynchronous": True, "evaluations": 400}),
        (3, {"strategy": er.DE(20), "evaluations": 120}),
    ],
    ids=["asynchronous", "by generations"],
)
def test_after_many_kills_every_evaluation_is_in_the_table_once(tmp_path, kills, options):
    folder, log, random = tmp_path / "run", tmp_path / "log", np.random.default_rng(0)
    log.touch()
    stored = collections.Counter()  # how often each point had been begun when it was stored
    for kill in range(kills + 1):
        size, run = (
            log.stat().st_size,
            CONTEXT.Process(target=until_killed, args=(folder, log, options)),
        )
        run.start()
        if kill < kills:
            while log.stat().st_size == size and run.is_alive():
                time.sleep(0.005)
            time.sleep(random.uniform(0, 0.3))
            workers = psutil.Process(run.pid).children()
            run.kill()
            assert all(has_ended(worker.pid) for worker in workers)
        run.join(120)
        assert run.exitcode == (-signal.SIGKILL if kill < kills else 0)
        table, begun = er.load(folder), collections.Counter(noted(log, "begins"))
        assert all(begun[point] == count for point, count in stored.items())
        stored = {point: begun[point] for point in points(table.query("status != 'pending'"))}
    assert len(set(points(table))) == len(table) >= options["evaluations"] - 5
    assert set(points(table.query("status == 'finished'"))) == set(noted(log, "ends"))
    assert_each_has_met_its_fate(table)
