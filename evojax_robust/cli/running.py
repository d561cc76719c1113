"""The command `run`."""

import contextlib
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import typer

from evojax_robust import analysis
from evojax_robust.analysis.fronts import scored
from evojax_robust.analysis.summary import summary
from evojax_robust.cli.output import explaining_memory, fail, plain_warnings, say, write_text
from evojax_robust.engine import errors
from evojax_robust.engine.device import records
from evojax_robust.engine.host.processes import rank_and_count
from evojax_robust.engine.spec import sizing
from evojax_robust.engine.storage import manifest
from evojax_robust.engine.storage.ownership import OtherResultsError
from evojax_robust.studies import reader

if TYPE_CHECKING:
    import xarray


@explaining_memory("Lower dim or the population, record less, or set batch_size.")
def run(
    study: Annotated[str, typer.Argument(help="A TOML file, or a name from `list`.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to.", show_default="results/STUDY")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the study, as in trials=10."),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="The CEC 2015 organisers' folder or zip.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run at the size in the study's table [full].")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the study and estimate its size; run nothing.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard what the folder holds, and start afresh.")
    ] = False,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the processes of a Slurm job or TPU pod.")
    ] = False,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Or join by hand, at process 0's address."),
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="How many join there.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, help="This one's number.")] = None,
) -> None:
    """Run a study, or what is left of it; print a summary; write the results and plots."""
    if not dry_run:
        _join(distributed, coordinator, processes, process_id)
    try:
        chosen = reader.read(study, data, full, changes or ())
    except reader.StudyError as error:
        fail(str(error))
    folder, is_first = out or Path("results") / chosen.name, rank_and_count()[0] == 0
    if is_first:
        _introduce(chosen)
    if dry_run:
        _estimate(chosen)
    try:
        sizing.require_room(chosen.sweep.groups, len(chosen.sweep.cells), folder)
    except ValueError as error:
        fail(str(error))
    if dry_run:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        fail(f"Cannot write to {folder} ({error.strerror}). Choose another --out.")
    results = _run(chosen, folder, overwrite)
    if is_first:
        _present(chosen, results, folder)


def _join(detect: bool, coordinator: str | None, processes: int | None, rank: int | None) -> None:
    by_hand = [value is not None for value in (coordinator, processes, rank)]
    if not detect and not any(by_hand):
        return
    if any(by_hand) and (detect or not all(by_hand)):
        fail("Pass either --distributed, or all of --coordinator, --processes and --process-id.")
    if processes is not None and rank is not None and rank >= processes:
        fail(f"--process-id counts from 0, so it must be below --processes ({processes}).")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        fail(f"--coordinator must be HOST:PORT, as in node1:7777; got {coordinator}.")
    # No array crosses between processes, so they need not listen for each other.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        if detect:
            jax.distributed.initialize()
        else:
            jax.distributed.initialize(
                coordinator,
                processes,
                rank,
                coordinator_bind_address=coordinator,
                cluster_detection_method="deactivate",
            )
        rank_and_count()
    except (ValueError, RuntimeError) as error:
        fail(f"Cannot join the other processes: {error}")


def _introduce(study: reader.Study) -> None:
    if study.description:
        say(f"{study.description.strip()}\n")
    if any(label.endswith(reader.GENERATED) for label in study.sweep.axes["problem"]):
        say("Generated instances: not comparable with published figures. See --data.\n")


def _estimate(study: reader.Study) -> None:
    sweep = study.sweep
    estimate = sizing.estimate(sweep.groups, len(sweep.cells))
    sizes = {name: len(values) for name, values in sweep.axes.items()} | {
        "trial": sweep.settings.trials
    }
    say(
        f"Size:         {' × '.join(f'{name} {size:,}' for name, size in sizes.items())}\n"
        f"Runs:         {estimate.runs:,}\n"
        f"Evaluations:  up to {estimate.evaluations:,.0f}\n"
        f"Records:      up to {sizing.size(estimate.records)} before packing, streamed to disk\n"
        f"Memory:       about {sizing.size(estimate.working)} for each trial in flight, and what "
        "its objective needs"
    )
    if count := max(len(problem._names) for problem in sweep.problems.values()):
        points = sweep.settings.front_size
        width = count + max(group.problem.space.layout.size for group in sweep.groups)
        total = sizing.size(8 * width * points * sweep.settings.lanes * len(sweep.cells))
        say(f"Fronts:       up to {points:,} points in each trial, and {total} in all")


def _run(study: reader.Study, folder: Path, overwrite: bool) -> "xarray.Dataset":
    attrs: dict[str, Any] = {
        "study": study.text,
        "description": study.description,
        "tolerance": study.tolerance,
    }
    attrs |= {} if study.baseline is None else {"baseline": study.baseline}
    saved = f"What was done is saved in {folder}; the same command goes on from there."
    if overwrite:
        saved = saved.replace("command", "command, without --overwrite,")
    try:
        with plain_warnings(), _workers(study):
            return study.sweep.run(folder=folder, overwrite=overwrite, **attrs)
    except (KeyboardInterrupt, SystemExit) as stop:
        say(f"Stopped. {saved}", err=True)
        raise typer.Exit(int(getattr(stop, "code", None) or 128 + signal.SIGINT)) from None
    except OtherResultsError as error:
        fail(f"{str(error).removesuffix('.')} with --out, or discard it with --overwrite.")
    except errors.StoreError as error:
        fail(str(error))
    except Exception:  # the memory has run out, or the user's own objective has failed
        say(saved, err=True)
        raise


@contextlib.contextmanager
def _workers(study: reader.Study) -> Iterator[None]:
    if study.workers == 1:
        yield
        return
    # Forking a process in which JAX has threads can deadlock. Ctrl-C is for the parent to handle.
    # On a GPU, each worker that touches JAX would otherwise claim three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(study.workers, context, signal.signal, ignore) as executor:
        study.sweep.evaluate_on(executor)
        yield


def _present(study: reader.Study, results: "xarray.Dataset", folder: Path) -> None:
    import pandas as pd

    scores = scored(results)
    with pd.option_context("display.unicode.east_asian_width", True):
        say(summary(scores).to_string(index=False, float_format="{:.3g}".format) + "\n")
    if "measure_note" in scores.attrs:
        say(f"{scores.attrs['measure_note']}\n")
    try:
        written = [folder / manifest.RESULTS, *_compare(study, scores, folder)]
        with plain_warnings():
            written += _plot(study, results, folder)
    except OSError as error:
        fail(f"Cannot write to {folder}: {error}")
    say("\n".join(f"Wrote {path}" for path in written))


def _compare(study: reader.Study, results: "xarray.Dataset", folder: Path) -> list[Path]:
    if study.baseline is None:
        return []
    table = analysis.compare(results, study.baseline, tolerance=study.tolerance)
    say(f"{table}\n")
    texts = {"md": table.to_markdown(), "tex": table.to_latex(), "csv": table.to_csv()}
    return [write_text(folder / f"comparison.{suffix}", text) for suffix, text in texts.items()]


def _plot(study: reader.Study, results: "xarray.Dataset", folder: Path) -> list[Path]:
    """Plot the progress, every other record with one number per generation, and what was found."""
    from evojax_robust.analysis import figures as drawn
    from evojax_robust.analysis.plots import curve_names

    names = {"convergence": drawn.progress_record(results)} | {
        n: n for n in curve_names(results) if n not in records.ALWAYS
    }
    figures = {name: drawn.convergence_figure(results, y) for name, y in names.items()}
    figures |= drawn.front_figures(results)
    if solutions := drawn.solutions_figure(results, study.sweep.problems):
        figures["solutions"] = solutions
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=130)
    return [folder / f"{name}.png" for name in figures]
