"""Options that are alike, large or hold variables; and a traced function that misreads them."""

import csv
import dataclasses
import functools
import io
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.analysis.export import write_csv
from evojax_robust.core.spaces.preparing import prepare
from evojax_robust.engine.spec.problems import TracedProblem
from evojax_robust.engine.spec.settings import Settings

pytestmark = pytest.mark.usefixtures("quick_engine")


@pytest.mark.parametrize(
    "options",
    [
        [1, 0.5, 1.0, "sqrt"],
        [1, 1.0, True],
        [(1, 2), (1.0, 2.0)],
        [2**53, 2**53 + 1, 2**70],
        [np.nan, 0.0, np.inf],
    ],
)
def test_each_option_comes_back_as_itself(options):
    for option in options:
        space, start = prepare({"c": option}, {"c": er.Choice(options)}, jit=False)
        assert space.layout.unflatten(np.asarray(start.points[0]))["c"] is option


def test_an_option_twice_is_refused_and_a_start_need_only_be_equal():
    for options in [1, 2, 1], [0.5, np.float64(0.5)], [[1], [2], [1]], ["a", np.str_("a")]:
        with pytest.raises(ValueError, match="twice"):
            er.Choice(options)
    assert er.Choice([16, 32])._index(32.0) == 1


def test_large_integers_are_not_silently_rounded_under_jit():
    def traced(options, dtype):
        layout = prepare(None, {"c": er.Choice(options)}, dtype)[0].layout
        return int(layout.unflatten(jnp.ones(1, dtype))["c"])

    assert traced([1, 2**32 - 1], np.float32) == 2**32 - 1
    with pytest.warns(RuntimeWarning, match="rounded to float32.*dtype='float64'"):
        traced([1, 2**53 + 1], np.float32)
    with jax.enable_x64(True):
        assert traced([1, 2**53 + 1], np.float64) == 2**53 + 1


@dataclasses.dataclass
class Model:
    depth: object


@pytest.mark.parametrize(
    "holder",
    [lambda v: v, lambda v: {"a": [v]}, Model, functools.partial(functools.partial, print)],
)
def test_a_variable_inside_an_option_is_refused(holder):
    with pytest.raises(ValueError, match="holds a variable"):
        er.Choice([holder(er.Integer(1, 5)), None])


def test_a_space_that_is_passed_as_x0_is_refused():
    with pytest.raises(TypeError, match="pass that as bounds"):
        er.minimize(lambda x: 0.0, {"a": er.Real(0, 1), "b": (0, 1)})


def test_many_options_are_taken_and_endless_ones_refused():
    assert len(er.Choice(range(100_000)).options) == 100_000
    for options in range(10**12), itertools.count():
        with pytest.raises(ValueError, match="er.Integer"):
            er.Choice(options)


def check(objective, options):
    problem = er.Problem(objective, {"c": er.Choice(options), "w": (0, 1)})
    TracedProblem.checked(problem, Settings.checked())


def test_a_traced_function_that_computes_with_an_index_is_told():
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="index of the choice 'c'.*jit=False"):
            check(lambda x: x["w"] + (0.0 if x["c"] is None else 1 + x["c"]), [10.0, 20.0, None])
    with pytest.raises(ValueError, match="an array for the choice 'c'"):
        check(lambda x: x["w"] + (x["c"] is True), [True, False])
    check(lambda x: x["w"] + jnp.array([10.0, 20, 0])[x["c"]], [10.0, 20.0, None])
    check(lambda x: x["w"] + x["c"], [1, 2.5, True + 3])


def test_export_tells_names_and_options_apart():
    space = {"a": {"b": (10, 11)}, "a.b": (0, 1), "c": er.Choice([2**53 + 1, 2**53 + 3])}
    space |= {"f": er.Choice([lambda v: v, lambda v: -v]), "g": er.Choice([1, "1"])}
    data = er.sweep(er.DE(6), lambda x: 0.0, bounds=space, trials=12, generations=1, jit=False)
    write_csv(data, file := io.StringIO(), history=False)
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert all(float(row["x.a.b #0"]) >= 10 > float(row["x.a.b #1"]) for row in rows)
    assert {row["x.c"] for row in rows} == {str(2**53 + 1), str(2**53 + 3)}
    for name, label in ("f", "<lambda>"), ("g", "1"):
        indices = data["x"].sel(coordinate=name).values.ravel()
        assert [row[f"x.{name}"] for row in rows] == [f"{label} #{i:.0f}" for i in indices]
