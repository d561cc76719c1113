"""The lock that keeps a second writer out of a store.

Only the operating system's lock is used, since it ends with its process. A lock that consists in
a file being there would outlive a kill, and refuse the very run that comes to resume.
"""

import errno
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from evojax_robust.engine import errors
from evojax_robust.engine.storage import manifest

if TYPE_CHECKING:
    from filelock import BaseFileLock

#: What `flock` answers on a file system that has no locks.
_UNSUPPORTED = errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP


def claim(folder: Path) -> "BaseFileLock | None":
    """Lock `folder` until the result is released; or warn, if its file system cannot."""
    try:
        lock = _acquired(folder / manifest.LOCK)
    except TimeoutError:
        raise errors.RefusedError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    if lock is None:
        warnings.warn(
            f"The file system of {folder} has no locks (flock), so a second run there would not "
            "be refused. Start only one at a time.",
            RuntimeWarning,
            stacklevel=1,
        )
    return lock


def _acquired(path: Path) -> "BaseFileLock | None":
    from filelock import FileLock

    lock = FileLock(path, timeout=0, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return None
    return lock
