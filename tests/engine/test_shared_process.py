"""Many calls in one process, one after another or on several threads."""

import threading
import warnings

import jax
import jax.numpy as jnp
import pytest

import evojax_robust as er
from evojax_robust.engine.device import jit_cache

pytestmark = pytest.mark.usefixtures("quick_engine")

OPTIONS = {"bounds": [(-5, 5)] * 2, "strategy": er.OnePlusOne(), "generations": 400}


def test_the_filters_of_warnings_are_left_alone_while_a_function_is_tried():
    before, seen = list(warnings.filters), []

    def objective(x):
        seen.append((isinstance(x, jax.core.Tracer), warnings.filters == before))
        return jnp.sum((x - 0.125) ** 2)

    thread = threading.Thread(target=er.minimize, args=(objective,), kwargs=OPTIONS)
    thread.start()
    thread.join()
    assert set(seen) == {(True, True), (False, True)}


@pytest.mark.slow
def test_programs_of_passing_closures_are_freed_and_those_of_a_cycle_stay(
    monkeypatch, compilations
):
    monkeypatch.setattr(jit_cache, "_RUNS_KEPT", 1)

    def cycle():
        compilations.clear()
        for power in 2.1, 2.2, 2.3, 2.4:  # an exponent is part of the program
            er.minimize(lambda x, power=power: jnp.sum(abs(x) ** power), **OPTIONS)
        return compilations.count("jit(advance)")

    counts = [cycle() for _ in range(4)]
    assert counts[0] == 4
    assert counts[1] >= 2, "the first two have been dropped"
    assert counts[3] == 0
