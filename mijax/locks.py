"""File locks that spare work where they function.

Clusters' file systems often have none, so no result rests on them.
"""

import contextlib
import fcntl
import tempfile
from pathlib import Path

from filelock import FileLock

from mijax.files import TEMPORARY_PREFIX


def locks_exist(folder: Path) -> bool:
    """Lustre, for one, may refuse every lock. filelock would then leave lock files that outlive a killed process."""
    with tempfile.TemporaryFile(dir=folder, prefix=TEMPORARY_PREFIX) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def acquired(lock: FileLock, seconds: float) -> contextlib.AbstractContextManager:
    """Holds the lock, or nothing on a file system without locks. It raises filelock's `Timeout`."""
    return lock.acquire(seconds) if locks_exist(Path(lock.lock_file).parent) else contextlib.nullcontext()


def is_held(path: Path) -> bool:
    """Asks for a shared lock, which needs no right to write and which no other asker mistakes for a holder's."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
