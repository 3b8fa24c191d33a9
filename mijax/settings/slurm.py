"""What `--slurm KEY=VALUE …` asks for."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mijax.errors import InputError
from mijax.fields import at_least

EXAMPLE = "--slurm tasks=16 gpus=1 partition=gpu time=4:00:00"
ONE_PROCESS = "a task is one process on one node. Use tasks=N for more of them, and gpus=N for each one's GPUs"
RESERVED = {
    **dict.fromkeys(("array", "nodes", "ntasks", "ntasks-per-node", "ntasks-per-gpu"), ONE_PROCESS),
    **dict.fromkeys(("output", "error"), "the logs go to the run directory's slurm/"),
    **dict.fromkeys(("signal", "wrap", "wait", "parsable", "test-only", "quiet"), "mijax starts and follows the tasks"),
}


@dataclass(frozen=True)
class ArrayRequest:
    tasks: int
    gpus: int  # Each task gets so many.
    cpus: int
    seconds: int | None  # a task's time limit, if stated
    options: dict[str, str | bool]  # These go to sbatch. One that takes no value has True.


def slurm_pairs(value: Any) -> Any:
    """Python's ways to write the flag's values: a dict, or one string."""
    if isinstance(value, Mapping):
        return [f"{key}={x}" for key, x in value.items() if x is not None]
    try:
        return shlex.split(value) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"--slurm {value!r}: {error}.") from None


def parse_request(pairs: Sequence[str]) -> ArrayRequest:
    stated: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        key = key.lower().replace("_", "-")
        if not re.fullmatch("[a-z][a-z0-9-]+", key) or not value:
            raise InputError(f"--slurm {pair!r}: write KEY=VALUE, or KEY=true for a switch, as in {EXAMPLE}.")
        if not value.isprintable():
            raise InputError(f"--slurm {key}: its value holds a line break or another control character. Remove it.")
        if key in stated:
            raise InputError(f"--slurm: {key} is given twice. Keep one.")
        if key in RESERVED and (RESERVED[key], value) != (ONE_PROCESS, "1"):
            raise InputError(f"--slurm {key} cannot be set: {RESERVED[key]}.")
        stated[key] = value
    tasks = at_least(1, 100_000)(stated.pop("tasks", 1), "--slurm tasks")
    if (gpus_text := stated.pop("gpus", "0")) != "0":
        stated["gpus-per-node"] = gpus_text
    gpus = _gpu_count(stated)
    if "cpus-per-gpu" in stated:
        cpus = max(gpus, 1) * at_least(1)(stated["cpus-per-gpu"], "--slurm cpus-per-gpu")
    else:
        if gpus > 1:  # Each GPU's worker needs a core of its own.
            stated.setdefault("cpus-per-task", str(gpus))
        cpus = at_least(1)(stated.get("cpus-per-task", 1), "--slurm cpus-per-task")
    options: dict[str, str | bool] = {
        key: value.lower() == "true" or value
        for key, value in stated.items()
        if value.lower() != "false" and key not in RESERVED
    }
    return ArrayRequest(tasks, gpus, cpus, _seconds(stated.get("time", "unlimited")), options)


def _gpu_count(stated: dict[str, str]) -> int:
    if text := stated.get("gpus-per-node") or stated.get("gpus-per-task"):
        return at_least(0, 4096)(text.rpartition(":")[2], "--slurm gpus")  # a100:2 names a model
    counts = [entry.rpartition(":")[2] for entry in stated.get("gres", "").split(",") if entry.startswith("gpu")]
    return sum(int(count) if count.isdecimal() else 1 for count in counts)


def _seconds(text: str) -> int | None:
    if text.lower() in ("unlimited", "infinite"):
        return None
    match = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", text)
    if not match:
        raise InputError(f"--slurm time={text}: write minutes, HOURS:MM:SS or DAYS-HOURS, such as time=4:00:00.")
    fields = list(map(int, match[2].split(":")))
    units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(unit * field for unit, field in zip(units, fields, strict=False)) or None
