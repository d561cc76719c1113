import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import evojax_robust as er
from evojax_robust.cli import app
from evojax_robust.core.basics import memory
from evojax_robust.core.numerics.random import Random
from evojax_robust.engine.sweep import Sweep
from evojax_robust.studies import parts

pytestmark = [
    pytest.mark.usefixtures("quick_engine"),
    pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's"),
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="the limits are the host's"),
]

KEY = jax.random.key(0)


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes files in place of Linux's. At first the process holds 0.1 GB, and may hold 0.4."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    write({"self/status": "Name:\tpython\nRssAnon:\t  100000 kB", "groups/memory.max": 402_400_000})
    return write


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text("dim = 10\nstrategies = 'CES'\nproblems = ['step', 'sphere']")
    return lambda *options: CliRunner().invoke(
        app, ["run", "s.toml", *options], catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("kind", "counted", "flag"), [("RLIMIT_AS", "VmSize", "-v"), ("RLIMIT_DATA", "VmData", "-d")]
)
def test_what_ulimit_leaves_is_what_can_be_allocated(kind, counted, flag):
    import resource

    before = resource.getrlimit(kind := getattr(resource, kind))
    resource.setrlimit(kind, (memory._held()[counted] + 5 * 10**8, before[1]))
    try:
        room = memory.on_device()
        np.empty(int(0.7 * room.free), np.uint8)
        with pytest.raises(MemoryError):
            np.empty(int(1.3 * room.free), np.uint8)
    finally:
        resource.setrlimit(kind, before)
    assert room.limit == f"under `ulimit {flag}`"


@pytest.mark.parametrize(
    ("membership", "limit", "no_limit"),
    [
        ("0::/slurm/job/step", "groups/slurm/{}memory.max", "max"),
        (
            "5:cpu:/\n4:memory:/slurm/job/step\n0::/",
            "groups/memory/slurm/{}memory.limit_in_bytes",
            2**63,
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_tightest_cgroup_above_the_process_counts(system, membership, limit, no_limit):
    assert memory.on_host().free == 3e8  # a container's own
    limits = {"job/step/": no_limit, "job/": 302_400_000, "other/": 1}
    system({"self/cgroup": membership} | {limit.format(k): v for k, v in limits.items()})
    assert str(memory.on_host()) == "0.2 GB under the limit of this job or container (its cgroup)"


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (er.CES, "offspring"),
        (er.CEP, "parents"),
        (er.CEP, "opponents"),
        (er.DE, "population"),
        (er.SepCMAES, "population"),
        (er.SimpleGA, "population"),
        (er.RealGA, "offspring"),
    ],
)
def test_a_population_that_cannot_fit_is_named(system, kind, name):
    with pytest.raises(ValueError, match=f"{name}=10,000,000 .*needs about"):
        kind(**{name: 10**7}).init(KEY, np.zeros(10, np.float32))


def test_a_state_that_cannot_fit_is_refused_before_compiling(system, compilations):
    strategy = er.Resample(er.LSHADE(memory=10**8))
    with pytest.raises(ValueError, match="state of .*memory=100,000,000.* 0.8 GB.*Lower memory"):
        er.minimize(er.problems.sphere(10), strategy=strategy, generations=1)
    assert not [name for name in compilations if "start" in name or "advance" in name]


def test_an_objective_that_cannot_fit_is_refused(system):
    def wide(x):  # 8 MB for each member
        return (x[0] * jnp.ones((1000, 1000)) @ (x[1] * jnp.ones((1000, 1000)))).std()

    with pytest.raises(ValueError, match="with its objective, needs .* are 0.4 GB.*batch_size"):
        er.minimize(wide, np.ones(2), strategy=er.DE(100), generations=1)


def test_more_random_numbers_than_can_be_indexed():
    def draw(count):
        return jax.eval_shape(lambda: Random.from_key(KEY).words(0, (count, 10**9)))

    with jax.enable_x64(True):
        assert draw(8)[0].shape == (8, 10**9)
        with pytest.raises(ValueError, match="9,000,000,000 random numbers.*Lower the population"):
            draw(9)


def test_problems_are_refused_before_they_are_made(system, run, monkeypatch):
    with pytest.raises(ValueError, match="sphere with dim=20,000,000 needs about 0.5 GB"):
        er.problems.sphere(2 * 10**7)
    monkeypatch.setattr(parts, "problem", pytest.fail)
    for changes in ["dim=2500000"], ["dim=4000", "--set", "problems.step.rotate=true"]:
        refused = run("--set", *changes)
        assert refused.exit_code == 2
        assert "Setting up 2 problems with dim=" in refused.stderr


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "XLA"])
def test_the_command_explains_an_allocation_that_fails(run, monkeypatch, xp):
    monkeypatch.setattr(Sweep, "run", lambda *_, **__: np.asarray(xp.ones((2**25, 2**25))))
    result = run()
    assert result.exit_code == 2
    assert "The memory ran out" in result.stderr
    monkeypatch.setattr(Sweep, "run", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run()


HUGE = np.broadcast_to(0.0, (10**11,))


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: er.Real(-1, 1, shape=10**11), "shapes in x0 and bounds"),
        (lambda: er.Real(HUGE, 1), "shapes in x0 and bounds"),
        (lambda: er.Choice(range(10**4), shape=10**7), "shapes in x0 and bounds"),
        (lambda: er.minimize(np.sum, HUGE), "shapes in x0 and bounds"),
        (lambda: er.minimize(np.sum, bounds=er.Box(HUGE, 1)), "shapes in x0 and bounds"),
        (lambda: er.minimize(np.sum, HUGE, bounds=er.Real(-1, 1)), "shapes in x0 and bounds"),
        (lambda: er.minimize(np.sum, er.Population(HUGE[:, None])), "Population.x"),
        (lambda: er.minimize(np.sum, [0.0], trials=10**12), "trials=1,000,000,000,000"),
        (lambda: er.sweep(er.DE(), np.sum, grid={"scale_factor": range(10**12)}), "coarser grid"),
    ],
)
def test_absurd_sizes_are_refused_before_anything_is_allocated(call, named):
    with pytest.raises(ValueError, match=named):
        call()
