"""What the commands say, and the files that they write."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import typer

from evojax_robust.analysis.escaping import plain
from evojax_robust.core.basics import memory
from evojax_robust.engine.storage import files


def say(text: str, err: bool = False) -> None:
    """Print `text` without control characters, which a label may contain."""
    text = "\n".join(map(plain, text.split("\n")))
    try:
        typer.echo(text, err=err)
    except UnicodeEncodeError:  # a legacy code page, as Windows gives to a pipe
        encoding = (sys.stderr if err else sys.stdout).encoding
        typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def fail(message: str) -> NoReturn:
    """End the command with an error."""
    say(f"Error: {message}", err=True)
    raise typer.Exit(2)


@contextlib.contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """End with a message, and no traceback, if the memory runs out."""
    try:
        yield
    except memory.TooLargeError as error:
        fail(str(error))
    except Exception as error:
        if not memory.ran_out(error):
            raise
        said = str(error).partition("\n")[0].rstrip(".") or "an allocation failed"
        fail(f"The memory ran out ({said}); there are {memory.on_device()}. {remedy}")


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show the package's warnings as one line each, and none twice."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = show
        yield


def write_text(path: Path, text: str) -> Path:
    """Write a file atomically."""
    with files.replacing(path) as file:
        file.write(text.encode())
    return path
