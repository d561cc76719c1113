"""Finding and reading tables of numbers in a folder or a zip archive, without extracting it."""

import codecs
import functools
import io
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NESTING = 3  # archives within archives
_UNREADABLE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error)


class File(NamedTuple):
    """A file on disk or in an archive. `path` leads through any archives, and is for messages."""

    path: Path
    read: Callable[[], bytes]

    def damaged(self, why: str) -> ValueError:
        return ValueError(f"{self.path} is damaged: {why}. Replace it with the organisers' file.")

    def table(self, rows: int, columns: int) -> np.ndarray:
        """The file's numbers, which must be finite and have this shape."""
        try:
            raw = self.read()
            wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            lines = raw.decode("utf-16" if wide else "utf-8-sig").splitlines()
            table = [[float(word) for word in line.split()] for line in lines if line.strip()]
        except _UNREADABLE as error:
            raise self.damaged(f"it cannot be read as numbers ({error!s:.100})") from error
        if rows == 1:  # a vector may be broken over lines
            table = [[number for row in table for number in row]]
        if [len(row) for row in table] != [columns] * rows:
            raise self.damaged(
                f"expected {rows} x {columns} numbers, found {sum(map(len, table))} "
                f"in {len(table)} row(s)"
            )
        if not np.isfinite(table).all():
            raise self.damaged("it holds NaN or infinity")
        return np.array(table)


def find(source: Path, names: list[str]) -> list[File]:
    """The files of these `names` from the shallowest folder of `source` that has them all."""
    if not source.exists():
        raise FileNotFoundError(f"data must be a folder or a zip, but {source} does not exist.")
    missing, unreadable = names, ""
    archives = [] if source.is_dir() else [File(source, source.read_bytes)]
    paths = (Path(parent, name) for parent, _, listed in os.walk(source) for name in listed)
    files = [File(path, path.read_bytes) for path in paths]
    for _ in range(_NESTING + 1):
        for archive in archives:
            try:
                files += _members(archive)
            except _UNREADABLE as error:
                if archive.path == source:
                    raise ValueError(
                        f"data must be a folder or a zip, but {source} cannot be read as "
                        f"either ({error})."
                    ) from error
                unreadable += f" {archive.path} cannot be read as a zip."
        folders: dict[Path, dict[str, File]] = {}
        for file in sorted(files, key=lambda file: (len(file.path.parts), file.path)):
            folders.setdefault(file.path.parent, {})[file.path.name] = file
        for folder in folders.values():
            missing = min(missing, [name for name in names if name not in folder], key=len)
            if not missing:
                return [folder[name] for name in names]
        archives, files = [file for file in files if file.path.suffix.lower() == ".zip"], []
    raise FileNotFoundError(
        f"{source} lacks {', '.join(missing)}.{unreadable} data must be the organisers' folder or "
        "zip, with the files of one function side by side."
    )


def _members(archive: File) -> list[File]:
    opened = zipfile.ZipFile(io.BytesIO(archive.read()))
    return [
        File(archive.path / name.replace("\\", "/"), functools.partial(opened.read, name))
        for name in opened.namelist()
        if not name.endswith("/")
    ]
