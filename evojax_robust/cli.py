"""The `evojax-robust` command."""

import tempfile
from pathlib import Path
from typing import Annotated, NoReturn

import typer
import xarray

from evojax_robust import analysis
from evojax_robust.analysis.plots import convergence_figure, solutions_figure
from evojax_robust.analysis.summary import summary
from evojax_robust.engine import records, store
from evojax_robust.studies import reader

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def main() -> None:
    """Black-box optimisation by evolution."""


@app.command()
def run(
    study: Annotated[
        str, typer.Argument(help=f"A TOML file, or one of: {', '.join(reader.shipped())}.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to.", show_default="results/STUDY")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="The CEC 2015 organisers' folder or zip.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run at the size in the study's table [full].")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the results of a different study.")
    ] = False,
) -> None:
    """Run a study, print a summary, and write its results and convergence plots."""
    try:
        chosen = reader.read(study, data, full)
    except reader.StudyError as error:
        _fail(str(error))
    folder = out or Path("results") / chosen.name
    if not overwrite and _holds_other_results(folder, chosen):
        _fail(f"{folder} holds other results. Choose another --out, or pass --overwrite.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        _fail(f"Cannot write to {folder} ({error.strerror}). Choose another --out.")

    if chosen.description:
        typer.echo(f"{chosen.description.strip()}\n")
    if any(label.endswith(reader.GENERATED) for label in chosen.sweep.axes["problem"]):
        typer.echo("Generated instances: not comparable with published figures. See --data.\n")
    results = chosen.sweep.run(None, None).assign_attrs(study=chosen.text)
    typer.echo(summary(results).to_string(index=False, float_format="{:.3g}".format) + "\n")
    try:
        written = [store.save(results, folder), *_compare(chosen, results, folder)]
        written += _plot(chosen, results, folder)
    except OSError as error:
        _fail(f"Cannot write to {folder}: {error}")
    typer.echo("\n".join(f"Wrote {path}" for path in written))


def _compare(study: reader.Study, results: xarray.Dataset, folder: Path) -> list[Path]:
    if study.baseline is None:
        return []
    table = analysis.compare(results, study.baseline, tolerance=study.tolerance)
    typer.echo(f"{table}\n")
    texts = {"md": table.to_markdown(), "tex": table.to_latex(), "csv": table.to_csv()}
    paths = [folder / f"comparison.{suffix}" for suffix in texts]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text, encoding="utf-8", newline="")
    return paths


def _plot(study: reader.Study, results: xarray.Dataset, folder: Path) -> list[Path]:
    """Plot the best value, and each other record that is one number a generation."""
    x = "evaluations" if study.sweep.settings.budget.generations is None else "generation"
    curves = [str(name) for name in results if results[name].dims == results["best"].dims]
    paths = {"best": folder / "convergence.png"}
    paths |= {name: folder / f"{name}.png" for name in curves if name not in records.ALWAYS}
    for y, path in paths.items():
        convergence_figure(results, x, y).savefig(path, dpi=130)
    if figure := solutions_figure(results, study.sweep.problems):
        paths["solutions"] = folder / "solutions.png"
        figure.savefig(paths["solutions"], dpi=130)
    return list(paths.values())


def _holds_other_results(folder: Path, study: reader.Study) -> bool:
    try:
        old = store.load(folder / store.RESULTS_FILE)
    except FileNotFoundError:
        return False
    except (OSError, ValueError):
        return True
    labels = study.sweep.axes["problem"].tolist()  # they differ with and without --data
    if old.sizes.get("trial") != study.sweep.settings.trials:  # with and without --full
        return True
    return old.attrs.get("study") != study.text or old["problem"].values.tolist() != labels


def _fail(message: str) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)
