"""The `evojax-robust` command."""

import tempfile
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from evojax_robust.analysis.plots import convergence_figure
from evojax_robust.analysis.summary import summary
from evojax_robust.engine import store
from evojax_robust.studies import reader

PLOT_FILE = "convergence.png"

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
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the results of a different study.")
    ] = False,
) -> None:
    """Run a study, print a summary, and write its results and convergence plots."""
    try:
        chosen = reader.read(study)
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
    data = chosen.sweep.run(None, None).assign_attrs(study=chosen.text)
    by_evaluations = chosen.sweep.settings.budget.generations is None
    typer.echo(summary(data).to_string(index=False, float_format="{:.3g}".format))
    try:
        results = store.save(data, folder)
        figure = convergence_figure(data, "evaluations" if by_evaluations else "generation")
        figure.savefig(folder / PLOT_FILE, dpi=130)
    except OSError as error:
        _fail(f"Cannot write to {folder}: {error}")
    typer.echo(f"\nResults: {results}\nPlots:   {folder / PLOT_FILE}")


def _holds_other_results(folder: Path, study: reader.Study) -> bool:
    try:
        return store.load(folder / store.RESULTS_FILE).attrs.get("study") != study.text
    except FileNotFoundError:
        return False
    except (OSError, ValueError):
        return True


def _fail(message: str) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(2)
