"""Dicts reach the user's functions, and come back, with their keys as they were written."""

import collections
import enum

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.basics import ordered
from evojax_robust.core.spaces.preparing import prepare

pytestmark = pytest.mark.usefixtures("quick_engine")

SPACE = {"width": (0, 10), "depth": (100, 200)}
OPTIONS = {"strategy": er.OnePlusOne(), "generations": 400}


def box_fit(x):
    width, depth = x.values()
    return (width - 3) ** 2 + ((depth - 150) / 10) ** 2


def test_a_tree_is_rebuilt_as_it_was_written():
    pair = collections.namedtuple("pair", "left right")
    inner = collections.defaultdict(list, {"y": 1, "x": None, "w": {"k": 2, "j": 3}})
    tree = {"z": [pair({"b": 4, "a": 5}, 6)], "m": inner, "a": {"p": 7, "q": ()}}
    assert repr(ordered.structure(tree).unflatten(jax.tree.leaves(tree))) == repr(tree)
    assert ordered.structure({"a": 1, "b": [2]}) == jax.tree.structure({"a": 1, "b": [2]})


@pytest.mark.parametrize("jit", [False, True])
def test_an_objective_may_unpack_its_space(jit):
    result = er.minimize(box_fit, bounds=SPACE, jit=jit, **OPTIONS)
    assert list(result.x) == list(result.population.x) == ["width", "depth"]
    np.testing.assert_allclose(list(result.x.values()), [3, 150], rtol=1e-3)


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ({"b": {"z": 1.0, "y": 2.0}, "a": 3.0}, None),
        (er.Population({"b": {"z": np.ones(2), "y": np.ones(2)}, "a": np.ones(2)}), None),
        (None, er.Box({"b": {"z": 0, "y": 0}, "a": 0}, 1)),
        ({"a": 1, "b": {"z": 1.0, "y": 2.0}}, {"b": None, "a": er.Choice([{"n": 0, 1: 0}, 1])}),
    ],
)
def test_every_way_to_describe_a_solution_keeps_its_order(x0, bounds):
    layout = prepare(x0, bounds, jit=False)[0].layout
    for xp in np, jnp:
        solution = layout.unflatten(xp.zeros(3, np.float32))
        assert (list(solution), list(solution["b"])) == (["b", "a"], ["z", "y"])


def test_a_vectorized_problem_keeps_the_order():
    solution = {"width": np.float64(3), "depth": np.float64(150)}
    assert er.Problem(box_fit, vectorized=True)(solution) == 0


@pytest.mark.parametrize("keys", [("z", "a"), tuple(enum.Enum("Axis", "z a"))])
def test_a_dict_in_args_is_read_in_order(keys):
    def objective(x, targets):
        return jnp.sum((x - jnp.array(list(targets.values()))) ** 2)

    targets = dict(zip(keys, [1.0, 3.0], strict=True))
    result = er.minimize(objective, [0.0, 0.0], args=(targets,), **OPTIONS)
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-3)


def test_a_flat_vector_for_an_unsorted_dict_gets_a_warning():
    with pytest.warns(RuntimeWarning, match=r"flat vector.*\(depth, width\)"):
        prepare({"width": 5.0, "depth": 5.0}, er.Box([0, 1], 200))
    prepare({"depth": 5.0, "width": 5.0}, er.Box([0, 1], 200))
    prepare({"width": 5.0, "depth": 5.0}, er.Box([0, 0], 200))


def test_a_checkpoint_notices_that_another_order_changes_the_objective(tmp_path):
    options = OPTIONS | {"jit": False, "checkpoint": tmp_path}
    er.minimize(box_fit, bounds=dict(sorted(SPACE.items())), **options)
    with pytest.raises(ValueError, match="value at a stored point"):
        er.minimize(box_fit, bounds=SPACE, **options)
