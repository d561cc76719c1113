"""How often a target is reached, and at what cost in evaluations."""

import math
from typing import TYPE_CHECKING

import numpy as np

from evojax_robust.analysis.cells import has_fronts
from evojax_robust.analysis.fronts import INDICATORS, scored
from evojax_robust.analysis.samples import (
    absence_notes,
    label_dims,
    label_rows,
    number,
    present,
    sign,
    variable,
)
from evojax_robust.analysis.table import Sheet, Table

if TYPE_CHECKING:
    import xarray as xr


def success(data: "xr.Dataset", target: float | None = None, record: str = "best_so_far") -> Table:
    """Tabulate the success rate, and the expected evaluations to reach `target`.

    The expectation assumes restarts until a trial succeeds. It is the evaluations of all trials,
    each counted until it reached the target or ended, divided by the number of successes; and inf
    if there are none. Trials that have no result yet are left out.

    Args:
        data: The dataset from `sweep` or `load`, whole or narrowed with `.sel`.
        target: The value that `record` must reach; by default the sweep's target. A stricter
            value is refused if the sweep's target stopped any trial before it got there.
        record: The history to judge. Under noise pass "true_value", so lucky draws do not count.
            With several objectives pass "hypervolume" or "igd_plus".

    Returns:
        A table whose frame has the labels, `successes`, `trials`, `success_rate` and
        `expected_evaluations`.
    """
    if has_fronts(data):
        if record not in INDICATORS or f"{record}_generation" in data.coords:
            raise ValueError(
                "With several objectives, a target is a value of 'hypervolume' or 'igd_plus'. "
                "Record one at every generation of the sweep, and pass its name here as record."
            )
        data = scored(data, record)
    curves = variable(data, record, "generation")
    if "generation" not in curves.dims:
        raise ValueError("data has no generation coordinate: select without drop=True.")
    if np.any(np.diff(curves["generation"]) <= 0):
        raise ValueError(
            "data must hold generations in rising order: use data.sortby('generation')."
        )
    own = data.attrs.get("target")
    if target is None and own is None:
        raise ValueError("target is needed, since the sweep had none: pass one, as in target=1e-8.")
    target = number("target", own if target is None else target, lambda t: t == t, "a number")

    dims = label_dims(curves)
    order, labels = (*dims, "trial", "generation"), label_rows(curves, dims)
    shape = len(labels), curves.sizes["trial"], -1
    costs = sign(data) * curves.transpose(*order).values.astype(float).reshape(shape)
    spent = variable(data, "evaluations", "generation").transpose(*order).values.reshape(shape)
    held = present(data, curves.isel(generation=0)).transpose(*order[:-1]).values.reshape(shape[:2])
    hits = costs <= sign(data) * target
    reached = hits.any(-1)
    if own is not None and (cut := np.sum((costs <= sign(data) * own).any(-1) & ~reached)):
        raise ValueError(
            f"target={target} is stricter than the sweep's own, {own}, which stopped {cut} of the "
            "trials short of it: pass a looser target, or run the sweep again with this one."
        )
    ends = np.where(reached, hits.argmax(-1), -1)
    totals = np.take_along_axis(spent, ends[..., None], -1)[..., 0].sum(1, float, where=held)

    records, body = [], []
    counts = reached.sum(1).tolist(), held.sum(1).tolist(), totals.tolist()
    for row, wins, trials, total in zip(labels, *counts, strict=True):
        rate, expected, shown = math.nan, math.nan, ["-", "-"]
        if trials:
            rate, expected = wins / trials, total / wins if wins else math.inf
            shown = [f"{rate:.0%}", f"{expected:.1f}"]
        records.append([*row, wins, trials, rate, expected])
        body.append([*map(str, row), f"{wins}/{trials}", *shown])
    notes = ["Expected evaluations: those of all trials, failures included, for each success."]
    notes += absence_notes(held)
    if curves["generation"][-1] > curves.sizes["generation"]:
        notes.append(
            "Some generations are missing, and a success is charged up to the next one kept: "
            "expected evaluations are upper bounds, exact at the sweep's own target."
        )
    if record != "true_value" and (noisy := _noisy(data)):
        notes.append(
            f"Under noise ({', '.join(noisy)}) one lucky observation counts as a success, so these "
            "figures are optimistic and can differ from the trials' status."
        )
    measure = f" in {data.attrs['measure']}" if "measure" in data.attrs else ""
    return Table(
        f"Success in reaching {target:g}{measure}",
        [*dims, "successes", "trials", "success_rate", "expected_evaluations"],
        records,
        Sheet([*dims, "successes", "rate", "expected evaluations"], body, len(dims)),
        notes,
    )


def _noisy(data: "xr.Dataset") -> list[str]:
    """The problems whose final value is not the best one seen, which happens only under noise."""
    if "fun" not in data or "generations" not in data:
        return []
    last = variable(data, "best_so_far", "generation").isel(generation=-1)
    ended = data["generations"] <= last["generation"].item()
    differs = ended & last.notnull() & (last != data["fun"])
    if "problem" not in differs.dims:
        return ["this problem"] if differs.any() else []
    by_problem = differs.any([dim for dim in differs.dims if dim != "problem"])
    return [str(name) for name in by_problem["problem"].values[by_problem.values]]
