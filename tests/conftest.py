import functools

import jax
import pytest

from evojax_robust.engine import placement


@pytest.fixture
def quick_jit():
    """`jax.jit` with XLA's optimisations off, for code that compiles for longer than it runs."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return functools.partial(jax.jit, compiler_options=placement.known_options(options))


@pytest.fixture
def quick_engine(quick_jit, monkeypatch):
    """The same for `minimize` and `sweep`."""

    def jitted(function, static, _one_core, donate):
        return quick_jit(function, static_argnums=range(static), donate_argnums=donate)

    monkeypatch.setattr(placement, "jitted", functools.cache(jitted))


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
