"""The data of the user's functions, handed to compiled programs as arguments.

As constants they would be copied several times, and new data would be compiled anew. So a program
is traced from functions `without_data`, which get it back at the program's start.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from evojax_robust.core.strategy import parts
from evojax_robust.core.strategy.base import Strategy
from evojax_robust.core.tracing.traced import Traced
from evojax_robust.engine.device.trial import LoopConfig
from evojax_robust.engine.objective.objective import Objective

T = TypeVar("T", Objective, Strategy[Any])


class Data(NamedTuple):
    """For each traced function, in the order in which `_with_each_function` visits them."""

    objective: list[Sequence[Array]]
    strategy: list[Sequence[Array]]


def taken_from(owner: T) -> tuple[T, list[Sequence[Array]]]:
    """`owner` with its functions `without_data`; and the data."""
    taken: list[Sequence[Array]] = []

    def emptied(function: Traced) -> Traced:
        taken.append(function.data)
        return function.without_data

    return _with_each_function(owner, emptied), taken


def needed(data: Data, static: tuple[Any, ...]) -> Data:
    """`data`, without the objective's unless that is among a program's `static` arguments."""
    has_objective = any(isinstance(each, LoopConfig | Objective) for each in static)
    return data if has_objective else data._replace(objective=[])


@functools.cache
def handed_to(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with a last argument, the `Data` of the objective and strategy before it."""

    def with_data(*arguments: Any) -> Any:
        restored = functools.partial(_restored, arguments[-1])
        return function(*jax.tree.map(restored, arguments[:-1], is_leaf=_is_strategy))

    with_data.__name__, with_data.__module__ = function.__name__, function.__module__
    return with_data


def _with_each_function(owner: Any, change: Callable[[Traced], Traced]) -> Any:
    def changed(function: Any) -> Any:
        return change(function) if isinstance(function, Traced) else function

    if isinstance(owner, Strategy):
        return parts.with_functions(lambda _, function: changed(function), owner)
    truths = tuple(map(changed, owner.truth_functions))
    owner = dataclasses.replace(owner, traced=changed(owner.traced), truth_functions=truths)
    if (constraints := owner.constraints) is None:
        return owner
    constraints = dataclasses.replace(
        constraints, functions=(*map(changed, constraints.functions),)
    )
    return dataclasses.replace(owner, constraints=constraints)


def _is_strategy(node: Any) -> bool:
    return isinstance(node, Strategy)


def _restored(data: Data, node: Any) -> Any:
    if isinstance(node, LoopConfig):
        return dataclasses.replace(node, objective=_restored(data, node.objective))
    if not isinstance(node, Objective | Strategy):
        return node
    own = iter(data.objective if isinstance(node, Objective) else data.strategy)
    return _with_each_function(node, lambda function: function.with_data(next(own)))
