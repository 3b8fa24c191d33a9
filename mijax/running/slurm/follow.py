"""Follows a job array through the run directory and the queue, until its last task has ended."""

import contextlib
import time
from collections import Counter
from pathlib import Path

from mijax.errors import RunError
from mijax.planning.choosing.rounds import Round, next_round
from mijax.planning.jobs import has_checkpoint
from mijax.planning.plan import Plan
from mijax.running.slurm.queue import Submission
from mijax.running.slurm.task import ERROR_MARK
from mijax.running.status import Status, Watcher
from mijax.storage.directory import RunDirectory
from mijax.text import counted

LOOK_SECONDS = 1.0
# SLURM's controller serves everyone, so it is asked ever more seldom.
QUEUE_SHARE, QUEUE_SECONDS = 0.05, (2.0, 30.0)


def follow(submission: Submission, plan: Plan, out: Path, watch: Watcher) -> None:
    """Returns once every job has ended. If the tasks end first, it says what is left."""
    directory, started, next_ask, ended = RunDirectory(out), time.monotonic(), 0.0, False

    def of_next_round() -> tuple[Round, Status, set[str]]:
        present = next_round(plan, directory.record)
        status = Status(present.entries, directory, counted(submission.tasks, "task"), present.title)
        return present, status, set(status.missing)

    present, status, unfinished = of_next_round()
    while not ended:
        if (now := time.monotonic()) >= next_ask:
            states = submission.states()
            ended = states == []
            pause = min(max(QUEUE_SHARE * (now - started), QUEUE_SECONDS[0]), QUEUE_SECONDS[1])
            next_ask, status.waiting_for = now + pause, describe(states)
        directory.scores.refresh()
        folders = {path.name for path in (out / "checkpoints").iterdir()}
        for key in [key for key in unfinished if (key in folders or not has_checkpoint(key)) and directory.record(key)]:
            unfinished.remove(key)
            status.finish(key)
        for key, step in directory.running().items():
            if key in unfinished:
                status.advance(key, step)
        watch(status)
        if not unfinished and not present.is_last:
            present, status, unfinished = of_next_round()
        time.sleep(0 if ended else LOOK_SECONDS)
    if unfinished:
        raise RunError(
            f"The SLURM job {submission.job} has ended, with {len(unfinished):,} of {counted(status.jobs, 'job')} "
            f"left. Run the same command again to finish; what was trained is kept.{_causes(submission, out)}"
        )


def describe(states: list[str] | None) -> str:
    if states is None:
        return "squeue does not answer"
    return ", ".join(f"{counted(count, 'task')} {state.lower()}" for state, count in Counter(states).items()) or "ended"


def _causes(submission: Submission, out: Path) -> str:
    """Each different reason in the tasks' logs, with the first log that gives it."""
    causes: dict[str, Path] = {}
    for log in (submission.log(out, task) for task in range(submission.tasks)):
        with contextlib.suppress(OSError):
            lines = log.read_text(errors="replace").splitlines()
            ours = [line.removeprefix(ERROR_MARK) for line in lines if line.startswith(ERROR_MARK)]
            others = [line for line in lines if "error" in line.lower() or "No module named" in line]
            if ours or others:
                causes.setdefault((ours[-1] if ours else others[0])[:500], log)
    if not any(submission.log(out, task).exists() for task in range(submission.tasks)):
        return " No task wrote a log. Unless they were cancelled, check that the nodes can write to --out."
    return "".join(f"\n  {log}: {cause}" for cause, log in list(causes.items())[:3])
