"""Paths as users give them, and writes that leave either the old file or the whole new one."""

import contextlib
import errno
import itertools
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from mijax.errors import InputError, RunError

TEMPORARY_PREFIX = ".tmp-"
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def given_path(text: str | os.PathLike[str]) -> Path:
    """Every path from a user passes through here, so that ~ and .. mean the same wherever a path is taken."""
    path = Path(text if os.path.lexists(text) else os.path.expanduser(text))
    # A name before .. may be a link or may not exist, so the system is asked where that leads.
    return path.resolve() if ".." in itertools.dropwhile("..".__eq__, path.parts) else path


def absolute(path: Path) -> Path:
    """Unlike `Path.absolute`, it leaves no .. behind that could be taken for a folder's name."""
    return Path(os.path.abspath(path))


def out_of_space(error: BaseException) -> bool:
    """Libraries that write for us, as Orbax does, pass the system's words on in errors of other types."""
    worded = any(os.strerror(number) in str(error) for number in OUT_OF_SPACE)
    return worded or (isinstance(error, OSError) and error.errno in OUT_OF_SPACE)


def temporary_beside(path: Path) -> Path:
    return path.with_name(f"{TEMPORARY_PREFIX}{uuid.uuid4().hex[:12]}-{path.name}")


@contextlib.contextmanager
def atomic_open(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    temporary = temporary_beside(path)
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_open(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, allow_nan=False))


@contextlib.contextmanager
def writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in OUT_OF_SPACE:
            raise RunError(f"Cannot write: {error}. Free some disk space, then run the same command again.") from None
        raise InputError(f"Cannot write to {out}: {error}. Choose another place.") from None
