import functools
import gc
import os

import jax
import pytest

from evojax_robust.engine import placement, programs

# Most tests compile for far longer than they run, so XLA starts with its optimisations off.
# `minimize` and `sweep` turn them on again, unless a test uses `quick_engine`.
QUICK = {"xla_backend_optimization_level": 0}
USUAL = {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"], USUAL["xla_cpu_use_fusion_emitters"] = "false", True
with pytest.MonkeyPatch.context() as patch:
    flags = " ".join(f"--{name}={value}" for name, value in QUICK.items())
    patch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip())
    jax.jit(lambda x: x + 1)(0)
placement._ONE_CORE_OPTIONS |= USUAL


@functools.cache
def _plainly_jitted(function, static, donate, _one_core, _brief):
    return jax.jit(function, static_argnums=range(static), donate_argnums=donate)


@pytest.fixture
def quick_engine(monkeypatch):
    monkeypatch.setattr(placement, "jitted", _plainly_jitted)


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """JAX's caches grow to millions of objects, which every full collection would walk."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """The command caches compiled code; not among the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each function that XLA compiles."""
    monkeypatch.setattr(programs.Programs, "_left", float("inf"))  # no program is let go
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
