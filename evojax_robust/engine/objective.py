"""The user's objective: checked before anything compiles, and observed inside or outside JAX."""

import dataclasses
import functools
import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.kernels import materialize
from evojax_robust.core.layout import Layout, PyTree
from evojax_robust.core.pytree import is_tracing_failure
from evojax_robust.core.random import OBSERVATIONS, Random
from evojax_robust.engine.spreading import Spread
from evojax_robust.problems.problem import COMPANIONS, Problem


class Observed(NamedTuple):
    """The observations of some rows, in JAX or NumPy arrays."""

    fitness: Any  # the mean of a row's feasible observations, to be minimised; +inf if none
    feasible: Any  # their share; None if the objective returns no flag


@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem to be minimised. Two that compute the same are equal, and share compiled code."""

    problem: Problem = dataclasses.field(compare=False)
    sign: float  # -1 to maximise
    stochastic: bool
    fingerprint: str  # of all that is traced
    truths: tuple[str, ...]  # those of "true_value" and "true_feasibility" that are to be recorded
    common_noise: bool
    spread: Spread
    flops: float  # XLA's estimate for one evaluation
    flagged: bool  # whether it is known to return (value, feasible); outside JAX it never is

    @classmethod
    def checked(
        cls,
        problem: Problem,
        layout: Layout,
        maximize: bool,
        jit: bool,
        records: Iterable[str],
        spread: Spread,
    ) -> Self:
        """Check the problem's signature and, if `jit`, that it traces to a real scalar."""
        _check_signature(problem)
        if jit and not problem.stochastic:
            problem = dataclasses.replace(problem, true_value=problem.true_value or problem)
        truths = tuple(k for k in records if k in COMPANIONS and getattr(problem, k))
        traced = [_trace(Problem(getattr(problem, k)), layout, k) for k in truths]
        traced += [_trace(problem, layout, "the objective")] if jit else []
        return cls(
            problem,
            sign=-1.0 if maximize else 1.0,
            stochastic=problem.stochastic,
            fingerprint=" ".join(digest for digest, _ in traced),
            truths=truths,
            common_noise=problem.common_noise,
            spread=spread,
            flops=(traced[-1][1].cost_analysis() or {}).get("flops", 0.0) if jit else 0.0,
            flagged=jit and traced[-1][1].out_info[1] is not None,
        )

    def observe(self, layout: Layout, points: Array, repeats: Array, random: Random) -> Observed:
        """`repeats` observations of each of `points`."""

        def one(layout: Layout, x: Array, key: Array | None) -> tuple[Array, Array | None]:
            result = self.problem(layout.unflatten(x), None if key is None else _typed(key))
            value, flag = _read(result, jnp)
            return self.sign * value.astype(layout.dtype), flag

        def add(repeat: Array, sums: tuple[Array, Any]) -> tuple[Array, Any]:
            keys = self._keys(random, repeat, len(points))
            values, flags = self.spread.map(one, layout, points, keys)
            counts = repeat < repeats if flags is None else flags & (repeat < repeats)
            total = sums[0] + jnp.where(counts, values, 0)
            return total, None if flags is None else sums[1] + counts.astype(jnp.int32)

        points = materialize(points)  # or XLA may round them differently for each reader
        if not self.stochastic:
            values, flags = self.spread.map(one, layout, points, None)
            if flags is None:
                return Observed(values, None)
            return Observed(jnp.where(flags, values, np.inf), flags.astype(layout.dtype))
        nothing = jnp.zeros_like(points[:, 0]), jnp.zeros_like(repeats) if self.flagged else None
        total, hits = lax.fori_loop(jnp.int32(0), repeats.max(), add, nothing)
        return _means(jnp, total, hits, repeats)

    def observe_on_host(
        self, executor: Executor | None, layout: Layout, points: Any, repeats: Any, random: Random
    ) -> Observed:
        """`observe` in plain Python: one call for each observation, and none for padding."""
        layout, points, repeats = jax.device_get((layout, points, repeats))
        wanted = np.arange(repeats.max())[:, None] < repeats
        repeat, row = np.nonzero(wanted)
        arguments: list[list[Any]] = [[layout.unflatten(points[i]) for i in row]]
        if self.stochastic:
            keys = [np.asarray(self._keys(random, r, len(points))) for r in range(len(wanted))]
            arguments.append([_typed(keys[r][i]) for r, i in zip(repeat, row, strict=True)])
        apply: Callable[..., Any] = executor.map if executor else map
        call = functools.partial(_call, self.problem.fn, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        values, flags = zip(*apply(call, *arguments), strict=True)
        counts = np.array([flag is not False for flag in flags])
        total = np.bincount(row, self.sign * np.where(counts, values, 0), len(points))
        hits = None if set(flags) == {None} else np.bincount(row, counts, len(points))
        exact = _means(np, total, hits, repeats)
        with np.errstate(over="ignore"):
            rounded = jax.tree.map(lambda a: a.astype(layout.dtype), exact)
        if len(np.unique(rounded.fitness[row])) == 1 < len(np.unique(exact.fitness[row])):
            warnings.warn(
                f"The objective's values differ, but not in {layout.dtype}, the precision of x0; "
                "pass dtype='float64'.",
                RuntimeWarning,
                stacklevel=2,
            )
        return rounded

    def independent(self) -> Self:
        """The same, with a key of its own for every observation."""
        return dataclasses.replace(self, common_noise=False)

    def _keys(self, random: Random, repeat: Array | int, size: int) -> Array:
        (words,) = random.words(OBSERVATIONS + repeat, (1 if self.common_noise else size, 2))
        return jnp.broadcast_to(words, (size, 2))

    def truth(self, name: str, layout: Layout, x: Array) -> Array:
        """One of `truths` at the flat point `x`, in the user's sign."""
        return _read(getattr(self.problem, name)(layout.unflatten(x)), jnp)[0].astype(layout.dtype)


def as_problem(objective: Any, x0: PyTree, bounds: Any) -> Problem:
    """A function or a Problem as a Problem; `x0` and `bounds`, if given, replace its own."""
    problem = objective if isinstance(objective, Problem) else Problem(objective)
    given = {name: v for name, v in {"x0": x0, "bounds": bounds}.items() if v is not None}
    return dataclasses.replace(problem, **given)


def _means(xp: Any, total: Any, hits: Any, repeats: Any) -> Observed:
    """From the sum of each row's feasible observations and, if there are flags, their number."""
    made = xp.maximum(repeats, 1).astype(total.dtype)
    if hits is None:
        return Observed(total / made, None)
    hits = hits.astype(total.dtype)
    return Observed(xp.where(hits > 0, total / xp.maximum(hits, 1), np.inf), hits / made)


def _trace(problem: Problem, layout: Layout, subject: str) -> tuple[str, Any]:
    """A digest of what `problem` computes, and its lowered form.

    It is traced anew at every call: so a function that reads a global sees today's value, and an
    identical lambda does not compile a second time.
    """
    lowered = _lower(problem, layout, subject)
    text = lowered.as_text()
    digest = hashlib.sha256(text.encode())
    if "callback" in text or jax.config.jax_use_simplified_jaxpr_constants:  # type: ignore[attr-defined]
        digest.update(np.random.default_rng().bytes(16))  # the text does not tell all
    elif text != _lower(problem, layout, subject).as_text():
        raise ValueError(
            f"{subject.capitalize()} changes from call to call in a way that JAX would freeze, "
            "such as NumPy's random numbers. Draw them from a key, with "
            "Problem(fn, stochastic=True), or pass jit=False."
        )
    return digest.hexdigest(), lowered


def _lower(problem: Problem, layout: Layout, subject: str) -> Any:
    def evaluate(layout: Layout, x: Array, key: Array) -> tuple[Array, Array | None]:
        return _read(problem(layout.unflatten(x), _typed(key)), jnp)

    shapes = jax.ShapeDtypeStruct((layout.size,), layout.dtype), np.zeros(2, np.uint32)
    try:
        return jax.jit(evaluate, keep_unused=True).lower(layout, *shapes)
    except Exception as error:
        if not is_tracing_failure(error):
            raise
        otherwise = (
            "record 'centre' instead"
            if subject in COMPANIONS
            else "pass jit=False to call it as plain Python on NumPy arrays"
        )
        raise TypeError(
            f"JAX cannot trace {subject} ({type(error).__name__}). Write it with jax.numpy "
            f"and no Python branch on its argument, or {otherwise}."
        ) from error


def _call(fn: Callable[..., Any], x64: bool, *arguments: Any) -> tuple[float, bool | None]:
    with jax.enable_x64(x64):  # a worker does not inherit the caller's precision
        value, flag = _read(fn(*arguments), np)
        return float(value), None if flag is None else bool(flag)


def _read(result: Any, xp: Any) -> tuple[Any, Any]:
    """What the objective returned, as a value and a flag or None."""
    if not isinstance(result, tuple) or len(result) != 2:
        return _scalar(result, xp), None
    flag = result[1]
    if (
        not (isinstance(flag, bool) or getattr(flag, "dtype", None) == np.bool_)
        or np.size(flag) != 1
    ):
        kind = f"{flag.dtype}{list(flag.shape)}" if hasattr(flag, "dtype") else type(flag).__name__
        raise ValueError(
            "The objective must return one scalar, or (value, feasible) with one boolean, such as "
            f"(value, jnp.all(g <= 0)); the second item was {kind}."
        )
    return _scalar(result[0], xp), xp.asarray(flag).reshape(())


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
