"""Checks for a strategy of your own."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.spaces.bounds import Box
from evojax_robust.core.strategy import ask_and_tell, driver
from evojax_robust.core.strategy.base import Strategy, require_strategy
from evojax_robust.core.tracing.programs import has_operation
from evojax_robust.engine.host.driver import FATAL_WARNING
from evojax_robust.engine.minimize import minimize
from evojax_robust.engine.results.result import Result

__all__ = ["check_strategy"]

_GENERATIONS, _TRIALS = 60, 16

#: The mean of `_sphere` over uniform points of the box [-3, 3]⁴.
_CHANCE = 4 * (3 + 1)


def check_strategy(strategy: Strategy[Any]) -> None:
    """Test a strategy on cases that often break search methods. This takes several seconds.

    The strategy must:

    - minimise, and not maximise;
    - propose no NaN after a generation whose values are all NaN, all +inf or all equal;
    - work without bounds, with a fixed coordinate, and in one dimension;
    - start from a `Population`, and resume exactly from a checkpoint;
    - run on a float32 pytree under `jit`, `vmap` and `scan`, without host callbacks.

    A strategy for several objectives is given two, and is not checked for callbacks.

    Raises:
        AssertionError: At the first check that fails. The message names the check.
    """
    require_strategy(strategy)
    box = [(-3.0, 3.0)] * 4
    with _check("on a sphere"):
        first = _run(strategy, bounds=box)
        late = first.history["fitness"][-10:]
        _require(
            np.nanmean(late) < 1.5 * _CHANCE,
            "its last proposals are worse than random ones. A lower cost is better.",
        )
    with _check("going on from a checkpoint"), tempfile.TemporaryDirectory() as folder:
        _run(strategy, bounds=box, checkpoint=folder, callback=lambda r: r.generations >= 3)
        resumed = _run(strategy, bounds=box, checkpoint=folder)
        _require(
            np.array_equal(resumed.history["fitness"], first.history["fitness"], equal_nan=True),
            "it took another path. Keep all that changes in the state.",
        )
    with _check("going on from a population"):
        _run(strategy, x0=first.population, bounds=box)
    with _check("with a coordinate that the bounds fix"):
        _run(strategy, bounds=[*box[1:], (2.0, 2.0)])
    with _check("without bounds"):
        unbounded = _run(strategy, x0=np.zeros(4))
        _require(
            not np.isinf(unbounded.history["fitness"]).any(),
            "it proposed points at the end of the number range. Take scales from space.step and "
            "points from context.sample, not from space.lower and space.upper.",
        )
    with _check("in one dimension"):
        _run(strategy, bounds=box[:1])
    _check_transformed(strategy)


def _sphere(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2)


def _spheres(x: Array) -> Array:
    return jnp.stack([_sphere(x), _sphere(x + 1)])


def _objective(strategy: Strategy[Any]) -> tuple[Any, int]:
    """A function for it, and how many values that returns."""
    return (_spheres, 2) if driver.traits(strategy).multi_objective else (_sphere, 1)


def _run(strategy: Strategy[Any], **options: Any) -> Result:
    function, count = _objective(strategy)
    return minimize(
        function,
        objectives=count,
        strategy=strategy,
        generations=_GENERATIONS,
        record="fitness",
        progress=False,
        **options,
    )


def _check_transformed(strategy: Strategy[Any]) -> None:
    x0 = {"bias": np.zeros(1, np.float32), "weights": [np.zeros((1, 2), np.float32)]}
    function, count = _objective(strategy)

    def search(own: Strategy[Any], key: Array, forced: Array) -> dict[str, Array]:
        """Each generation's values are the sphere's where `forced` is 0, and else that."""

        def generation(state: Any, value: Array) -> tuple[Any, None]:
            population, state = own.ask(state)
            values = sum(jax.vmap(function)(leaf) for leaf in jax.tree.leaves(population))
            return own.tell(state, jnp.where(value == 0, values, value)), None

        first = own.init(key, x0, bounds=Box(-3, 3), objectives=count)
        state = jax.lax.scan(generation, first, forced)[0]
        return ask_and_tell.run(driver.verdict, own, state).warnings

    grid = jax.tree.map(lambda leaf: np.stack([leaf] * _TRIALS), strategy)
    keys, forced = jax.random.split(jax.random.key(0), _TRIALS), np.zeros(_GENERATIONS, np.float32)
    searches = jax.jit(jax.vmap(search, (0, 0, None)))
    with _check("under jit, vmap and scan"):
        traced = searches.trace(grid, keys, forced)
        calls_back = count == 1 and has_operation(traced.jaxpr.jaxpr, "callback", "debug")
        _require(not calls_back, "it calls back to Python, which would stall an accelerator.")
        traced.lower(lowering_platforms=("cuda", "tpu"))
    for name, value in ("equal values", 1), ("+inf", np.inf), ("NaN", np.nan):
        with _check(f"after generations of {name}"):
            forced[[0, 5, 6]] = value
            for caution, applies in searches(grid, keys, forced).items():
                _require(not applies.any(), caution)


@contextlib.contextmanager
def _check(circumstance: str) -> Iterator[None]:
    token = FATAL_WARNING.set("proposed NaN")
    try:
        yield
    except Exception as error:
        raise AssertionError(f"The strategy fails {circumstance}: {error}") from error
    finally:
        FATAL_WARNING.reset(token)


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)
