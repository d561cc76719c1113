"""Which function a strategy's class has for each method of the protocol, and in which form.

Eight methods also have a short form, which takes no context. Classes in that form are older than
the other four names, so they may use those for something else.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from evojax_robust.core.strategy.context import Context, Draws
from evojax_robust.core.strategy.records import Traits
from evojax_robust.core.tracing.arguments import can_take

#: The parameters of each method, after `self`.
METHODS = {
    "configure": ("task",),
    "traits": (),
    "start": ("context",),
    "with_members": ("own", "points", "cost", "context"),
    "rescore": ("own", "change", "context"),
    **dict.fromkeys(
        ("propose", "admits", "update", "members", "centre", "converged", "records"),
        ("own", "context"),
    ),
}
_SHORT_LENGTHS = {"start": 2, "propose": 3, "update": 4, "with_members": 3} | dict.fromkeys(
    ("members", "centre", "converged", "records"), 1
)
REQUIRED = "start", "propose", "update"
_FINAL = "init", "ask", "tell", "recommend"


class Overrides(NamedTuple):
    """The methods of one class, by name, each taking the parameters in `METHODS`."""

    users: dict[str, Callable[..., Any]]  # those that were written outside this package
    inherited: dict[str, Callable[..., Any]]  # this package's, which apply otherwise
    is_short: bool  # whether `start` is in the short form

    @property
    def is_users_search(self) -> bool:
        """Whether `start`, `propose` or `update` is the user's."""
        return not self.users.keys().isdisjoint(REQUIRED)


class SearchSpace:
    """The argument `space` of the short form: `Context.space`, with `Context.sample`."""

    def __init__(self, context: Context) -> None:
        self._context, space = context, context.space
        self.size, self.lower, self.upper, self.step = (
            space.size,
            space.lower,
            space.upper,
            space.step,
        )

    def clip(self, points: Array) -> Array:
        """The nearest points within the bounds."""
        return self._context.space.clip(points)

    def sample(self, random: Draws, count: int) -> Array:
        """As `Context.sample`."""
        return self._context.sample(count)


def of(strategy: Any) -> Overrides:
    """Those of a strategy's class as it is now, since a method may have been assigned to it."""
    kind: Any = type(strategy)
    outside = [vars(ancestor) for ancestor in kind.__mro__ if not _is_ours(ancestor)]
    found = (item for names in reversed(outside) for item in names.items() if item[0] in METHODS)
    return _resolved(kind, tuple(item for item in found if _is_method(item[1])))


def traits(strategy: Any) -> Traits:
    """What kind of strategy it is."""
    found = of(strategy)
    result = (found.inherited | found.users)["traits"](strategy)
    if isinstance(result, Traits):
        return result
    if found.is_short:
        return found.inherited["traits"](strategy)
    raise TypeError(f"{type(strategy).__name__}.traits must return Traits; got {result!r:.80}.")


@functools.lru_cache(256)
def _resolved(kind: type, written: tuple[tuple[str, Any], ...]) -> Overrides:
    ours = [vars(ancestor) for ancestor in kind.__mro__ if _is_ours(ancestor)]
    inherited = {name: next(names[name] for names in ours if name in names) for name in METHODS}
    methods = {name: _unbound(method) for name, method in written}
    is_short = "start" in methods and _has_short_form("start", methods["start"])
    users: dict[str, Callable[..., Any]] = {}
    for name, method in methods.items():
        wanted = METHODS[name]
        if _has_short_form(name, method):
            if _is_search(inherited):
                raise TypeError(
                    f"{kind.__name__}.{name} must take (self, {', '.join(wanted)}), as in "
                    f"{kind.__mro__[1].__name__}. For a new method, subclass er.Strategy instead."
                )
            users[name] = functools.partial(_call_short, name, method)
        elif is_short and name not in _SHORT_LENGTHS:
            if tuple(inspect.signature(method).parameters)[1:] == wanted:
                users[name] = method
        elif can_take(method, 1 + len(wanted), follow=True):
            users[name] = method
        else:
            raise TypeError(f"{kind.__name__}.{name} must take ({', '.join(('self', *wanted))}).")
    return Overrides(users, inherited, is_short)


def _call_short(name: str, method: Callable[..., Any], strategy: Any, *arguments: Any) -> Any:
    *leading, context = arguments
    if name == "update":
        return method(strategy, *leading, context.points, context.cost, context.random)
    if name in REQUIRED:
        return method(strategy, *leading, context.random, SearchSpace(context))
    return method(strategy, *leading)


def allow_short_calls(base: type) -> None:
    """Let a method in the short form call `super()`, which then gets no context."""
    for name in "members", "centre", "converged", "records":
        getattr(base, name).__defaults__ = (None,)


def require_methods(strategy: Any) -> None:
    """Refuse a strategy that lacks a method that will be called."""
    users, inherited, _ = of(strategy)
    if _is_search(inherited) or ("configure" in users and not users.keys() & set(REQUIRED)):
        return
    wanted = *REQUIRED, *["members"] * ("with_members" in users)
    if missing := [name for name in wanted if name not in users]:
        raise TypeError(
            f"{type(strategy).__name__} lacks the method {' and '.join(missing)}: write it."
        )


def require_no_idle_method(kind: type) -> None:
    """Refuse a subclass with a method that would never be called, or a field that hides one."""
    name, fields = kind.__name__, inspect.get_annotations(kind)
    for field in {*_FINAL, *_SHORT_LENGTHS}.intersection(fields):
        raise TypeError(f"{name}.{field} would hide the method {field}: rename the field.")
    for method in set(_FINAL).intersection(vars(kind)):
        raise TypeError(
            f"{name} defines {method}, which minimize and sweep would pass over: write start, "
            "propose and update instead."
        )


def _is_search(inherited: dict[str, Any]) -> bool:
    """Whether these are the methods of one of this package's strategies or wrappers."""
    return any(
        not inherited[n].__qualname__.startswith("Strategy.") for n in ("start", "configure")
    )


def _is_ours(kind: type) -> bool:
    """Whether a module of this package defines it; a docstring's example does not count."""
    module = kind.__module__
    return (
        module.startswith("evojax_robust.") and vars(sys.modules[module]).get(kind.__name__) is kind
    )


def _is_method(value: Any) -> bool:
    return callable(value) or isinstance(value, classmethod | functools.partialmethod)


def _unbound(method: Any) -> Callable[..., Any]:
    """A class's attribute as a function whose first argument is the instance."""
    if inspect.isfunction(method):
        return method

    def call(self: Any, *arguments: Any) -> Any:
        bound = method.__get__(self, type(self)) if hasattr(method, "__get__") else method
        return bound(*arguments)

    if not isinstance(method, staticmethod | functools.partialmethod):  # such as a jitted one
        vars(call)["__wrapped__"] = getattr(method, "__func__", method)  # for its signature
    return call


def _has_short_form(name: str, method: Callable[..., Any]) -> bool:
    if name not in _SHORT_LENGTHS or not can_take(method, 1 + _SHORT_LENGTHS[name], True):
        return False
    return "context" not in inspect.signature(method).parameters
