"""Whether a traced function returns what a plain call of it does.

It need not: an `except` may have swallowed the error that tracing raised, or a branch may depend on
the argument's type.
"""

import contextvars
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojax_robust.core.tracing import closures
from evojax_robust.core.tracing.agreement import agrees, flat, is_close, shown
from evojax_robust.core.tracing.traced import Example, Traced

#: Once the examples after the first have taken this long, the rest are left out.
_SECONDS = 0.1

#: Whether a function is being called only to be compared with its trace.
IS_COMPARING = contextvars.ContextVar("IS_COMPARING", default=False)


class Difference(NamedTuple):
    """How a plain call differs."""

    text: str
    certain: bool  # if not, it may be no more than a difference between NumPy's arrays and JAX's


def difference(
    traced: Traced, function: Callable[..., Any], source: Any, count: int | None
) -> Difference | None:
    """Compare at all examples, or the last `count`. `function` calls the user's `source`."""
    deadline, doubt = np.inf, None
    for example in traced.examples[-(count or 0) :]:
        if time.monotonic() > deadline:
            break
        with closures.read_only(source):
            on_numpy = values(function, jax.tree.map(_copy, example))
        if not _agrees(traced, example, on_numpy):
            on_jax = values(function, example, jnp.asarray)
            if isinstance(on_jax, np.ndarray) and not _agrees(traced, example, on_jax):
                return Difference(_returns(traced, example, on_jax), True)
            if isinstance(on_numpy, np.ndarray):
                doubt = doubt or Difference(
                    _returns(traced, example, on_numpy), _is_constant(traced)
                )
            elif isinstance(on_numpy, IndexError) and "out of bounds" in str(on_numpy):
                text = f"raises IndexError on NumPy arrays ({on_numpy}), where JAX clips the index"
                doubt = doubt or Difference(text, False)
        deadline = min(deadline, time.monotonic() + _SECONDS)
    return doubt


def values(
    function: Callable[..., Any], example: Example, convert: Callable[[Any], Any] = lambda a: a
) -> np.ndarray | Exception:
    """The flat result of a plain call, or what that raised."""
    with np.errstate(all="ignore"), jax.core.eval_context():
        token = IS_COMPARING.set(True)
        try:
            return flat(jax.tree.leaves(function(*jax.tree.map(convert, example))))
        except Exception as error:
            return error
        finally:
            IS_COMPARING.reset(token)


def _agrees(traced: Traced, example: Example, got: np.ndarray | Exception) -> bool:
    if isinstance(got, Exception):
        return False
    if agrees(traced, example, got):
        return True
    # Compiled code may round less often than a plain call, as in a fused multiply-add.
    return is_close(got, flat(traced.step_by_step(example)), traced.rounding)


def _is_constant(traced: Traced) -> bool:
    values = np.array([flat(traced.roughly_at(example)) for example in traced.examples])
    return np.array_equal(values[1:], values[:-1], equal_nan=True)


def _returns(traced: Traced, example: Example, got: np.ndarray) -> str:
    expected = flat(traced.roughly_at(example))
    return f"returns {shown(got)} in a plain call, but {shown(expected)} when JAX traces it"


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
