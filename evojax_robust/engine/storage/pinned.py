"""A file that is read bit by bit over a long time, during which its path may be used again."""

import io
import os
from pathlib import Path
from typing import Any, Self

from evojax_robust.engine.errors import RefusedError

#: Windows cannot replace or delete a file that is open, so there it is opened for each read.
_STAYS_OPEN = os.name != "nt"


class PinnedFile(io.RawIOBase):
    """Reads what was at `path` when it was made, or refuses: never a later file of that name."""

    def __init__(self, path: Path, version: tuple[int, int] | None = None) -> None:
        self._file: io.FileIO | None = None
        self._path, self._position = path.absolute(), 0
        file = io.FileIO(self._path)
        self._version = version or _version(file)
        if _STAYS_OPEN:
            self._file = file
        else:
            file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._version)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def close(self) -> None:
        """It stays open until it is dropped, since a closed dataset may be read again."""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._version[0]}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._file is not None:
            return self._read(self._file, buffer)
        with io.FileIO(self._path) as file:
            return self._read(file, buffer)

    def _read(self, file: io.FileIO, buffer: Any) -> int:
        if _version(file) != self._version:
            raise RefusedError(
                f"{self._path} has changed since this dataset was opened from it. Read it again "
                "with er.load. To keep a large dataset in memory, call its .load()."
            )
        if hasattr(os, "preadv"):  # a forked process shares the file's own position
            count = os.preadv(file.fileno(), [buffer], self._position)
        else:
            file.seek(self._position)
            count = file.readinto(buffer) or 0
        self._position += count
        return count


def _version(file: io.FileIO) -> tuple[int, int]:
    status = os.fstat(file.fileno())
    return status.st_size, status.st_mtime_ns
