"""What a subclass of `Strategy` must define, and must not."""

import inspect

_PROTOCOL = "init", "ask", "tell", "recommend"
_REQUIRED = "start", "propose", "update"
_HOOKS = *_REQUIRED, "records", "members", "with_members", "centre", "converged"


def overrides(kind: type, name: str) -> bool:
    """Whether `kind` has a method of this name other than that of `Strategy`."""
    return sum(name in vars(ancestor) for ancestor in kind.__mro__) > 1


def require_hooks(kind: type, breeds: bool) -> None:
    """Refuse a subclass that lacks one of the public methods that will be called."""
    wanted = *_REQUIRED, *(["members"] if breeds else [])
    if missing := [name for name in wanted if not overrides(kind, name)]:
        raise TypeError(f"{kind.__name__} lacks the method {' and '.join(missing)}: write it.")


def require_no_idle_method(kind: type) -> None:
    """Refuse a subclass with a method that would never be called, or a field that hides one."""
    name, fields = kind.__name__, inspect.get_annotations(kind)
    for field in {*_PROTOCOL, *_HOOKS}.intersection(fields):
        raise TypeError(f"{name}.{field} would hide the method {field}: rename the field.")
    for method in set(_PROTOCOL).intersection(vars(kind)):
        raise TypeError(
            f"{name} defines {method}, which minimize and sweep would pass over: write start, "
            "propose and update instead."
        )
    for method in set(_HOOKS).intersection(vars(kind)) if overrides(kind, "_init") else ():
        raise TypeError(
            f"{name}.{method} would never be called, since {kind.__mro__[1].__name__} does not use "
            "it: subclass er.Strategy instead."
        )
