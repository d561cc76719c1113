"""Items in a store: resuming, more trials, large results and changed data."""

import dataclasses

import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.basics import each
from evojax_robust.engine.storage import digests, results
from tests.engine.test_each import BOX, CENTRES, QUICK, distance

pytestmark = pytest.mark.usefixtures("quick_engine")


def sweep(centres=CENTRES, objective=distance, **options):
    options = {"bounds": BOX, "generations": 12, "args": (er.Each(centres),)} | options
    return er.sweep(er.DE(8), objective, **options)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_items_in_flight_go_on_with_their_own_data_and_bounds(tmp_path, jit):
    options = {"bounds": er.Box(er.Each(CENTRES - 1), 6), "jit": jit}
    stop = lambda data: bool(data["generations"].min() >= 5)  # noqa: E731
    assert (sweep(store=tmp_path, callback=stop, **options)["status"] == "callback").all()
    assert sweep(store=tmp_path, **options).equals(sweep(**options))
    assert sweep(store=tmp_path, trials=2, **options).equals(sweep(trials=2, **options))


def test_a_checkpoint_of_items_goes_on(tmp_path):
    options = {"bounds": BOX, "args": (er.Each(CENTRES),), **QUICK}
    er.minimize(distance, checkpoint=tmp_path, callback=lambda _: True, **options)
    resumed = er.minimize(distance, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.x, er.minimize(distance, **options).x)


@pytest.mark.slow
def test_large_results_are_written_in_pieces(tmp_path, monkeypatch):
    options = {"trials": 2, "grid": {"scale_factor": [0.4, 0.8]}, "target": er.Each([9, -1, 9])}
    wanted = sweep(**options)
    monkeypatch.setattr(results, "_FEW_TRIALS", 5)
    monkeypatch.setattr(results, "_READ_AT_ONCE", 0)
    assert sweep(store=tmp_path, **options).equals(wanted)
    assert set(er.load(tmp_path)["status"].values.ravel()) == {"target", "generations"}


def test_a_store_refuses_other_items(tmp_path):
    sweep(store=tmp_path)
    nudged = CENTRES.copy()
    nudged[2, 1] = np.nextafter(nudged[2, 1], 1)
    for options, message in [
        ({"centres": nudged}, r"Each.args\[0\] .*was 'data with the digest"),
        ({"centres": CENTRES[[0, 2, 1]]}, r"Each.args\[0\]"),
        ({"centres": CENTRES[:2]}, "it has 3 items"),
        ({"args": (CENTRES[0],)}, "it has 3 items"),
        ({"bounds": er.Each(np.array([BOX] * 3))}, "Each"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(store=tmp_path, **options)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_a_rewritten_objective_is_tried_on_the_data_of_the_stored_item(tmp_path, jit):
    centres = CENTRES + np.array([[20], [20], [0]])  # so that the last has the best value
    first = sweep(centres, {"f": distance}, store=tmp_path, jit=jit)

    def rewritten(x, centre):
        return (x - centre) @ (x - centre)

    rewritten.__name__ = "distance"
    assert sweep(centres, {"f": rewritten}, store=tmp_path, jit=jit).equals(first)


@dataclasses.dataclass
class Patient:
    name: str
    doses: np.ndarray


def test_the_digest_of_objects_follows_what_they_hold():
    def digest(*items):
        return digests.of_table(each.checked("args", er.Each(list(items)), keeps_lists=True))

    def items(name="a", dose=1.0, tag="y"):
        return Patient(name, np.array([dose, 2])), {"tags": {"x", tag}}, [np.ones(3), None]

    assert digest(*items()) == digest(*items())
    others = items(), items(name="b"), items(dose=1.5), items(tag="z"), items()[::-1]
    assert len({digest(*other) for other in others}) == len(others)
