"""The commands that run nothing: `list`, `report` and `export`."""

import inspect
import io
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evojax_robust import problems, strategies
from evojax_robust.cli.output import explaining_memory, fail, plain_warnings, say, write_text
from evojax_robust.engine.device.records import RECORDS
from evojax_robust.engine.storage import files, results
from evojax_robust.studies import parts, reader

if TYPE_CHECKING:
    import xarray

Results = Annotated[Path, typer.Argument(help="A store, a study's folder, or a results file.")]

_SMALLER = "Give it more, or open the results with evojax_robust.load and select a part."


def list_names() -> None:
    """List the shipped studies, and the strategies, problems and records that a study can name."""
    texts = {name: file.read_text(encoding="utf-8") for name, file in reader.shipped().items()}
    sections = {
        "Studies": {name: tomllib.loads(text)["description"] for name, text in texts.items()},
        "Strategies": {n: inspect.getdoc(getattr(strategies, n)) for n in strategies.__all__},
        "Problems": {name: inspect.getdoc(getattr(problems, name)) for name in parts.builders()},
    }
    for title, entries in sections.items():
        say(f"{title}:")
        for name, text in entries.items():
            first = " ".join(str(text).split("\n\n")[0].split()).split(". ")[0].rstrip(".")
            say(f"  {name:<19}{first if len(first) <= 100 else first[:97] + '...'}")
        say("")
    say("Records:\n  " + " ".join(RECORDS))


@explaining_memory(_SMALLER)
def report(
    path: Results,
    out: Annotated[
        Path | None, typer.Option(help="The page to write.", show_default="report.html there")
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(help="The strategy to test the others against.")
    ] = None,
    target: Annotated[float | None, typer.Option(help="The value that counts as success.")] = None,
    record: Annotated[
        str | None, typer.Option(help="Judge fronts by the recorded hypervolume or igd_plus.")
    ] = None,
) -> None:
    """Write one self-contained HTML page: convergence, significance, success and diagnostics."""
    from evojax_robust.analysis.page import page

    data, folder = _load(path), path if path.is_dir() else path.parent
    try:
        title = folder.resolve().name if path.is_dir() or path.stem == "results" else path.stem
        with plain_warnings():
            text = page(data, title, baseline, target, record)
        say(f"Wrote {write_text(_safe(out or folder / 'report.html'), text)}")
    except (OSError, ValueError) as error:
        fail(str(error))


@explaining_memory(_SMALLER)
def export(
    path: Results,
    out: Annotated[
        Path | None,
        typer.Option(help="The file to write; - for standard output.", show_default="beside them"),
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="A row for each generation, not for each trial.")
    ] = False,
) -> None:
    """Write the results as CSV."""
    from evojax_robust.analysis.export import write_csv

    data, folder = _load(path), path if path.is_dir() else path.parent
    if str(out) == "-":
        write_csv(data, sys.stdout, history)
        return
    out = _safe(out or folder / ("history.csv" if history else "results.csv"))
    try:
        with files.replacing(out) as file:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            write_csv(data, text, history)
            text.detach()
    except OSError as error:
        fail(f"Cannot write {out}: {error.strerror}.")
    say(f"Wrote {out}")


def _load(path: Path) -> "xarray.Dataset":
    try:
        with plain_warnings():
            data = results.load(path)
    except (OSError, ValueError) as error:
        fail(str(error))
    if not hasattr(data, "data_vars"):
        fail(f"{path} is a checkpoint of minimize: er.load gives its evaluations as a table.")
    return data


def _safe(out: Path) -> Path:
    if out.is_dir() or out.suffix in (".nc", ".npz", ".json", ".toml"):
        fail(f"--out must name the file to write, and not a folder, a study or results; got {out}.")
    if not out.parent.is_dir():
        fail(f"Cannot write {out}: there is no folder {out.parent}.")
    return out
