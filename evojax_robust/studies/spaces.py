"""A problem's table of `bounds` as a search space."""

from typing import Any

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces.variables import Choice, Integer, Real

_KINDS = {"real": Real, "integer": Integer, "choice": Choice}
_OPTIONS = "log", "shape"


def from_table(table: dict[str, Any], path: str = "bounds") -> dict[str, Any]:
    """Each value is a pair, a variable such as { integer = [1, 12] }, or a further table."""
    return {name: _entry(value, f"{path}.{name}") for name, value in table.items()}


def _entry(value: Any, path: str) -> Any:
    if not isinstance(value, dict):
        if (
            isinstance(value, list)
            and len(value) == 2
            and not any(isinstance(v, str) for v in value)
        ):
            return value
        raise ValueError(
            f"{path} must be a pair such as [0, 1], or {{ real = [1e-6, 1], log = true }}, "
            f"{{ integer = [1, 12] }} or {{ choice = ['a', 'b'] }}; got {value!r:.80}."
        )
    kind = next((key for key in value if key in _KINDS), None)
    if kind is None:
        return from_table(value, path)
    try:
        for key in value:
            checks.choice("key", key, (kind, *_OPTIONS[kind == "choice" :]))
        given, options = value[kind], {key: value[key] for key in _OPTIONS if key in value}
        if kind == "choice":
            return Choice(given, **options)
        if not isinstance(given, list) or len(given) != 2:
            raise ValueError(f"{kind} must be a pair such as [1, 12], got {given!r:.80}.")
        return _KINDS[kind](*given, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
