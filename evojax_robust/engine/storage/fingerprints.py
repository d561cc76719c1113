"""What a store keeps of a user's function, to know it again in another process.

A fingerprint must tell any change of a number, however small beside the function's values, and yet
outlast a rewritten function, another machine's rounding and other versions of the libraries. So:

1. The same program with the same constants is the same function.
2. The same operations must have the same constants, but for rounding.
3. Whatever the operations, the values at some fixed arguments must be the same, but for rounding.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from evojax_robust.core.tracing import agreement
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.core.tracing.tracer import Recognised

#: At how many of its examples a function's result is kept, and at most how many numbers of each.
_EXAMPLES, _NUMBERS = 9, 32

#: The relative error allowed in a constant, which may come from a factorisation or a long sum.
_ROUNDINGS, _LEAST_ERROR = 8, 2e-13

#: The relative error allowed in a value under other versions of the libraries.
OTHER_VERSIONS_ERROR = 1e-5

_CHUNK = 1 << 20

Fingerprint = dict[str, Any]


def of(function: Recognised) -> Fingerprint:
    """The fingerprint of `function`, in the types of JSON."""
    values = _values(function)
    if not isinstance(function, Traced):
        repeatable = np.array_equal(values, _values(function), equal_nan=True)
        return {"values": _written(values) if repeatable else None}
    return {"program": function.digest, **_of_program(function), "values": _written(values)}


def of_method(method: Traced) -> Fingerprint:
    """That of a strategy's method. It has no values, so it holds for one version of the code."""
    return {"program": method.closure_digest, **_of_program(method)}


def _of_program(function: Traced) -> Fingerprint:
    constants = [_summary(constant) for constant in function.constants()]
    return {"operations": function.operations, "constants": constants}


def is_identical(stored: Fingerprint, function: Recognised) -> bool:
    """Whether `function` is the very program that was stored."""
    program = stored.get("program")
    return isinstance(function, Traced) and program is not None and program == function.digest


def is_same_method(stored: Fingerprint, method: Traced) -> bool:
    """Whether `method` is the stored program, but for the rounding of its constants."""
    now = of_method(method)
    if stored["operations"] != now["operations"] or stored["constants"] == now["constants"]:
        return stored == now
    return _other_constant(stored, method) is None


def difference(stored: Fingerprint, function: Recognised, same_versions: bool) -> str | None:
    """How `function` differs, as words that follow "the function's"; None if it does not."""
    if is_identical(stored, function):
        return None
    return _other_values(stored, function, same_versions) or _other_constant(stored, function)


def _other_values(stored: Fingerprint, function: Recognised, same_versions: bool) -> str | None:
    if stored["values"] is None:
        return None
    before, now = np.array(stored["values"], float), _values(function)
    if before.shape != now.shape:
        return f"values were {before.shape[1]} for each argument, and are now {now.shape[1]}"
    size = np.nan_to_num(np.abs(before), posinf=0)
    allowed = np.zeros_like(size) if same_versions else OTHER_VERSIONS_ERROR * size
    if not isinstance(function, Traced):  # nearby points, which might be out of bounds, are no help
        allowed = allowed + agreement.ROUNDINGS * function.rounding * size.max(axis=0)
    for row in np.flatnonzero(np.any(agreement.distance(before, now) > allowed, axis=1)).tolist():
        example = function.examples[row]
        if not isinstance(function, Traced) or not agreement.agrees(
            function, example, before[row], _kept(len(agreement.flat(function.at(example))))
        ):
            was, is_now = (agreement.shown(v[row][before[row] != now[row]]) for v in (before, now))
            return f"values at a fixed argument were {was}, and are now {is_now}"
    return None


def _other_constant(stored: Fingerprint, function: Recognised) -> str | None:
    if not isinstance(function, Traced) or stored.get("operations") != function.operations:
        return None
    for (size, checksum), constant in zip(stored["constants"], function.constants(), strict=True):
        is_float = jnp.issubdtype(constant.dtype, jnp.inexact)
        rounding = float(jnp.finfo(constant.dtype).eps) if is_float else 0.0
        error = max(_ROUNDINGS * rounding, _LEAST_ERROR)
        new_size, new_checksum = _summary(constant)
        is_moved = abs(new_checksum - checksum) > error * np.sqrt(constant.size)
        if is_moved or abs(new_size - size) > error * size:
            if constant.size == 1:
                return f"constants have changed: one is now {constant.item()!r}"
            return f"data have changed, in an array of shape {constant.shape}"
    return None


def _values(function: Recognised) -> np.ndarray:
    """[examples, numbers]. A plain function that raises at an example has NaN there."""
    rows = []
    for example in function.examples[:_EXAMPLES]:
        try:
            with np.errstate(all="ignore"):
                values = agreement.flat(function.at(example))
        except Exception:
            if isinstance(function, Traced):
                raise
            values = np.full(function.result.size, np.nan)
        rows.append(values[_kept(len(values))])
    return np.array(rows)


def _kept(size: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, _NUMBERS)).round().astype(int)


def _written(values: np.ndarray) -> list[list[float | str]]:
    return [[v if np.isfinite(v) else str(v) for v in row] for row in values.tolist()]


def _summary(constant: np.ndarray) -> list[float]:
    """The largest finite magnitude, and a sum with fixed random weights in units of it."""
    numbers = np.ravel(constant)
    if np.iscomplexobj(numbers):
        numbers = np.concatenate([numbers.real, numbers.imag])
    chunks = [numbers[start : start + _CHUNK] for start in range(0, len(numbers), _CHUNK)]
    magnitudes = (np.abs(chunk.astype(float)) for chunk in chunks)
    size = max((float(m.max(initial=0, where=np.isfinite(m))) for m in magnitudes), default=0.0)
    weights, checksum = np.random.RandomState(0), 0.0
    for chunk in chunks:
        shares = np.nan_to_num(chunk.astype(float) / (size or 1), nan=3, posinf=2, neginf=-2)
        checksum += float(np.sum(shares * weights.uniform(-1, 1, len(chunk))))
    return [size, checksum]
