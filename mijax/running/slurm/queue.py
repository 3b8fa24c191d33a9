"""A run directory's job array, and what SLURM's queue says of it. `sacct` is not used: many clusters lack it."""

import dataclasses
import json
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from mijax.errors import InputError
from mijax.files import write_json

FORMAT = 1
FOLDER, SUBMISSION = "slurm", "submission.json"
SQUEUE_SECONDS = 120


@dataclass(frozen=True)
class Submission:
    job: str
    name: str  # SLURM reuses numbers, so it takes the name too to identify the array.
    tasks: int
    cluster: str | None = None

    def save(self, out: Path) -> None:
        write_json(out / FOLDER / SUBMISSION, {"format": FORMAT, **dataclasses.asdict(self)})

    def log(self, out: Path, task: int) -> Path:
        return out / FOLDER / (f"{self.job}_{task}.log" if self.tasks > 1 else f"{self.job}.log")

    def states(self) -> list[str] | None:
        """Of the tasks that have not ended, such as PENDING. None if SLURM cannot be asked just now."""
        command = ["squeue", "--noheader", "--array", f"--jobs={self.job}", "--format=%T|%j"]
        command += [f"--clusters={self.cluster}"] if self.cluster else []
        try:
            answer = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=SQUEUE_SECONDS)
        except (OSError, subprocess.TimeoutExpired):
            return None
        if answer.returncode:
            return [] if "Invalid job id" in answer.stderr else None
        rows = (line.partition("|") for line in answer.stdout.splitlines())
        return [state for state, _, name in rows if name == self.name and state not in ENDED]


# With --jobs, squeue may list a task for some minutes after its end.
ENDED = {"COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "PREEMPTED", "BOOT_FAIL", "DEADLINE"}
ENDED |= {"OUT_OF_MEMORY"}


def last_submission(out: Path) -> Submission | None:
    try:
        stored = json.loads((out / FOLDER / SUBMISSION).read_bytes())
        return Submission(*(stored[field.name] for field in dataclasses.fields(Submission)))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def require_slurm() -> None:
    for program in ("sbatch", "srun", "squeue"):
        if not shutil.which(program):
            raise InputError(
                f"--slurm: SLURM's {program} is not on this machine's PATH. Run the command on a cluster's login node, "
                "or leave out --slurm to train here. --dry-run works anywhere."
            )


def require_no_array(out: Path) -> None:
    """Tasks that still wait hold no lock, and would fail on one when they start."""
    if (submission := last_submission(out)) and submission.states():
        raise InputError(
            f"The SLURM job {submission.job} is working in {out}. Wait for it (`mijax status` shows how far it is), "
            f"stop it with `scancel {submission.job}`, or choose another --out."
        )
