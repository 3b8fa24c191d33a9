"""The records of jobs that keep no checkpoint: those of a nested choice and of permutations.

There may be a hundred thousand, so each process appends its own to one file, a line of JSON for each.
"""

import contextlib
import json
import math
import time
import uuid
from pathlib import Path
from typing import Any

from mijax.errors import InputError

FORMAT, FOLDER = 1, "scores"
LOOK_SECONDS = 0.5


class Scores:
    """A line that is cut short or damaged is passed over, so its job is done again."""

    def __init__(self, run: Path) -> None:
        self._folder = run / FOLDER
        self._own = self._folder / f"{uuid.uuid4().hex[:12]}.jsonl"
        self._read: dict[Path, int] = {}
        self._records: dict[str, tuple[Path, dict[str, Any]]] = {}
        self._looked = -math.inf

    def get(self, key: str) -> dict[str, Any] | None:
        """What another process has added may show only a moment later."""
        if key not in self._records and time.monotonic() > self._looked + LOOK_SECONDS:
            self.refresh()
        return self._records[key][1] if key in self._records else None

    def add(self, record: dict[str, Any]) -> None:
        self._folder.mkdir(exist_ok=True)
        with self._own.open("ab") as file:
            file.write(json.dumps({"format": FORMAT} | record).encode() + b"\n")
            self._read[self._own] = file.tell()
        self._keep(self._own, record)

    def refresh(self) -> None:
        for path in self._folder.glob("*.jsonl"):
            with path.open("rb") as file:
                file.seek(self._read.get(path, 0))
                *lines, unfinished = file.read().split(b"\n")
                self._read[path] = file.tell() - len(unfinished)
            for line in lines:
                with contextlib.suppress(ValueError, KeyError, TypeError):
                    if (record := json.loads(line))["format"] > FORMAT:
                        raise InputError(
                            f"{path} has format {record['format']}, which this mijax cannot read. Upgrade it."
                        )
                    self._keep(path, record)
        self._looked = time.monotonic()

    def _keep(self, path: Path, record: dict[str, Any]) -> None:
        """Two processes may have done one job and rounded differently. All who read both then take the same."""
        if path <= self._records.get(record["key"], (path,))[0]:
            self._records[record["key"]] = path, record
