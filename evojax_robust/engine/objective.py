"""The user's objective: checked before anything compiles, and observed inside or outside JAX."""

import dataclasses
import functools
import hashlib
import inspect
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.kernels import materialize
from evojax_robust.core.layout import Layout, PyTree
from evojax_robust.core.random import OBSERVATIONS, Random
from evojax_robust.problems.problem import Problem


@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem to be minimised. Two that compute the same are equal, and share compiled code."""

    problem: Problem = dataclasses.field(compare=False)
    sign: float  # -1 to maximise
    stochastic: bool
    fingerprint: str  # of the traced computation; empty if evaluated outside JAX
    flops: float = 0.0  # XLA's estimate for one evaluation

    @classmethod
    def checked(cls, problem: Problem, layout: Layout, maximize: bool, jit: bool) -> Self:
        """Check the problem's signature and, if `jit`, that it traces to a real scalar."""
        _check_signature(problem)
        sign = -1.0 if maximize else 1.0
        if not jit:
            return cls(problem, sign, problem.stochastic, "")

        # Traced anew at every call, and identified by what it computes: so a function that reads
        # a global sees today's value, and an identical lambda does not compile a second time.
        lowered = _lower(problem, layout)
        text = lowered.as_text()
        digest = hashlib.sha256(text.encode())
        if "callback" in text or jax.config.jax_use_simplified_jaxpr_constants:  # type: ignore[attr-defined]
            digest.update(np.random.default_rng().bytes(16))  # the text does not tell all
        elif text != _lower(problem, layout).as_text():
            raise ValueError(
                "The objective changes from call to call in a way that JAX would freeze, such as "
                "NumPy's random numbers. Draw them from a key, with Problem(fn, stochastic=True), "
                "or pass jit=False."
            )
        flops = (lowered.cost_analysis() or {}).get("flops", 0.0)
        return cls(problem, sign, problem.stochastic, digest.hexdigest(), flops)

    def observe(self, layout: Layout, points: Array, repeats: Array, random: Random) -> Array:
        """The mean of `repeats` observations of each of `points`, as values to be minimised."""

        def one(x: Array, key: Array | None) -> Array:
            value = self.problem(layout.unflatten(x), None if key is None else _typed(key))
            return self.sign * _scalar(value, jnp).astype(layout.dtype)

        points = materialize(points)  # or XLA may round them differently for each reader
        if not self.stochastic:
            return jax.vmap(one)(points, None)

        def add(repeat: Array, total: Array) -> Array:
            values = jax.vmap(one)(points, _keys(random, repeat, len(points)))
            return total + jnp.where(repeat < repeats, values, 0)

        total = lax.fori_loop(jnp.int32(0), repeats.max(), add, jnp.zeros_like(points[:, 0]))
        return total / jnp.maximum(repeats, 1).astype(total.dtype)

    def observe_on_host(
        self, executor: Executor | None, layout: Layout, points: Any, repeats: Any, random: Random
    ) -> np.ndarray:
        """`observe` in plain Python: one call for each observation, and none for padding."""
        layout, points, repeats = jax.device_get((layout, points, repeats))
        wanted = np.arange(repeats.max())[:, None] < repeats
        repeat, row = np.nonzero(wanted)
        arguments: list[list[Any]] = [[layout.unflatten(points[i]) for i in row]]
        if self.stochastic:
            keys = [np.asarray(_keys(random, r, len(points))) for r in range(len(wanted))]
            arguments.append([_typed(keys[r][i]) for r, i in zip(repeat, row, strict=True)])
        apply: Callable[..., Any] = executor.map if executor else map
        call = functools.partial(_call, self.problem.fn, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        mean = np.bincount(row, list(apply(call, *arguments)), len(points)) / np.maximum(repeats, 1)
        with np.errstate(over="ignore"):
            rounded = mean.astype(layout.dtype)
        if len(np.unique(rounded[row])) == 1 < len(np.unique(mean[row])):
            warnings.warn(
                f"The objective's values differ, but not in {layout.dtype}, the precision of x0; "
                "pass dtype='float64'.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.sign * rounded


def as_problem(objective: Any, x0: PyTree, bounds: Any) -> Problem:
    """A function or a Problem as a Problem; `x0` and `bounds`, if given, replace its own."""
    problem = objective if isinstance(objective, Problem) else Problem(objective)
    given = {name: v for name, v in {"x0": x0, "bounds": bounds}.items() if v is not None}
    return dataclasses.replace(problem, **given)


def _lower(problem: Problem, layout: Layout) -> Any:
    def evaluate(layout: Layout, x: Array, key: Array) -> Array:
        return _scalar(problem(layout.unflatten(x), _typed(key)), jnp)

    shapes = jax.ShapeDtypeStruct((layout.size,), layout.dtype), np.zeros(2, np.uint32)
    try:
        return jax.jit(evaluate, keep_unused=True).lower(layout, *shapes)
    except Exception as error:
        if not _is_tracing_failure(error):
            raise
        raise TypeError(
            f"JAX cannot trace the objective ({type(error).__name__}). Write it with jax.numpy "
            "and no Python branch on its argument, or pass jit=False to call it as plain Python "
            "on NumPy arrays."
        ) from error


def _call(fn: Callable[..., Any], x64: bool, *arguments: Any) -> float:
    with jax.enable_x64(x64):  # a worker does not inherit the caller's precision
        return float(_scalar(fn(*arguments), np))


def _keys(random: Random, repeat: Array | int, size: int) -> Array:
    return random.words(OBSERVATIONS + repeat, (size, 2))[0]


def _typed(key: Any) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _scalar(value: Any, xp: Any) -> Any:
    is_number = isinstance(value, Array | np.ndarray | np.generic | int | float)
    if not is_number and xp is np and hasattr(value, "__float__"):
        return float(value)
    if not is_number or np.size(value) != 1:
        got = f"shape {np.shape(value)}" if is_number else type(value).__name__
        raise ValueError(
            f"The objective must return one scalar for one solution, but returned {got}. "
            "Reduce it, for example with a sum or a mean."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("The objective must return a real scalar: take its real part or modulus.")
    return xp.asarray(value).reshape(())


def _check_signature(problem: Problem) -> None:
    try:
        signature = inspect.signature(problem.fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    arguments = ("x", "key") if problem.stochastic else ("x",)
    try:
        signature.bind(*arguments)
    except TypeError as error:
        raise TypeError(
            f"The objective is called as fn({', '.join(arguments)}), but: {error}. A function of "
            "(x, key) needs Problem(fn, stochastic=True); bind others with functools.partial."
        ) from None


def _is_tracing_failure(error: BaseException | None) -> bool:
    """Whether `error`, or one that it wraps, is about a tracer where an array was expected."""
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if "Tracer" in str(error) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False
