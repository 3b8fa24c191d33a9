"""timing.json: where the time of the latest command went."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mijax.files import write_json
from mijax.storage.checkpoint import DamagedError, read_versioned
from mijax.storage.directory import WHOLE, RunDirectory, study_key
from mijax.text import counted, duration
from mijax.timekeeping import KINDS

FORMAT, TIMING = 1, "timing.json"
WORK = ("starting", *KINDS)  # A worker's start lasts while the data is read and the C++ is built.
Timing = dict[str, Any]


@dataclass(frozen=True)
class WorkerTime:
    """`part` names the process that the worker belonged to, and `seconds` has those of each kind of work."""

    part: str
    device: str
    programs: int
    seconds: dict[str, float]


def read_timing(directory: RunDirectory) -> Timing | None:
    """None unless the present study has left one."""
    with contextlib.suppress(DamagedError):
        timing = read_versioned(directory.path / TIMING, FORMAT, ("study", "started", "seconds", "workers"), "")
        return timing if timing["study"] == study_key(directory.manifest()) else None
    return None


def add_timing(directory: RunDirectory, part: str, started: float, times: Sequence[WorkerTime]) -> None:
    """The parts of a divided study count as one command, so each keeps what the others of its split have written."""
    workers: list[dict[str, Any]] = [
        vars(own) | {"seconds": {kind: round(own.seconds.get(kind, 0.0), 3) for kind in WORK}}
        for own in sorted(times, key=lambda own: (len(own.device), own.device))
    ]
    split = part.partition("-of-")[2]
    with directory.guard():
        if split not in WHOLE and (earlier := read_timing(directory)) and earlier.get("split") == split:
            workers = [worker for worker in earlier["workers"] if worker["part"] != part] + workers
            started = min(started, earlier["started"]) if part not in earlier["parts"] else started
            parts = sorted({*earlier["parts"], part})
        else:
            parts = [part]
        timing = {"format": FORMAT, "study": study_key(directory.manifest()), "split": split, "parts": parts}
        programs = sum(worker["programs"] for worker in workers)
        _write(directory, timing | {"started": started, "programs": programs, "workers": workers})


def end_timing(directory: RunDirectory) -> None:
    """Lets the command's seconds run until now."""
    with directory.guard():
        if timing := read_timing(directory):
            _write(directory, timing)


def _write(directory: RunDirectory, timing: Timing) -> None:
    write_json(directory.path / TIMING, timing | {"seconds": round(time.time() - timing["started"], 3)})


def where_time_went(timing: Timing) -> str:
    """One line, of a command in which some worker had something to do."""
    workers = timing["workers"]
    totals = {kind: sum(worker["seconds"][kind] for worker in workers) for kind in WORK}
    shares = sorted(((seconds / sum(totals.values()), kind) for kind, seconds in totals.items()), reverse=True)
    listed = ", ".join(f"{share:.0%} {kind}" for share, kind in shares if share >= 0.005)
    mean, programs = duration(sum(totals.values()) / len(workers)), counted(timing["programs"], "program")
    return f"Time of {counted(len(workers), 'worker')} over {mean}: {listed}. Compiled {programs}."
