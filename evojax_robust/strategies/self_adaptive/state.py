"""The parents and the offspring of a self-adaptive search."""

from typing import Any, NamedTuple

from jax import Array


class Parents(NamedTuple):
    """The current population. A stack has w columns: n, or 1 if isotropic."""

    x: Array  # [μ, n]
    cost: Array  # [μ]
    stack: Array  # log(η / η_max), float32[1 + m, μ, w]
    angles: Any  # α, float32[μ, n(n - 1)/2] if correlated, else None


class Drawn(NamedTuple):
    """The random choices for each offspring: members of the mating pool, and random words."""

    x_donor: Array  # whose position it inherits, int32[λ, n or 1]
    donor: Array  # whose stack, int32[λ, w or 1]
    angle_donor: Array  # whose angles
    noise: Array  # for its step, [λ, n]
    own: Array  # for its active step sizes, [λ, w]
    moves: Array  # for the moves of its stack, [λ, w or 0]
    shared: Array  # [λ, 1]
    turn: Array  # for its angles


class Brood(NamedTuple):
    """The strategy parameters of some offspring."""

    donor: Array  # as in Drawn
    moves: Any  # int32[λ, w], or None without a redundant stack
    shared: Array  # the one N(0, 1) for all its coordinates, [λ, 1]
    active: Any  # slot 0 of its stack, [λ, w]
    angles: Any  # [λ, as in Parents]


class SelfAdaptiveState(NamedTuple):
    """The state of a self-adaptive search."""

    parents: Parents
    brood: Brood  # of the latest ask, if `is_stored`
    is_stored: Array
