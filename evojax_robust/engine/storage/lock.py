"""The lock that keeps a second writer out of a store.

Only the operating system's lock is used, since it ends with its process. A lock that is only a
file's existence would survive a kill, and then block the run that tries to resume.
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


def claim(folder: Path, patience: float = 0) -> "BaseFileLock | None":
    """Lock `folder` until the result is released; or warn, if its file system cannot.

    It waits so many seconds of `patience` for another writer.
    """
    from filelock import FileLock

    lock = FileLock(folder / manifest.LOCK, patience, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except TimeoutError:
        raise errors.RefusedError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        warnings.warn(
            f"The file system of {folder} has no locks (flock), so a second run there would not "
            "be refused. Start only one at a time.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    return lock
