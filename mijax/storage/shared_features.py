"""Features that are dear to compute, shared through the run directory by all workers, tasks and later commands."""

import contextlib
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from mijax.files import atomic_open
from mijax.locks import acquired

FORMAT = 1
PATIENCE_SECONDS = 300.0  # whoever holds a part longer may be suspended


def _read(path: Path) -> np.ndarray | None:
    with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return stored["features"] if stored["format"] == FORMAT else None
    return None


def shared_part(path: Path, compute: Callable[[], np.ndarray], wait: bool) -> np.ndarray | None:
    """Read from `path`, or else computed and stored there. None if another process is at it and `wait` is off."""
    if (features := _read(path)) is not None:
        return features
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(acquired(FileLock(path.with_suffix(".lock")), PATIENCE_SECONDS if wait else 0))
        except Timeout:
            if not wait:
                return None
        if (features := _read(path)) is None:
            features = compute()
            with atomic_open(path) as file:
                np.savez(file, format=FORMAT, features=features)
        return features
