"""Every wrapper around every strategy and wrapper: it works, or is refused with the true reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.numerics import backends
from tests.public_api import FOR_ONE_OBJECTIVE, by_default

pytestmark = pytest.mark.usefixtures("quick_engine")

BOX, KEY = [(-5, 5)] * 2, jax.random.key(0)


class Own(er.Wrapper):
    def update(self, own, context):
        return super().update(own, context)


def fence(x):
    return x[0] - 1


WRAPPERS = {
    "Accelerate": er.Accelerate,
    "Constrained": lambda inner: er.Constrained(inner, fence, method="lagrangian"),
    "Perturb": lambda inner: er.Perturb(inner, 0.01),
    "Portfolio": lambda inner: er.Portfolio([inner]),
    "Resample": lambda inner: er.Resample(inner, 2),
    "Restart": er.Restart,
    "Stepwise": er.Stepwise,
    "Surrogate": er.Surrogate,
    "Own": Own,
}
INNER = {name: by_default(name) for name in FOR_ONE_OBJECTIVE if name not in WRAPPERS}
for alias in "FES", "CEP", "FEP", "JADE", "SHADE":  # CES, REP and LSHADE with other defaults
    del INNER[alias]
INNER |= {name: wrap(er.DE(8)) for name, wrap in WRAPPERS.items()}
BREEDERS = {"DE", "JADE", "SHADE", "LSHADE", "CES", "FES", "RES", "CEP", "FEP", "REP"}
BREEDERS |= {"OnePlusOne", "RealGA", "SimpleGA", "Restart", "Own"}


def refusal(outer, inner):
    if outer in ("Accelerate", "Stepwise") and inner not in BREEDERS:
        is_between = inner in WRAPPERS and inner != "Portfolio"
        return f"{inner} changes which points" if is_between else f"{inner} does not breed"
    if outer == "Portfolio" and inner in ("Constrained", "Perturb", "DXNESCC", "HDCGA"):
        return f"mean nothing to {inner}"
    return "same perturbation" if (outer, inner) == ("Resample", "Perturb") else None


def test_every_exported_wrapper_is_here():
    exported = {n for n in FOR_ONE_OBJECTIVE if issubclass(getattr(er, n), er.Wrapper)}
    assert exported == set(WRAPPERS) - {"Own", "Portfolio"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "DE" else [pytest.mark.slow]) for n in INNER]
)
def test_a_generation_keeps_the_shapes_of_the_state(name):
    for outer, wrap in WRAPPERS.items():
        if reason := refusal(outer, name):
            with pytest.raises((TypeError, ValueError), match=reason):
                wrap(INNER[name])
            continue
        strategy = wrap(INNER[name])

        def generation(strategy=strategy):
            first = strategy.init(KEY, bounds=BOX)
            points, state = strategy.ask(first)
            state = strategy.tell(state, points[:, 0])
            return first, state, strategy.recommend(state)

        with backends.only("cpu"):
            first, told, x = jax.eval_shape(generation)
        assert jax.tree.structure(first) == jax.tree.structure(told), outer
        shapes = [[(a.shape, a.dtype) for a in jax.tree.leaves(s)] for s in (first, told)]
        assert (shapes[0], x.shape) == (shapes[1], (2,)), outer


def sphere(x):
    return jnp.sum((x - 2) ** 2)


# Each wrapper is at least once outside and once inside.
SAMPLE = [
    ("Accelerate", "Restart"),
    ("Constrained", "Surrogate"),
    ("Constrained", "Portfolio"),
    ("Perturb", "Portfolio"),
    ("Portfolio", "Accelerate"),
    ("Resample", "Stepwise"),
    ("Restart", "Perturb"),
    ("Stepwise", "Own"),
    ("Surrogate", "Constrained"),
    ("Own", "Resample"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), SAMPLE)
def test_a_sample_finds_the_optimum(outer, inner):
    strategy = WRAPPERS[outer](WRAPPERS[inner](er.DE(20)))
    record = ["survivors", "centre"]
    result = er.minimize(
        sphere, bounds=BOX, strategy=strategy, generations=250, record=record, trials=5
    )
    np.testing.assert_allclose(
        np.median(result.x, axis=0), [1 if "Constrained" in (outer, inner) else 2, 2], atol=0.05
    )


def ball(x):
    """Holds in a millionth of the box, so only the size of its violation leads there."""
    return jnp.sum((x - 3) ** 2) - 0.25**2


CHANCY = er.Problem(
    lambda x, key: (x @ x + 0.01 * jax.random.normal(key), jnp.array(True)), stochastic=True
)
NESTED = {
    "chance": er.Resample(er.CMAES(), 2, min_feasibility=0.9),
    "perturbed chance": er.Perturb(er.Resample(er.CMAES(), 2, min_feasibility=0.9), 1e-3),
    "constrained": er.Constrained(er.CMAES(), lambda x: x[0] - 100),
    "surrogate": er.Surrogate(er.Constrained(er.CMAES(), lambda x: x[0] - 100)),
    "DXNESCC": er.DXNESCC(),
    "DXNESUE": er.DXNESUE(),
    "HDCGA": er.HDCGA(60, 30, history=512),
}


@pytest.mark.slow
@pytest.mark.parametrize("inner", NESTED)
def test_an_outer_violation_reaches_the_innermost_strategy(inner):
    strategy = er.Constrained(NESTED[inner], ball)
    result = er.minimize(CHANCY, bounds=[(-5, 5)] * 4, strategy=strategy, generations=400, trials=4)
    assert (jax.vmap(ball)(result.x) <= 1e-6).all()
    assert ((result.x**2).sum(axis=1) < 36).all()  # that of the ball's centre


@pytest.mark.slow
def test_a_point_must_meet_the_inner_constraints_too():
    strategy = er.Constrained(er.Restart(er.Constrained(er.DE(8), lambda x: 9 - x[0])), fence)
    x0 = er.Population(np.zeros((8, 2)), np.zeros(8))
    result = er.minimize(sphere, x0, bounds=BOX, strategy=strategy, generations=3)
    assert result.status == "infeasible"


def test_wrappers_hand_on_the_task():

    space = er.DE(8).init(KEY, bounds=BOX).space
    task = er.protocol.Task(space=space, generations=100)
    noisy = er.Portfolio([er.Auto()]).configure(task.replace(noisy=True))
    assert "QuasiNewton" not in repr(noisy) + repr(er.Perturb(er.Auto(), 0.1).configure(task))
    rounds = er.Perturb(er.Resample(er.LSHADE(), 5), 0.1).configure(task)
    assert rounds.strategy.strategy == er.LSHADE().configure(task.replace(generations=20))
