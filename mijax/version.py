"""Which mijax this is."""

import functools
import subprocess
from pathlib import Path

__version__ = "0.2.0"
STAMP = Path(__file__).with_name("commit.txt")  # The build writes this file into a wheel.


@functools.cache
def commit() -> str | None:
    """The commit that this code is from, if that is known. It ends in -dirty if the code had been changed since."""
    if not (root := STAMP.parents[1]).joinpath(".git").exists() or STAMP.exists():
        return STAMP.read_text() if STAMP.exists() else None
    try:
        command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--exclude=*"]
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    except OSError:
        return None
