"""Shows that a process is at work in a folder, also to machines that cannot see its locks."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from mijax.files import write_json

TOUCH_SECONDS, STALE_SECONDS = 5.0, 30.0


def _identity(process: psutil.Process) -> dict[str, object]:
    """A machine reuses its processes' numbers, so the time from its boot to the process's start is part of this."""
    return {
        "host": socket.gethostname(),
        "pid": process.pid,
        "start": round(process.create_time() - psutil.boot_time()),
    }


@contextlib.contextmanager
def present(note: Path) -> Iterator[None]:
    """Keeps a note that names this process, and renews the note's time for as long as the block lasts."""
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(TOUCH_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(note)

    write_json(note, _identity(psutil.Process()))
    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with contextlib.suppress(OSError):
            note.unlink()


def is_present(note: Path) -> bool:
    """A process of this machine is looked up. One of another counts as gone once its note is stale."""
    try:
        with note.open("rb") as file:  # NFS refreshes a file's time only when the file is opened.
            stored, age = json.load(file), time.time() - os.fstat(file.fileno()).st_mtime
        if stored["host"] != socket.gethostname():
            return age < STALE_SECONDS
        process = psutil.Process(stored["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and _identity(process) == stored
    except (OSError, ValueError, KeyError, TypeError, psutil.Error):
        return False
