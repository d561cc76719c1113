"""What the commands say, and the files that they write."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import typer

from evojax_robust.analysis.escaping import plain
from evojax_robust.engine.storage import files


def say(text: str, err: bool = False) -> None:
    """Print `text`, less any control characters that a label has brought into it."""
    typer.echo("\n".join(map(plain, text.split("\n"))), err=err)


def fail(message: str) -> NoReturn:
    """End the command with an error."""
    say(f"Error: {message}", err=True)
    raise typer.Exit(2)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show the package's warnings as one line each."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
        yield


def write_text(path: Path, text: str) -> Path:
    """Write a file, whole or not at all."""
    with files.replacing(path) as file:
        file.write(text.encode())
    return path
