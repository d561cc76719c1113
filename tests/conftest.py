import functools

import jax
import pytest

from evojax_robust.engine import placement


def _quick_jit(function, **arguments):
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return jax.jit(function, compiler_options=placement.known_options(options), **arguments)


@functools.cache
def _quick_jitted(function, static, _one_core, donate):
    return _quick_jit(function, static_argnums=range(static), donate_argnums=donate)


@pytest.fixture
def quick_jit():
    """`jax.jit` with XLA's optimisations off, for code that compiles for longer than it runs."""
    return _quick_jit


@pytest.fixture
def quick_engine(monkeypatch):
    """The same for `minimize` and `sweep`. Each family's own tests run the optimised code."""
    monkeypatch.setattr(placement, "jitted", _quick_jitted)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of each function that XLA compiles."""
    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep tests that share compiled code in one worker: by strategy, or else by file."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        item.add_marker(pytest.mark.xdist_group(parameters.get("name", item.path.stem)))
