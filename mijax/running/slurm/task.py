"""What one element of the job array does."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mijax.errors import InputError, RunError
from mijax.keys import key_of
from mijax.planning.choosing.rounds import next_round
from mijax.planning.plan import Plan
from mijax.running.hosts import Share
from mijax.running.messages import Extents, map_plan
from mijax.running.parent import execute
from mijax.running.pool import worker_pool
from mijax.running.status import Status, Watcher
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import versions
from mijax.storage.directory import RunDirectory

ERROR_MARK = "mijax: error: "


def installation() -> dict[str, str | None]:
    """Equal where a job would compute the same."""
    sources = sorted(path for path in Path(__file__).parents[2].rglob("*") if path.suffix in (".py", ".cc", ".h"))
    # A node without git cannot tell the commit, so the source stands for it.
    return versions() | {"commit": None, "mijax's source": key_of(b"".join(map(Path.read_bytes, sources)), 12)}


class _Stop(BaseException):
    """Holds the number of the signal."""


def _stop(number: int, frame: Any) -> None:
    for either in (signal.SIGTERM, signal.SIGUSR2):
        signal.signal(either, signal.SIG_IGN)
    raise _Stop(number)


@dataclass(frozen=True)
class Submitted:
    """What all tasks of an array are told. The plan's file holds the trials, so no node reads the recordings."""

    out: Path
    plan_file: Path
    extents: Extents
    tasks: int
    compute: Compute
    command: str
    installation: dict[str, str | None]
    import_path: list[str]  # A task finds the modules of a user's own model through it.
    watching: Callable[[], Any]  # It makes a context manager that gives a `Watcher`.
    conclude: Callable[[Path], None]  # The task that completes the study calls it to write the report.

    def plan(self) -> Plan:
        here = installation()
        if differing := [
            f"{name} {here.get(name)}, not {x}" for name, x in self.installation.items() if here[name] != x
        ]:
            raise RunError(
                f"This task finds another installation than the one that submitted it ({'; '.join(differing)}). "
                "Use one that all nodes see and that does not change meanwhile, then run the same command again."
            )
        sys.path += [entry for entry in self.import_path if entry not in sys.path]
        try:
            with self.plan_file.open("rb") as file:
                plan = map_plan(file.fileno(), self.extents)
            if plan.trials.digest() != plan.digest:
                raise ValueError("the trials have changed")
        except Exception as error:
            raise RunError(
                f"This task cannot use the study as it was submitted, in {self.plan_file} ({error!r}). "
                "--out must be on a file system that all nodes see. Run the same command again."
            ) from None
        return plan


def run_task(submitted: Submitted, part: int, keys: list[str]) -> None:
    """Trains these jobs. SIGUSR2 warns of the time limit or of preemption, and SIGTERM comes with either or scancel."""
    progressed = False

    def watch(status: Status) -> None:
        nonlocal progressed
        progressed = progressed or status.cost_done > 0 or not status.missing
        show(status)

    for number in (signal.SIGTERM, signal.SIGUSR2):
        signal.signal(number, _stop)
    try:
        with submitted.watching() as show:
            _train(submitted, part, keys, watch)
    except _Stop as stop:
        print("Stopped by SLURM. What was trained is saved.", file=sys.stderr)
        if stop.args[0] != signal.SIGUSR2:
            # Before 24.05, SLURM takes a preempted task that exits with 0 for complete, and does not requeue it.
            sys.exit(128 + signal.SIGTERM)
        _requeue(progressed)
    except (InputError, RunError) as error:
        sys.exit(f"{ERROR_MARK}{error}")


def _train(submitted: Submitted, part: int, keys: list[str], watch: Watcher) -> None:
    directory = RunDirectory(submitted.out)
    if not submitted.plan_file.exists() and all(map(directory.record, keys)):
        return  # This task was requeued, and meanwhile another has completed the study.
    with contextlib.ExitStack() as locks:
        with worker_pool(submitted.compute) as pool:
            plan = submitted.plan()
            jobs = {job.key: job for job in next_round(plan, directory.record).entries}
            share = Share([jobs[key] for key in keys], part, f"{submitted.tasks}-tasks", submitted.tasks)
            complete = execute(plan, submitted.out, pool, watch, submitted.command, share, locks)
        if complete:
            submitted.conclude(submitted.out)
            submitted.plan_file.unlink(missing_ok=True)


def _requeue(progressed: bool) -> None:
    """For as long as it makes progress, where submitit would give up after a fixed number of times."""
    if not progressed:
        sys.exit(f"{ERROR_MARK}The task had to stop before its first step. Give --slurm a longer time=.")
    # One task has the array's own number for its SLURM_JOB_ID, and requeueing that would restart all tasks.
    array, element = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    own = f"{array}_{element}" if array and element else os.environ["SLURM_JOB_ID"]
    answer = subprocess.run(["scontrol", "requeue", own], capture_output=True, text=True)
    if answer.returncode:
        sys.exit(f"{ERROR_MARK}SLURM would not requeue the task ({answer.stderr.strip()}).")
