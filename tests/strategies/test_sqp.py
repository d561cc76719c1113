"""The default's local search under constraints, against the conditions for a minimum."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import evojax_robust as er
from evojax_robust.core.spaces.lattice import Lattice
from evojax_robust.strategies.local import quadratic_program
from evojax_robust.strategies.local.constrained_model import Model

pytestmark = pytest.mark.usefixtures("quick_engine")

DIM, ROWS = 4, 9
IS_SOFT = np.arange(ROWS + 2 * DIM) < ROWS
solved = jax.jit(lambda *given: quadratic_program.solved(*given, IS_SOFT))


def in_a_box(rows, limits):
    return np.vstack([rows, np.eye(DIM), -np.eye(DIM)]), np.r_[limits, np.ones(2 * DIM)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_quadratic_program_meets_the_kkt_conditions(x64, dtype):
    generator, error = np.random.default_rng(0), 1000 * np.finfo(dtype).eps
    for _ in range(200):
        rows = generator.normal(size=(ROWS, DIM))
        rows[1], rows[2], rows[3] = rows[0], -rows[0], 0  # a twin, an opposite, and an empty one
        limits = rows @ generator.uniform(-1, 1, DIM) + generator.exponential(0.3, ROWS)
        scales = 10 ** generator.uniform(-6, 6, ROWS)
        rows, limits = in_a_box(scales[:, None] * rows, scales * limits)
        slope = generator.normal(0, 3, DIM)
        u, multipliers, is_violated = jax.device_get(
            solved(*(a.astype(dtype) for a in (slope, rows, limits)))
        )
        length = np.maximum(np.linalg.norm(rows, axis=1), 1e-9)
        assert not is_violated.any()
        assert np.all(((rows @ u - limits) / length <= error) & (multipliers * length >= -error))
        np.testing.assert_allclose(u + slope + multipliers @ rows, 0, atol=10 * error)
        np.testing.assert_allclose(multipliers * (rows @ u - limits), 0, atol=10 * error)


def test_a_coordinate_that_is_held_from_both_sides_is_no_conflict(x64):
    generator = np.random.default_rng(2)
    for _ in range(100):
        rows, limits = in_a_box(generator.normal(size=(ROWS, DIM)), np.full(ROWS, 0.1))
        limits[[ROWS, ROWS + DIM]] = 0
        u, _, is_violated = solved(generator.normal(0, 9, DIM), rows, limits)
        assert abs(u[0]) < 1e-14
        assert not is_violated.any()
        assert np.all(rows @ u <= limits + 1e-12)


def test_rows_that_cannot_all_hold_are_violated_as_little_as_by_a_linear_program(x64):
    generator = np.random.default_rng(1)
    for _ in range(50):
        soft = generator.normal(size=(ROWS, DIM))
        soft /= np.linalg.norm(soft, axis=1, keepdims=True)
        limits = generator.normal(-1, 1, ROWS)
        u, _, is_violated = jax.device_get(
            solved(generator.normal(size=DIM), *in_a_box(soft, limits))
        )
        costs, bounds = np.r_[np.zeros(DIM), np.ones(ROWS)], [(-1, 1)] * DIM + [(0, None)] * ROWS
        least = scipy.optimize.linprog(costs, np.c_[soft, -np.eye(ROWS)], limits, bounds=bounds).fun
        assert np.abs(u).max() <= 1 + 1e-9
        assert np.maximum(soft @ u - limits, 0).sum() == pytest.approx(least, abs=1e-4)
        assert is_violated.any() == (least > 0)


@pytest.mark.parametrize(("sides", "whole"), [((0, 9), 3), ((5, 5), 5)], ids=["free", "held"])
def test_the_reals_are_fitted_to_the_best_rounding_of_the_integers(x64, sides, whole):
    """The least k + 3 y with k + y ≥ 3.2, from (7, 1): a real k would be 3.2."""
    lattice = Lattice.of([er.Integer(0, 9), er.Real(0, 9)], np.dtype(float))
    slopes = np.array([[1.0, -1], [3, -1]])
    model = Model(np.array([7.0, 1]), np.array([10, -4.8]), slopes, 1e3 * np.eye(2))
    box = np.array([sides, (0, 9)], float).T
    step = model.minimum_on(lattice, np.full((1, 2), 0.99), np.zeros(1), *box)
    np.testing.assert_allclose(step.x, [whole, max(3.2 - whole, 0)], atol=1e-9)


def can(x):
    """The surface of a can, and the volume that it lacks. The least is 3 (2 π)^⅓."""
    return 2 * np.pi * x[0] * (x[0] + x[1]), 1 - np.pi * x[0] ** 2 * x[1]


def gap(result):
    assert result.constraints[0] <= 0
    return result.fun / (3 * (2 * np.pi) ** (1 / 3)) - 1


OPTIONS = {"constraints": 1, "evaluations": 120, "jit": False}


@pytest.mark.parametrize("power", [-30, 30])
def test_nothing_needs_scaling(power):
    """Powers of two round nothing, so the search is the very same."""
    scale, units = 2.0**power, np.array([2.0**power, 2.0**-power])

    def scaled(x):
        surface, lack = can(x / units)
        return surface * scale**2, lack / scale

    plain = er.minimize(can, bounds=[(0.1, 3)] * 2, **OPTIONS)
    other = er.minimize(scaled, bounds=np.outer(units, [0.1, 3]), **OPTIONS)
    assert 0 <= gap(plain) < 1e-6
    np.testing.assert_array_equal(other.x / units, plain.x)


def without_a_value_outside(x):
    surface, lack = can(x)
    return np.nan if lack > 0 else surface, lack


@pytest.mark.parametrize(
    ("objective", "start", "error"),
    [
        (can, {"x0": [30.0, 0.01], "bounds": [(0, None)] * 2}, 1e-9),
        (can, {"x0": [1.0, 1.0], "bounds": [(0, 1e6)] * 2}, 1e-9),
        (without_a_value_outside, {"x0": [0.2, 0.2], "bounds": [(0.1, 3)] * 2}, 1e-6),
        (
            lambda x: [float(f"{v:.6g}") for v in can(x)],
            {"x0": [2, 2], "bounds": [(0.1, 3)] * 2},
            1e-4,
        ),
    ],
    ids=["open", "generous bounds", "NaN outside", "six digits"],
)
def test_awkward_problems(objective, start, error):
    assert -1e-6 < gap(er.minimize(objective, **start, **OPTIONS)) < error


@pytest.mark.slow
def test_integers_and_choices_against_every_combination():
    strength = {"steel": 3.0, "wood": 1.0, "glass": 0.5}

    def beam(x):
        price = (x["bars"] + 0.7 * x["bolts"]) * x["width"] * strength[x["kind"]] ** 0.8 + x[
            "bolts"
        ]
        return price, 50 - strength[x["kind"]] * x["bars"] ** 0.7 * x["bolts"] * x["width"] ** 0.5

    def cheapest(bars, bolts, kind):
        width = max((50 / strength[kind] / bars**0.7 / bolts) ** 2, 0.5)
        return beam({"bars": bars, "bolts": bolts, "kind": kind, "width": width})[0]

    space = {"bars": er.Integer(1, 30), "bolts": er.Integer(1, 30, log=True), "width": (0.5, 9)}
    least = min(
        itertools.starmap(cheapest, itertools.product(range(1, 31), range(1, 31), strength))
    )
    options = OPTIONS | {"evaluations": 1000, "trials": 5, "target": least * (1 + 1e-9)}
    result = er.minimize(beam, bounds=space | {"kind": er.Choice(list(strength))}, **options)
    assert list(result.status) == ["target"] * 5
