"""Ctrl-C without a checkpoint."""

import os
import signal

import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.engine.device import hardware
from evojax_robust.engine.host import driver
from evojax_robust.engine.host.tile import Tile

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": [(-5, 5)] * 2, "generations": 10**6}


def interrupted(call, *args, **options):
    with pytest.raises(KeyboardInterrupt) as caught:
        call(*args, **OPTIONS, **options)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return caught.value


@pytest.mark.parametrize(("calls", "generations"), [(35, 3), (5, 0)])
def test_a_plain_objective_leaves_the_best_of_its_whole_generations(calls, generations):
    values = []

    def objective(x):
        if len(values) == calls:
            signal.raise_signal(signal.SIGINT)
        values.append(x @ x)
        return values[-1]

    stop = interrupted(er.minimize, objective, strategy=er.DE(10), jit=False)
    assert len(values) == calls
    if not generations:
        assert stop.result is None
        return
    assert (stop.result.generations, stop.result.status) == (3, "running")
    assert stop.result.fun == stop.result.x @ stop.result.x == min(values[:30])
    assert "sys.last_value.result" in stop.__notes__[0]


@pytest.fixture
def _signal_in_mid_chunk(monkeypatch):
    run, sent = Tile._run, []

    def run_and_signal(tile, *args):
        results = run(tile, *args)
        if tile.generation() > 0 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        return results

    monkeypatch.setattr(Tile, "_run", run_and_signal)
    monkeypatch.setattr(driver, "CHUNK_SECONDS", 0.01)


@pytest.mark.usefixtures("_signal_in_mid_chunk")
def test_a_traced_run_ends_its_chunk_and_leaves_a_consistent_result():
    result = interrupted(er.minimize, lambda x: x @ x, strategy=er.DE(10)).result
    assert 1 < result.generations == len(result.history["best"]) == result.evaluations / 10
    assert result.fun == result.history["best_so_far"][-1] == pytest.approx(result.x @ result.x)


@pytest.mark.usefixtures("_signal_in_mid_chunk")
def test_a_sweep_leaves_its_dataset_and_never_waits_without_a_timeout(monkeypatch):
    timeouts, wait = [], driver.wait
    monkeypatch.setattr(driver, "wait", lambda *a: timeouts.append(a[1]) or wait(*a))
    monkeypatch.setattr(hardware, "cores", lambda: 2)
    data = interrupted(er.sweep, er.DE(10), lambda x: x @ x, trials=3).result
    assert (data["status"] == "running").all()
    assert np.isfinite(data["fun"].values.ravel()[0])
    assert 0 < max(timeouts) <= 1
