"""`Each` gives every item the search that a call of its own would."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.basics import each
from evojax_robust.engine.device import hardware
from evojax_robust.engine.spec import settings

pytestmark = pytest.mark.usefixtures("quick_engine")

CENTRES = np.array([[1.0, 2.0], [3.0, -4.0], [-1.0, 0.5]])
BOX = [(-5, 5)] * 2
QUICK = {"strategy": er.DE(8), "generations": 12}


def distance(x, centre):
    return ((x - centre) ** 2).sum()


def own(argument, item):
    """`argument` as a call for one item would have it."""
    is_each = lambda node: isinstance(node, er.Each)  # noqa: E731
    pick = lambda leaf: jax.tree.map(lambda a: a[item], leaf.values) if is_each(leaf) else leaf  # noqa: E731
    return jax.tree.map(pick, argument, is_leaf=is_each)


def require_same_as_alone(objective, count=3, **options):
    together = er.minimize(objective, **options)
    for item in range(count):
        marked = {k: own(v, item) for k, v in options.items() if k != "strategy"}
        alone = er.minimize(objective, **options | marked)
        for name in "x", "fun", "evaluations", "generations", "population":
            picked = jax.tree.map(lambda a, i=item: a[i], getattr(together, name))
            for got, wanted in zip(
                *map(jax.tree.leaves, (picked, getattr(alone, name))), strict=True
            ):
                np.testing.assert_allclose(got, wanted, rtol=1e-12)
        assert np.all(together.status[item] == alone.status)
        best = alone.history["best_so_far"]
        np.testing.assert_allclose(
            together.history["best_so_far"][item][..., : best.shape[-1]], best, rtol=1e-12
        )
    return together


@pytest.mark.parametrize("jit", [True, False])
def test_args_start_bounds_and_target_all_go_to_their_own_item(jit):
    found = require_same_as_alone(
        distance,
        x0=er.Each(CENTRES + 1),
        bounds=er.Box(er.Each(CENTRES - [[1], [2], [-0.5]]), 5.5),
        args=(er.Each(CENTRES),),
        target=er.Each(np.array([0.5, -1, 0.7])),
        trials=2,
        jit=jit,
        **QUICK,
    )
    assert found.x.shape == (3, 2, 2)
    assert (found.status == [["target"], ["generations"], ["target"]]).all()


@pytest.mark.slow
def test_populations_start_with_their_own_fitness_when_maximising():
    points = np.random.default_rng(0).uniform(-3, 3, (3, 8, 2))
    fitness = -((points - CENTRES[:, None]) ** 2).sum(-1)
    x0 = er.Population(er.Each(points), er.Each(fitness))
    require_same_as_alone(
        lambda x, c: -distance(x, c), x0=x0, args=(er.Each(CENTRES),), maximize=True, **QUICK
    )


@pytest.mark.slow
def test_each_may_stand_for_parts_of_pytrees():
    def objective(x, data):
        return data["scale"] * distance(x["a"], data["own"][0]) + (x["b"] - data["own"][1]) ** 2

    require_same_as_alone(
        objective,
        x0={"b": er.Each(CENTRES[:, 0]), "a": np.zeros(2)},
        bounds=er.Box({"a": -5, "b": er.Each(CENTRES[:, 0] - 1)}, None),
        args=({"scale": 2.0, "own": er.Each((CENTRES, CENTRES[:, 1]))},),
        **QUICK,
    )


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_items_in_a_search_space(jit):
    def objective(x, centre):
        return (x["n"] - centre[0]) ** 2 + (x["a"] - centre[1]) ** 2 + x["rate"]

    space = {
        "n": er.Integer(-5, 5),
        "a": (er.Each(np.array([-5, -3.0, 0])), 5),
        "rate": er.Real(1e-3, 1, log=True),
    }
    x0 = er.Each({"n": np.array([0, 1, 2]), "a": np.zeros(3), "rate": np.array([0.1, 0.5, 1])})
    found = require_same_as_alone(
        objective, x0=x0, bounds=space, args=(er.Each(CENTRES),), jit=jit, **QUICK
    )
    assert found.x["n"].dtype.kind == "i"


@pytest.mark.slow
@pytest.mark.parametrize("how", ["traced", "called back", "plain"])
def test_constraints_get_their_items_data(how):
    def beyond(x, centre):
        return (centre[0] + 0.5 - x[0]) if how == "traced" else float(centre[0]) + 0.5 - x[0]

    problem = er.Problem(distance, BOX, inequality=beyond)
    options = {"strategy": er.Constrained(er.DE(12)), "generations": 60, "jit": how != "plain"}
    found = er.minimize(problem, args=(er.Each(CENTRES),), **options)
    np.testing.assert_allclose(found.x, CENTRES + np.array([0.5, 0]), atol=0.15)


@pytest.mark.slow
def test_noisy_items_are_judged_on_their_own_data():
    def noisy(x, key, centre):
        return distance(x, centre) + 0.01 * jax.random.normal(key)

    problem = er.Problem(noisy, BOX, stochastic=True)
    require_same_as_alone(problem, args=(er.Each(CENTRES),), **QUICK)


def test_plain_objectives_get_the_very_objects_of_a_list():
    items, shared, seen = [[1.0], [2.0, 4.0], (0.0, 1.0, 8.0)], [], set()

    def objective(x, values, log):
        assert log is shared
        seen.add(id(values))
        return sum((x[0] - value) ** 2 for value in values)

    options = {"strategy": er.DE(8), "generations": 40, "jit": False}
    found = er.minimize(objective, bounds=[(-5, 5)], args=(er.Each(items), shared), **options)
    np.testing.assert_allclose(found.x[:, 0], [1, 3, 3], atol=0.02)
    assert seen == set(map(id, items))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_nan_in_data_or_start_ends_only_its_own_item(jit):
    data, x0 = np.vstack([CENTRES, CENTRES]), np.zeros((6, 2))
    options = {"bounds": BOX, "jit": jit, **QUICK}
    clean = er.minimize(distance, er.Each(x0), args=(er.Each(data),), **options)
    data[1, 0] = x0[0, 1] = x0[4] = np.nan
    found = er.minimize(distance, er.Each(x0), args=(er.Each(data),), **options)
    assert list(found.status) == ["all_nan"] * 2 + ["generations"] * 2 + ["all_nan", "generations"]
    assert np.isnan(found.fun[[0, 1, 4]]).all()
    assert np.isnan(found.x[[0, 1, 4]]).all()
    assert not found.evaluations[[0, 4]].any()
    assert np.isnan(found.history["best"][[0, 4]]).all()
    np.testing.assert_array_equal(found.x[[2, 3, 5]], clean.x[[2, 3, 5]])


@pytest.mark.slow
@pytest.mark.parametrize("is_accelerator", [False, True])
def test_many_items_stay_with_their_data_in_any_tile(is_accelerator, monkeypatch):
    centres = np.random.default_rng(0).uniform(-4, 4, (700, 2))
    x0 = np.where(np.arange(700)[:, None] % 9 == 4, np.nan, 0 * centres)
    monkeypatch.setattr(hardware, "is_accelerator", lambda: is_accelerator)
    options = {"bounds": BOX, "target": 1e-6, "strategy": er.DE(16), "thin": 100, "memory": 10**6}
    data = er.sweep(
        options.pop("strategy"), distance, x0=er.Each(x0), args=(er.Each(centres),), **options
    ).squeeze()
    values = ((data["x"].values - centres) ** 2).sum(axis=1)
    np.testing.assert_allclose(data["fun"].values, values + x0[:, 0], rtol=1e-6)
    assert np.nanmedian(values) < 1e-6


def test_an_interrupted_run_keeps_each_result_at_its_item():
    def objective(x, centre):
        if centre[0] == 3:
            raise KeyboardInterrupt
        return distance(x, centre)

    options = {"bounds": BOX, "jit": False, "trials": 2, **QUICK}
    with pytest.raises(KeyboardInterrupt) as caught:
        er.minimize(objective, args=(er.Each(CENTRES),), **options)
    found = caught.value.result
    assert found.status.tolist() == [["generations", "running"], *[["running"] * 2] * 2]
    assert found.fun[0, 0] == distance(found.x[0, 0], CENTRES[0])


@pytest.mark.slow
def test_float32_searches_stay_within_float64_bounds():
    high = np.array([[0.1, 0.3], [0.7, 0.1], [0.2, 0.6]])
    options = {"strategy": er.DE(8), "generations": 300, "dtype": "float32"}
    found = er.minimize(lambda x: -x.sum(), bounds=er.Box(0, er.Each(high)), **options)
    assert found.x.dtype == np.float32
    assert (found.x <= high).all()
    assert (found.x > high - 0.05).all()


def test_a_sweep_has_an_axis_of_items_before_the_trials():
    options = {"bounds": BOX, "trials": 2, "generations": 12, "grid": {"scale_factor": [0.4, 0.8]}}
    data = er.sweep(er.DE(8), distance, args=(er.Each(CENTRES),), **options)
    assert data["x"].dims == ("strategy", "problem", "scale_factor", "item", "trial", "coordinate")
    for item, centre in enumerate(CENTRES):
        alone = er.sweep(er.DE(8), distance, args=(centre,), **options)
        np.testing.assert_allclose(data["best"].isel(item=item), alone["best"], rtol=1e-12)
    assert "item" in str(er.analysis.compare(data, 0.4, along="scale_factor"))


def test_many_items_keep_only_the_ends_of_their_history(monkeypatch):
    options = {"bounds": BOX, "args": (er.Each(CENTRES),), **QUICK}
    whole = er.minimize(distance, **options).history["best"]
    monkeypatch.setattr(settings, "_MOST_HISTORY", 35)
    np.testing.assert_array_equal(
        er.minimize(distance, **options).history["best"], whole[:, [0, -1]]
    )
    asked = er.minimize(distance, record="best", **options)
    np.testing.assert_array_equal(asked.history["best"], whole)


def test_other_data_of_the_same_shape_compile_nothing(compilations):
    er.minimize(distance, bounds=BOX, args=(er.Each(CENTRES),), **QUICK)
    compilations.clear()
    er.minimize(distance, bounds=BOX, args=(er.Each(np.ones((5, 2))),), **QUICK)
    assert not compilations


def test_every_kind_of_array_gives_the_same_rows(tmp_path):
    import pandas
    import xarray

    values = np.arange(12.0).reshape(6, 2)
    np.save(tmp_path / "a.npy", values)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        changed = np.load(tmp_path / "a.npy", mmap_mode="c")
        kinds = {
            "mapped": np.load(tmp_path / "a.npy", mmap_mode="r"),
            "HDF5": file.create_dataset("a", data=values),
            "lists": values.tolist(),
            "list of arrays": list(values),
            "big-endian": values.astype(">f8"),
            "JAX": jnp.asarray(values),
            "pandas": pandas.DataFrame(values, index=range(6, 0, -1)),
            "xarray": xarray.DataArray(values),
        }
        items = np.array([4, 5, 0, 2, 4])
        for name, kind in kinds.items():
            rows = each.checked("args", er.Each(kind)).rows(items)
            np.testing.assert_array_equal(rows, values[items], name)
            assert rows.dtype.isnative
    changed[4] = 7  # in memory only
    table = each.checked("args", er.Each(changed))
    assert table.at(4)[0] == table.at(4)[0] == 7
    masked = each.checked("args", er.Each(np.ma.masked_equal(values, 1)))
    np.testing.assert_array_equal(masked.rows(np.array([0])), [[0, np.nan]])


RAGGED = er.Each([np.ones(2), np.ones(3)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"x0": er.Each(np.ones((4, 2)))},
            r"args\[0\] has 3 items, and Each of x0 has 4.*one length",
        ),
        ({"target": er.Each([1, 2])}, "Each of target has 2"),
        ({"target": er.Each(CENTRES)}, "target must hold one number for each item"),
        ({"target": [1, 2, 3]}, "pass er.Each"),
        ({"args": (er.Each([]),)}, r"args\[0\] is empty"),
        ({"args": (er.Each(np.ones((0, 2))),)}, r"args\[0\] is empty"),
        ({"args": (er.Each(1.0),)}, r"args\[0\] needs an array or a list"),
        ({"args": (er.Each((CENTRES, np.ones(2))),)}, r"args\[0\] differ in length"),
        ({"args": ({"y": RAGGED},)}, r"args\[0\]\['y'\] must be .* of one shape.*jit=False"),
        ({"args": (er.Each(["a", "b"]),)}, "jit=False"),
        ({"x0": RAGGED, "args": (np.ones(2),)}, "Item 1: bounds has 2 pairs"),
        ({"x0": er.Each(CENTRES * [[1], [2], [1]])}, r"outside the bounds.*x\[0\].* for item 1"),
        ({"bounds": er.Box(0, er.Each(CENTRES))}, r"lower above upper: x\[1\] .* for item 1"),
        ({"x0": er.Each({"a": CENTRES, "n": np.arange(3)})}, "items 0 and 1 differ in more than"),
    ],
)
def test_bad_items_are_refused_before_compiling(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        er.minimize(distance, **{"bounds": BOX, "args": (er.Each(CENTRES),)} | options)
    assert not compilations


def test_a_state_without_items_has_no_new_entry_for_orbax_to_miss():
    layout = er.DE().init(jax.random.key(0), np.zeros(2)).space.layout
    assert not jax.tree.leaves(layout, is_leaf=lambda node: node is None)


def test_a_variable_with_each_names_the_fix():
    with pytest.raises(TypeError, match="plain pair"):
        er.Real(0, er.Each([1, 2]))
