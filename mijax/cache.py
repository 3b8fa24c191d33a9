"""A folder, private to the user and limited in size, for what is compiled or measured once per machine."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs
from filelock import FileLock

from mijax.errors import InputError
from mijax.files import TEMPORARY_PREFIX, given_path
from mijax.locks import acquired

LIMIT_GB = 1.0
LOCK_SECONDS = 120.0  # whoever holds a lock longer may be suspended


def cache_root() -> Path:
    return given_path(os.environ.get("MIJAX_CACHE") or platformdirs.user_cache_dir("mijax"))


def cache_folder() -> Path | None:
    """None if there is no folder that only this user can write to: what is read from it gets executed."""
    folder = cache_root() / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if not hasattr(os, "getuid"):  # Windows has no such modes, and keeps a user's own folders private by itself.
        return folder
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


@contextlib.contextmanager
def entry(path: Path) -> Iterator[None]:
    """Holds an entry while it is read or made. Afterwards it is the newest, and a new one pushes out the oldest."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # without a lock, two processes just both make it
            stack.enter_context(acquired(FileLock(path.with_suffix(".lock")), LOCK_SECONDS))
        for leftover in path.parent.glob(f"{TEMPORARY_PREFIX}*"):
            with contextlib.suppress(OSError):  # A killed process left it, if it is this entry's or if it is old.
                if leftover.name.endswith(path.name) or time.time() - leftover.stat().st_mtime > LOCK_SECONDS:
                    leftover.unlink()
        known = path.exists()
        yield
        with contextlib.suppress(OSError):
            os.utime(path)
    if not known:
        prune(path.parent, keep=path)


def limit_bytes() -> float:
    stated = os.environ.get("MIJAX_CACHE_GB") or str(LIMIT_GB)
    with contextlib.suppress(ValueError):
        if 0 <= float(stated) < math.inf:
            return float(stated) * 1e9
    raise InputError(f"MIJAX_CACHE_GB={stated!r} is not a number of gigabytes.")


def prune(folder: Path, keep: Path) -> None:
    """Removes the entries that were used longest ago, until the rest fit the limit."""
    found = []
    for path in folder.rglob("*"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            if path.is_file() and path.suffix != ".lock":
                status = path.stat()
                found.append((status.st_mtime_ns, status.st_size, path))
    excess = sum(size for _, size, _ in found) - limit_bytes()
    for _, size, path in sorted(found):
        if excess > 0 and path != keep:
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)
                excess -= size
                path.with_suffix(".lock").unlink(missing_ok=True)
