"""Shifted, rotated and noisy versions of any problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.numerics.kernels import dot
from evojax_robust.core.spaces.coding import is_space
from evojax_robust.core.spaces.layout import Layout, PyTree
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.core.spaces.space import Space
from evojax_robust.problems import constraints
from evojax_robust.problems.problem import COMPANIONS, Levelled, Problem


def shifted(problem: Problem, offset: PyTree = None, *, seed: int = 0) -> Problem:
    """A shifted version of a problem: `f(x - offset)`, within the same bounds.

    With several objectives, `x - offset` is reflected back into the bounds. No value is then
    better than `minimum`, but a part of that front may be out of reach.

    Args:
        problem: The problem to shift.
        offset: A number, a vector or a pytree. By default it is drawn from `seed`, so that a
            known optimum lands uniformly in the middle 80% of the box. If the optimum is unknown
            or the box is open, it is uniform within the default initial step size.
        seed: The seed of the random offset.
    """
    space, optimum = _geometry(problem)
    if offset is not None:
        checks.values("offset", offset, np.isfinite, "finite")
        shift = space.layout.spread("offset", offset, 0.0)
    else:
        draw = np.random.default_rng(checks.count("seed", seed, 0)).uniform(-1, 1, len(space.step))
        shift = np.where(space.lower < space.upper, draw * space.step, 0.0)
        if optimum is not None:
            middle = space.lower / 2 + space.upper / 2
            shift = np.where(space.is_open, shift, middle + 4 * shift - optimum)
    moved = None
    if optimum is not None:
        if np.any((optimum + shift < space.lower) | (optimum + shift > space.upper)):
            raise ValueError(f"offset moves the optimum of {problem.name} outside its bounds.")
        moved = space.layout.unflatten(optimum + shift)
    return _moved(problem, space, "shifted", lambda x: x - shift.astype(x.dtype), moved)


def rotated(problem: Problem, *, seed: int = 0) -> Problem:
    """`f(c + R (x - c))` for a uniformly random rotation R, within the same bounds.

    The centre c is the optimum if that is known, so that it stays in place, and else the origin.
    With several objectives the middle of the bounds takes the place of the origin, and the rotated
    point is reflected back into the bounds, as in `shifted`.
    """
    space, optimum = _geometry(problem)
    dim = space.layout.size
    centre = np.zeros(dim) if optimum is None else optimum
    if optimum is None and problem._names:
        centre = np.mean(np.where(space.is_open, 0.0, [space.lower, space.upper]), axis=0)
    generator = np.random.default_rng([checks.count("seed", seed, 0), dim])
    matrix = orthogonal(generator, dim)
    matrix[:, 0] *= np.linalg.slogdet(matrix).sign

    def turn(x: Array) -> Array:
        c = centre.astype(x.dtype)
        return c + dot(matrix.astype(x.dtype), x - c)

    return _moved(problem, space, "rotated", turn, problem.optimum)


def noisy(problem: Problem, sigma: PyTree, kind: str = "additive") -> Problem:
    """A stochastic version: `f(x) + σ N(0, 1)`, or with `kind="input"`, `f(x + σ N(0, I))`.

    For input noise `sigma` may differ by coordinate, and `f` may be called outside the bounds.
    """
    _require_problem(problem)
    if problem._names:
        raise ValueError(
            f"problem must have one objective to be made noisy, but {problem.name} has "
            f"{len(problem._names)}. Combine them into one value first, or leave the noise out."
        )
    checks.choice("kind", kind, ("additive", "input"))
    checks.non_negative("sigma", sigma)
    if kind == "input":
        _require_box(problem)
    if kind == "additive" and np.ndim(sigma):
        raise ValueError("sigma must be one number for additive noise.")

    def fn(sigma: PyTree, x: PyTree, key: Array) -> Any:
        key, inner = jax.random.split(key) if problem.stochastic else (key, None)
        layout = Layout.of(x)
        if kind == "additive":
            noise = jnp.asarray(sigma, layout.dtype) * jax.random.normal(key, (), layout.dtype)
            value = problem(x, inner)
            return (value[0] + noise, *value[1:]) if isinstance(value, tuple) else value + noise
        spread = jnp.asarray(layout.spread("sigma", sigma, 0.0), layout.dtype)
        noise = spread * jax.random.normal(key, spread.shape, layout.dtype)
        return problem(layout.unflatten(layout.flatten(x) + noise), inner)

    exact = (lambda x: problem(x)[0]) if problem._returned else problem
    return dataclasses.replace(
        problem,
        fn=Levelled(fn, sigma) if kind == "additive" else functools.partial(fn, sigma),
        stochastic=True,
        vectorized=False,
        name=f"noisy {problem.name}",
        true_value=problem.true_value or (None if problem.stochastic else exact),
        true_feasibility=problem.true_feasibility if kind == "additive" else None,
    )


def orthogonal(generator: np.random.Generator, size: int) -> np.ndarray:
    """A uniformly random orthogonal matrix."""
    q, r = np.linalg.qr(generator.standard_normal((size, size)))
    return q * np.sign(np.diag(r))


def _require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {problem!r:.80}; build one with "
            "Problem(fn, bounds=...) or problems.sphere(30)."
        )


def _require_box(problem: Problem) -> None:
    if is_space(problem.bounds):
        raise ValueError(
            f"The variables of {problem.name} cannot be moved like a vector: give its bounds as a "
            "Box, or move them in the objective."
        )


def _geometry(problem: Problem) -> tuple[Space, np.ndarray | None]:
    """The search space and the flat optimum, as float64 NumPy."""
    _require_problem(problem)
    _require_box(problem)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        space = jax.device_get(prepare(problem.x0, problem.bounds, np.float64)[0])
    return space, None if problem.optimum is None else space.layout.flatten(problem.optimum)


def _reflected(x: Array, space: Space) -> Array:
    """`x` mirrored at any bound that it has passed, and clipped if it then passes the other."""
    lower, upper = space.lower.astype(x.dtype), space.upper.astype(x.dtype)
    nearest = jnp.clip(x, lower, upper)
    return jnp.clip(nearest + (nearest - x), lower, upper)


def _moved(
    problem: Problem, space: Space, how: str, move: Callable[[Array], Array], optimum: PyTree
) -> Problem:
    def after_move(function: Callable[..., Any]) -> Callable[..., Any]:
        def fn(x: PyTree, *key: Array) -> Any:
            layout = Layout.of(x)
            point = move(layout.flatten(x))
            if problem._names:  # a front often ends at the bounds, with better values or NaN beyond
                point = _reflected(point, space)
            return function(layout.unflatten(point), *key)

        return fn

    moved: dict[str, Any] = {k: after_move(f) for k in COMPANIONS if (f := getattr(problem, k))}
    moved["constraints"] = constraints.changed(problem.constraints, after_move)
    name = f"{how} {problem.name}"
    return dataclasses.replace(
        problem, fn=after_move(problem), name=name, optimum=optimum, vectorized=False, **moved
    )
