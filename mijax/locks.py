"""File locks that spare work where they function.

Clusters' file systems often have none, so no result rests on them.
"""

import contextlib
import random
import tempfile
import time
from pathlib import Path

from filelock import FileLock, lock_descriptor

from mijax.files import TEMPORARY_PREFIX

ASKINGS, ASKING_SECONDS = 4, 0.01


def locks_exist(folder: Path) -> bool:
    """Lustre, for one, may refuse every lock. filelock would then leave lock files that outlive a killed process."""
    with tempfile.TemporaryFile(dir=folder, prefix=TEMPORARY_PREFIX) as file:
        try:
            lock_descriptor(file.fileno(), blocking=False)
        except OSError:
            return False
    return True


def acquired(lock: FileLock, seconds: float) -> contextlib.AbstractContextManager:
    """Holds the lock, or nothing on a file system without locks. It raises filelock's `Timeout`."""
    return lock.acquire(seconds) if locks_exist(Path(lock.lock_file).parent) else contextlib.nullcontext()


def is_held(path: Path) -> bool:
    """It needs no right to write. It asks several times, since another asker holds the lock for a moment too."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        for _ in range(ASKINGS):
            if lock_descriptor(file.fileno(), blocking=False):
                return False
            time.sleep(random.uniform(0, ASKING_SECONDS))
        return True
    return False
