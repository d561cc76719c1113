import dataclasses
import re
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import evojax_robust as er
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.spaces.preparing import prepare


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Gains:
    p: jax.Array
    d: float


@dataclasses.dataclass
class Unregistered:
    p: float


def test_a_mixed_pytree_survives_the_round_trip():
    tree = {
        "a/b": jnp.arange(6.0).reshape(2, 3),
        "a": {"b": [jnp.ones(2, jnp.bfloat16), (jnp.float16(2), None)]},
        "steps": jnp.arange(3),
        "empty": jnp.zeros((0, 2)),
    }
    layout = Layout.of(tree)
    assert (layout.size, layout.dtype) == (9, np.float32)
    chex.assert_trees_all_equal(layout.unflatten(layout.flatten(tree)), tree, strict=True)
    batch = layout.unflatten(jnp.zeros((4, 9)))
    np.testing.assert_array_equal(batch["steps"], [[0, 1, 2]] * 4)


def test_only_numbers_are_searched():
    tree = {"gains": Gains(jnp.ones(2), 0.5), "act": jnp.tanh, "name": "x", "layers": 3, "on": True}
    back = Layout.of(tree).unflatten(np.array([7, 8, 9], np.float32))
    assert back["gains"].p.tolist() == [7, 8]
    assert back["gains"].d == 9
    assert [back[k] for k in ("act", "name", "layers", "on")] == [jnp.tanh, "x", 3, True]


@pytest.mark.parametrize("x0", [[1, 2], (1, 2.0), np.array([1, 2]), {"a": 1, "b": 2.0}, [[1], [2]]])
def test_integers_alone_are_a_continuous_start(x0):
    space, start = prepare(x0, None)
    np.testing.assert_array_equal(start.points, [[1, 2]])
    moved = space.layout.unflatten(np.array([0.5, 1.5], np.float32))
    assert np.concatenate(jax.tree.leaves(moved), None).tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    "bounds",
    [
        [(-1, 2), (-1, 3)],
        ((-1.0, 2), (-1, 3)),
        np.array([[-1, 2], [-1, 3]]),
        jnp.array([[-1, 2], [-1, 3]]),
        Bounds(-1, [2, 3]),
        er.Box(-1, [2, 3]),
        er.Box(np.array([-1, -1]), jnp.array([2.0, 3.0])),
        er.Box(-1, {"a": 2, "b": 3}),
    ],
)
def test_every_form_of_bounds(bounds):
    space, _ = prepare(None, bounds)
    np.testing.assert_array_equal([space.lower, space.upper], [[-1, -1], [2, 3]])
    np.testing.assert_allclose(space.step, [0.3, 0.4], rtol=1e-6)


def test_pairs_made_by_zip():
    np.testing.assert_array_equal(prepare(None, zip([0, 1], [2, 3], strict=True))[0].upper, [2, 3])


def test_none_in_an_array_of_pairs_is_an_open_side():
    assert prepare([1, 1], np.array([(0, None)] * 2))[0].is_open.all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("huge", [2**63, 1e20, np.finfo(np.float32).max, 1e300, sys.float_info.max])
def test_a_huge_bound_counts_as_open(x64, huge, dtype):
    space, _ = prepare([5.0] * 3, [(0, huge), (-huge, 9), (-huge, huge)], dtype)
    assert space.is_open.all()
    np.testing.assert_array_equal(space.step, 0.5)


def test_a_box_on_the_scale_of_a_huge_start_is_closed(x64):
    space, _ = prepare([1e17, 0], [(0, 1e20), (0, 1e15)])
    assert not space.is_open.any()
    np.testing.assert_allclose(space.step, [1e19, 1e14])


def test_a_huge_bound_without_a_start_gets_a_warning(x64):
    with pytest.warns(RuntimeWarning, match=r"x\[1\] in \[0, 1e\+20\].*pass x0"):
        space, _ = prepare(None, [(0, 1), (0, 1e20)])
    np.testing.assert_allclose(space.step, [0.1, 1e19])
    assert not prepare(None, [(1e19, 1e21)])[0].is_open.any()  # this one means what it says


MIXED = {"c": np.array(1.0), "net": {"degree": 3, "sizes": np.arange(2)}, "name": "a"}


@pytest.mark.parametrize(
    ("upper", "names"),
    [
        ({"c": 2, "net": {"degree": 5, "sizes": None}, "name": None}, "x['net']['degree']"),
        ({"c": 2, "net": 5, "name": None}, "x['net']['degree'], x['net']['sizes']"),
    ],
)
def test_bounds_on_a_leaf_that_is_not_searched_get_a_warning(upper, names):
    with pytest.warns(RuntimeWarning, match=re.escape(f"bounds on {names} have no effect")):
        prepare(MIXED, er.Box(0, upper))


@pytest.mark.parametrize(
    "box", [er.Box(0, 2), er.Box(0, {"c": 2, "net": np.inf, "name": None}), er.Box(MIXED, MIXED)]
)
def test_bounds_that_give_such_a_leaf_no_range_of_its_own_get_none(box):
    with warnings.catch_warnings(action="error"):
        assert prepare(MIXED, box)[0].layout.size == 1


def test_a_leaf_bounded_by_numbers_is_a_scalar():
    layout = prepare(None, er.Box(0, {"a": 1, "b": 2.0, "c": np.array(3)}))[0].layout
    x = layout.unflatten(np.zeros(3, layout.dtype))
    assert [isinstance(x[name], np.floating) for name in "abc"] == [True, True, False]


def test_a_list_of_vectors_is_a_list_of_members():
    _, start = prepare(er.Population([np.array([1.0, 2, 3]), np.array([4.0, 5, 6])]), None)
    np.testing.assert_array_equal(start.points, [[1, 2, 3], [4, 5, 6]])


def test_a_float32_start_on_a_bound_is_inside_in_float64(x64):
    assert prepare(np.float32([0.1]), [(0, 0.1)], np.float64)[1].points[0, 0] == 0.1


def test_one_number_may_bound_a_subtree_and_none_leaves_it_open():
    x0 = {"layer": {"b": np.zeros(1), "w": np.zeros(2)}, "scale": np.array(30.0)}
    space, _ = prepare(x0, er.Box({"layer": -1, "scale": None}, {"layer": 1, "scale": 50}))
    np.testing.assert_array_equal(space.upper, [1, 1, 1, 50])
    np.testing.assert_array_equal(space.is_open, [False, False, False, True])
    np.testing.assert_allclose(space.step, [0.2, 0.2, 0.2, 3], rtol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_bounds_hold_after_rounding_to_the_leafs_dtype(dtype):
    space, _ = prepare(jnp.full(1, 0.1, dtype), [(0.1, 0.3)])
    low, high = np.array(space.layout.unflatten(jnp.stack([space.lower, space.upper])), float)
    assert 0.1 <= low < 0.101
    assert 0.298 < high <= 0.3


def test_bounds_and_start_may_be_traced():
    space, start = jax.jit(lambda x0, edge: prepare(x0, er.Box(-edge, edge)))(jnp.ones(2), 5.0)
    np.testing.assert_array_equal(space.lower, [-5, -5])
    np.testing.assert_array_equal(start.points, [[1, 1]])
    space, _ = jax.jit(lambda edge: prepare(None, er.Box(-edge, edge)))(jnp.ones(2))
    np.testing.assert_array_equal(space.upper, [1, 1])


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (None, [(0, 1), (3, 2)], r"lower above upper: x\[1\] in \[3.0, 2.0\]"),
        ({"w": np.array([[0.0, 9]])}, er.Box(0, 1), r"outside the bounds.*x\['w'\]\[0, 1\]"),
        (None, None, "pass x0, or finite bounds"),
        (None, [(0, 1), (0, None)], "Pass x0, or finite bounds"),
        (None, er.Box(0, 1), "how many coordinates"),
        (None, (-5, 5), r"one \(low, high\) pair for each"),
        (None, ([0, 0, 0], [1, 1, 1]), r"use Box\(lower, upper\)"),
        (np.zeros(3), [(0, 1)] * 2, "does not fit the solution"),
        ([0.0, np.nan], None, r"x0 must be finite.*x\[1\]"),
        (None, [(0, np.nan)], "NaN"),
        (np.zeros((2, 2)), [(0, 1)] * 2, "2 pairs"),
        ({"z": 0.5, "a": 0.5}, [(0, 1), (-9, 9)], "which leaf"),
        ({"w": np.zeros(1), "k": np.array(2**40)}, None, "too large for 32 bits"),
        (er.Population({"w": np.zeros(2), "k": np.arange(2)}), None, "same for every member"),
        ([], None, "no numbers"),
        (Unregistered(1.0), None, "register_dataclass"),
        (np.array([1j]), None, "complex"),
        (er.Population(np.zeros((3, 2)), np.zeros(2)), None, r"fitness must have shape \(3,\)"),
        (er.Population({"a": np.zeros(3), "b": np.zeros(2)}), None, "same leading axis"),
    ],
)
def test_errors(x0, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        prepare(x0, bounds)
