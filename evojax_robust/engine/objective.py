"""The user's objective: checked before anything compiles, and observed inside or outside JAX."""

import dataclasses
import hashlib
import inspect
import secrets
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_robust.core.layout import Layout, PyTree
from evojax_robust.core.pytree import is_tracing_failure
from evojax_robust.core.random import OBSERVATIONS, Random, as_key
from evojax_robust.engine import returns
from evojax_robust.engine.spreading import Spread
from evojax_robust.problems.problem import COMPANIONS, Levelled, Problem, at_level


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
        if not (jit or problem.vectorized) and spread.batch_size is not None:
            raise ValueError(
                "With jit=False the objective gets one point at a time. For batches pass "
                "Problem(fn, vectorized=True); or leave batch_size out."
            )
        if jit and not problem.stochastic:
            problem = dataclasses.replace(problem, true_value=problem.true_value or problem)
        truths = tuple(k for k in records if k in COMPANIONS and getattr(problem, k))
        traced = [_trace(Problem(getattr(problem, k)), layout, k) for k in truths]
        traced += [_trace(at_level(problem, 1.0), layout, "the objective")] if jit else []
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

    @property
    def level(self) -> np.ndarray | None:
        """The noise level, if it has one. Equal objectives may differ in it."""
        fn = self.problem.fn
        return np.asarray(fn.level, float) if isinstance(fn, Levelled) else None

    def observe(
        self, layout: Layout, points: Array, repeats: Array, random: Random, level: Any
    ) -> Observed:
        """`repeats` observations of each of `points`, at the given noise `level`."""

        def one(shared: Any, x: Array, key: Array | None) -> tuple[Array, Array | None]:
            layout, problem = shared[0], at_level(self.problem, shared[1])
            result = problem(layout.unflatten(x), None if key is None else as_key(key))
            value, flag = returns.read(result, jnp)
            return self.sign * value.astype(layout.dtype), flag

        def add(repeat: Array, sums: tuple[Array, Any]) -> tuple[Array, Any]:
            keys = self.keys(random, repeat, len(points))
            values, flags = self.spread.map(one, (layout, level), points, keys)
            counts = repeat < repeats if flags is None else flags & (repeat < repeats)
            total = sums[0] + jnp.where(counts, values, 0)
            return total, None if flags is None else sums[1] + counts.astype(jnp.int32)

        if not self.stochastic:
            values, flags = self.spread.map(one, (layout, level), points, None)
            if flags is None:
                return Observed(values, None)
            return Observed(jnp.where(flags, values, np.inf), flags.astype(layout.dtype))
        nothing = jnp.zeros_like(points[:, 0]), jnp.zeros_like(repeats) if self.flagged else None
        total, hits = lax.fori_loop(jnp.int32(0), repeats.max(), add, nothing)
        return means(jnp, total, hits, repeats)

    def independent(self) -> Self:
        """The same, with a key of its own for every observation."""
        return dataclasses.replace(self, common_noise=False)

    def keys(self, random: Random, repeat: Array | int, size: int) -> Array:
        """The data [size, 2] of the keys for one repeat of each row."""
        (words,) = random.words(OBSERVATIONS + repeat, (1 if self.common_noise else size, 2))
        return jnp.broadcast_to(words, (size, 2))

    def truth(self, name: str, layout: Layout, x: Array) -> Array:
        """One of `truths` at the flat point `x`, in the user's sign."""
        return returns.read(getattr(self.problem, name)(layout.unflatten(x)), jnp)[0].astype(
            layout.dtype
        )


def as_problem(objective: Any, x0: PyTree, bounds: Any) -> Problem:
    """A function or a Problem as a Problem; `x0` and `bounds`, if given, replace its own."""
    problem = objective if isinstance(objective, Problem) else Problem(objective)
    given = {name: v for name, v in {"x0": x0, "bounds": bounds}.items() if v is not None}
    return dataclasses.replace(problem, **given)


def means(xp: Any, total: Any, hits: Any, repeats: Any) -> Observed:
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
    if (digest := _digest(lowered)) is None:
        return secrets.token_hex(), lowered
    if digest != _digest(_lower(problem, layout, subject)):
        raise ValueError(
            f"{subject.capitalize()} changes from call to call in a way that JAX would freeze, "
            "such as NumPy's random numbers. Draw them from a key, with "
            "Problem(fn, stochastic=True), or pass jit=False."
        )
    return digest, lowered


def _digest(lowered: Any) -> str | None:
    """Of a program and of the constants that JAX keeps apart from it; None if that is not all."""
    text, apart = (
        lowered.as_text(),
        getattr(getattr(lowered, "_lowering", None), "const_args", None),
    )
    if "callback" in text or apart is None:
        return None
    digest = hashlib.sha256(text.encode())
    for constant in apart:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _lower(problem: Problem, layout: Layout, subject: str) -> Any:
    def evaluate(layout: Layout, x: Array, key: Array) -> tuple[Array, Array | None]:
        return returns.read(problem(layout.unflatten(x), as_key(key)), jnp)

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
