"""The ways in which a store can fail."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class StoreError(Exception):
    """A store cannot be used as asked. The message says all; the command shows no traceback."""


class RefusedError(StoreError, ValueError):
    """A store is another run's, another writer's or another release's."""


class NoRoomError(StoreError, OSError):
    """The disk is full."""


class DamagedError(StoreError, ValueError):
    """A file is not as it was written."""


@contextlib.contextmanager
def needing_room(path: Path) -> Iterator[None]:
    """Explain a failure to write `path` for lack of room."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise NoRoomError(
            error.errno,
            f"There is no room to write {path} ({error.strerror}). What was saved before is "
            "intact: free some space and run again to go on",
        ) from error
