"""An unfinished job on disk. Plain .npz, since it is rewritten often and must be quick."""

import dataclasses
import json
import zipfile
from pathlib import Path

import numpy as np

from mijax.engine.lane_job import Progress, State
from mijax.files import atomic_open

FORMAT = 1
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


def write_snapshot(path: Path, step: int, progress: Progress, state: State) -> None:
    header = json.dumps({"format": FORMAT, "step": step, "progress": dataclasses.asdict(progress)})
    arrays = {f"{group}:{name}": x for group, values in state.items() for name, x in values.items()}
    with atomic_open(path) as file:
        np.savez(file, header=header, **arrays)


def read_snapshot(path: Path) -> tuple[Progress, State] | None:
    """None if there is no usable one: the job then starts over, and ends the same."""
    try:
        with np.load(path) as stored:
            header = json.loads(stored["header"].item())
            state: State = {}
            for group, _, name in (key.partition(":") for key in stored if key != "header"):
                state.setdefault(group, {})[name] = stored[f"{group}:{name}"]
        return (Progress(**header["progress"]), state) if header["format"] == FORMAT else None
    except _UNREADABLE:
        return None


def snapshot_step(path: Path) -> int:
    try:
        with np.load(path) as stored:
            return int(json.loads(stored["header"].item())["step"])
    except _UNREADABLE:
        return 0
