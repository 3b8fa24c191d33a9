"""Paths as users give them, and writes that leave either the old file or the whole new one."""

import contextlib
import errno
import itertools
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from mijax.errors import InputError, RunError

TEMPORARY_PREFIX = ".tmp-"
RENAMING_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)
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


def put_in_place(temporary: Path, path: Path) -> None:
    """Windows refuses to rename while anyone has either open, which a reader or a virus scanner has only briefly."""
    for seconds in RENAMING_PAUSES:
        with contextlib.suppress(PermissionError):
            os.replace(temporary, path)
            return
        time.sleep(seconds)
    os.replace(temporary, path)


def link_or_copy(source: str | Path, target: str | Path) -> None:
    """A hard link takes no space, needs no privilege, and is still whole if it is moved or copied alone."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        shutil.copyfile(source, target)


@contextlib.contextmanager
def atomic_open(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    temporary = temporary_beside(path)
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        put_in_place(temporary, path)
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
        raise InputError(
            f"Cannot write to {out}: {error}. Choose another place, or close any program that has it open."
        ) from None
