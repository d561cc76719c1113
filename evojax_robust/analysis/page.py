"""A sweep's results as one HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Iterator

import xarray as xr
from matplotlib.figure import Figure

from evojax_robust.analysis import figures, fronts, plots
from evojax_robust.analysis.cells import ALL, grid_names, has_fronts, has_result
from evojax_robust.analysis.escaping import markup
from evojax_robust.analysis.mean_ranks import friedman
from evojax_robust.analysis.rank_sum import compare
from evojax_robust.analysis.run_length import success
from evojax_robust.analysis.summary import summary
from evojax_robust.analysis.table import Sheet
from evojax_robust.engine.device.records import ALWAYS

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { margin-bottom: .2rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5d9de }
h3 { font-size: 1rem; margin-bottom: .4rem }
nav a { margin-right: 1.2rem; color: #1558b0 }
img { max-width: 100%; height: auto }
.scroll { overflow-x: auto; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap }
th { background: #e8ebef }
tr:nth-child(odd) td { background: #f6f7f9 }
.label { text-align: left }
.note { color: #565d66; font-size: .85rem; margin: .3rem 0 }
pre { background: #f6f7f9; padding: 1rem; overflow: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DPI = 140
_SPREADS = {
    "fronts": "Each line bounds what at least half of the trials reached, and its band lies "
    "between what a quarter and three quarters of them reached.",
    "parallel-coordinates": "Each line is a point of the trial with the median hypervolume. Bars "
    "span the quartiles of the trials' lowest and highest values.",
}


def page(
    data: xr.Dataset,
    title: str,
    baseline: str | None,
    target: float | None,
    record: str | None = None,
) -> str:
    """The report. `baseline` and `target` replace the study's own."""
    scores, progress = fronts.scored(data, record), figures.progress_record(data, record)
    successes = _success(data, target, record)  # first, since it may refuse the target
    sections = {
        "Summary": _summary(scores),
        "Fronts": "".join(_fronts(data)),
        "Convergence": _image(figures.convergence_figure(data, progress), "convergence"),
        "Significance": "".join(_significance(scores, baseline)),
        "Success": successes,
        "Diagnostics": "".join(_diagnostics(data, progress)),
        "Study": f"<pre>{html.escape(data.attrs['study'])}</pre>" if "study" in data.attrs else "",
    }
    shown = {name: body for name, body in sections.items() if body}
    links = "".join(f'<a href="#{name}">{name}</a>' for name in shown)
    bodies = "\n".join(f'<h2 id="{name}">{name}</h2>\n{body}' for name, body in shown.items())
    facts = [f"{data.sizes['trial']} trials", f"seed {data.attrs.get('seed')}"]
    facts += [
        f"{k.removesuffix('_version')} {v}"
        for k, v in data.attrs.items()
        if k.endswith("_version") and k != "format_version"
    ]
    if missing := int((~has_result(data)).sum()):
        facts.append(
            f"unfinished: {missing} of {scores['fun'].size} trials in all have no result yet"
        )
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{markup(title)}</title><style>{_STYLE}</style></head>\n<body>"
        f"<h1>{markup(title)}</h1><p>{markup(data.attrs.get('description', ''))}</p>"
        f"{_note(' · '.join(facts))}<nav>{links}</nav>\n{bodies}\n</body></html>\n"
    )


def _summary(data: xr.Dataset) -> str:
    table, labels = summary(data), 2 + len(grid_names(data))
    rows = [
        [f"{v:.3g}" if isinstance(v, float) and i >= labels else str(v) for i, v in enumerate(row)]
        for row in table.itertuples(index=False)
    ]
    better = "Higher" if data.attrs.get("maximize") else "Lower"
    layout = Sheet(list(table.columns), rows, labels)
    judged = data.attrs.get("measure_note", f"{better} is better.")
    note = f"The final values' median and quartiles. {judged}"
    if any(ALL in row[2:labels] for row in rows):
        note += f' "{ALL}": the results are the same at every value in the grid.'
    return layout.html() + _note(note)


def _fronts(data: xr.Dataset) -> Iterator[str]:
    for name, figure in figures.front_figures(data).items():
        yield _image(figure, name)
        if data.sizes["trial"] > 1:
            yield _note(_SPREADS[name])


def _significance(data: xr.Dataset, baseline: str | None) -> Iterator[str]:
    varied = [name for name in ("strategy", *grid_names(data)) if data.sizes[name] > 1]
    if not varied or data.sizes["trial"] < 2:
        yield _note("A test needs two strategies or grid points, and two trials.")
        return
    along, tolerance = varied[0], float(data.attrs.get("tolerance", 0))
    against = baseline or data.attrs.get("baseline", data[along].values[0])
    yield compare(data, against, along=along, tolerance=tolerance)._html()
    if data.sizes["problem"] > 2:
        yield friedman(data, against, along=along, tolerance=tolerance)._html()


def _success(data: xr.Dataset, target: float | None, record: str | None) -> str:
    if has_fronts(data):
        if target is None:
            return _note("Success rates need a record and a target: pass both to the report.")
        return success(data, target, record or "best_so_far")._html()
    if target is None and "target" not in data.attrs:
        return _note("Success rates need a target: pass one to the report.")
    known = "true_value" in data and "generation" in data["true_value"].dims
    known = known and bool(
        (data["true_value"].isel(generation=0).notnull() | ~has_result(data)).all()
    )
    return success(data, target, "true_value" if known else "best_so_far")._html()


def _diagnostics(data: xr.Dataset, shown: str) -> Iterator[str]:
    if "step_sizes" in data and "step_size" not in data and "generation" in data["step_sizes"].dims:
        data = data.assign(step_size=data["step_sizes"].median(["survivor", "coordinate"]))
    for name in plots.curve_names(data):
        if name not in (*ALWAYS, shown):
            yield _image(figures.convergence_figure(data, name), name, titled=True)
    for name in "t2", *plots.PCA_RECORDS:
        if name in data:
            yield _image(figures.diagnostic_figure(data, name), name, titled=True)


def _image(figure: Figure, name: str, titled: bool = False) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    image = f'<img alt="{name}" width="{100 * figure.get_figwidth():.0f}" src="{source}">'
    return f"<h3>{name}</h3>{image}" if titled else image


def _note(text: str) -> str:
    return f'<p class="note">{markup(text)}</p>'
