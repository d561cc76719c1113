"""Programs that are kept on disk for later processes."""

import json
import os
import shutil
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.engine.device import building, disk, jit_cache

pytestmark = pytest.mark.usefixtures("quick_engine")

#: Prints a run's history and the functions that were traced or compiled for it.
SCRIPT = """
import json, sys, jax, numpy as np, evojax_robust as er
names = set()
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="": names.add(fun_name))
power, options = int(sys.argv[1]), eval(sys.argv[2])
result = er.minimize(lambda x: ((x - 1) ** power).sum(), **options)
print(json.dumps([result.history["best"].tolist(), sorted(names)]), file=sys.stderr)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EVOJAX_ROBUST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(building, "JITTED", jit_cache.JitCache())
    return tmp_path / "cache" / "programs"


def short_run(monkeypatch=None, **options):
    """With `monkeypatch`, as if in a new process."""
    if monkeypatch:
        monkeypatch.setattr(building, "JITTED", jit_cache.JitCache())
    options = {"x0": np.ones(2), "strategy": er.OnePlusOne(), "jit": False} | options
    return er.minimize(lambda x: x @ x, generations=5, **options).history["best"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "dict(x0=np.zeros(3), evaluations=900, target=-1)",
        "dict(x0=np.zeros(30), generations=9, strategy=er.CMAES(), jit=False)",  # calls LAPACK
    ],
)
def test_a_new_process_traces_and_compiles_only_the_objective(options, folder, run_script):
    def run(power):
        return json.loads(run_script(SCRIPT, str(power), options).splitlines()[-1])

    ours = {"_preview", "start", "some_run", "begin", "tell_and_ask", "jit(tell_and_ask)"}
    (cold, built), (warm, rebuilt), (other, for_other) = run(4), run(4), run(2)
    assert {"_preview", "jit(tell_and_ask)"} <= set(built)
    assert not ours & {*rebuilt, *for_other}
    assert warm == cold != other


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(folder, tmp_path, run_script):
    def run():
        options = "dict(x0=np.zeros(2), generations=5, strategy=er.OnePlusOne(), jit=False)"
        return json.loads(run_script(SCRIPT, "2", options, **variables).splitlines()[-1])

    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    expected, kept = run()[0], len(list(folder.iterdir()))
    shutil.rmtree(folder)
    assert run()[0] == run()[0] == expected
    assert kept == 5  # three programs, and the shapes of two


@pytest.mark.slow
def test_the_defaults_loop_is_kept_for_the_same_objective_with_any_numbers(
    folder, compilations, monkeypatch
):
    def run(objective, **options):
        monkeypatch.setattr(building, "JITTED", jit_cache.JitCache())
        del compilations[:]
        found = er.minimize(objective, np.zeros(2), evaluations=14, **options)
        assert found.fun == pytest.approx(objective(found.x))
        return "jit(advance)" in compilations

    assert run(lambda x: ((x - 1.5) ** 2).sum())
    assert not run(lambda x: ((x - 2.5) ** 2).sum())
    assert run(lambda x: ((x - 2.5) ** 4).sum())
    assert run(lambda x: ((x - 2.5) ** 2).sum(), maximize=True)


def test_damaged_entries_are_replaced(folder, compilations, monkeypatch):
    expected, entries = short_run(), sorted(folder.iterdir(), key=os.path.getsize)
    del compilations[:]
    assert short_run(monkeypatch) == expected
    assert compilations == []
    whole = [entry.read_bytes() for entry in entries]
    entries[-1].write_bytes(whole[-1][:-9] + bytes([whole[-1][-9] ^ 1]) + whole[-1][-8:])
    entries[-2].write_bytes(whole[-3])
    entries[-3].write_bytes(whole[-3][:100])
    for count in 3, 0:
        del compilations[:]
        assert short_run(monkeypatch) == expected
        assert len(compilations) == count


def test_an_entry_that_jax_cannot_load_is_compiled(folder, monkeypatch):
    expected = short_run()
    monkeypatch.setattr(building.serialize_executable, "deserialize_and_load", None)
    assert short_run(monkeypatch) == expected


def test_no_method_or_constraint_of_the_users_is_kept(folder):
    class Own(er.OnePlusOne):
        def converged(self, own, context):
            return False

    short_run(strategy=Own())
    short_run(strategy=er.Constrained(er.OnePlusOne(), lambda x: x[0] - 3))
    assert not list(folder.glob("*"))


def test_the_name_changes_with_all_that_a_program_depends_on(folder, monkeypatch):
    names = [disk.name(1), disk.name(1.0), disk.name(er.DE(8)), disk.name(er.DE(9))]
    for context in jax.enable_x64(True), jax.default_matmul_precision("highest"):
        with context:
            names.append(disk.name(1))
    assert disk.name(1) == names[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(disk.name(1))
    for changed in ("_SOURCES", b"other"), ("_machine", lambda: "other"):
        monkeypatch.setattr(disk, *changed)
        names.append(disk.name(1))
    assert len(set(names) - {None}) == len(names)
    assert disk.name(short_run) is disk.name(object()) is disk.name(jnp.nan + 0) is None


@pytest.mark.parametrize("value", ["off", "0", ""])
def test_it_can_be_turned_off(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("EVOJAX_ROBUST_CACHE", value)
    short_run()
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.parent.touch()
    assert len(short_run()) == 5


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_only_what_is_private_is_read_or_written(folder, monkeypatch):
    disk.write("a", lambda: 1)
    (entry,) = folder.iterdir()
    assert [path.stat().st_mode & 0o777 for path in (folder.parent, folder)] == [0o700] * 2
    assert disk.read("a") == 1
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
        assert disk.read("a") is None
    entry.chmod(0o666)
    assert disk.read("a") is None
    folder.chmod(0o777)
    disk.write("b", lambda: 2)
    assert list(folder.iterdir()) == [entry]


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 350_000)
    for age, name in enumerate("abc"):
        disk.write(name, lambda: bytes(100_000))
        os.utime(folder / f"{name}.program", (age, age))
    disk.read("a")
    disk.write("d", lambda: bytes(100_000))
    disk.write("too large", lambda: bytes(400_000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_a_reader_sees_whole_entries_while_two_write(folder):
    values = [bytes([i]) * 300_000 for i in range(2)]
    disk.write("a", lambda: values[0])

    def write(value):
        for _ in range(50):
            disk.write("a", lambda: value)

    writers = [threading.Thread(target=write, args=(value,)) for value in values]
    for writer in writers:
        writer.start()
    seen = {disk.read("a") for _ in range(200)}
    for writer in writers:
        writer.join()
    assert seen <= set(values)
    assert len(list(folder.iterdir())) == 1
