"""A study's progress, whether its jobs train here or on a cluster."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from mijax.planning.jobs import Entry, Job, with_parents
from mijax.storage.directory import RunDirectory
from mijax.storage.snapshot import snapshot_step


def missing_jobs(jobs: Sequence[Entry], directory: RunDirectory) -> list[Entry]:
    """Those that are not finished, with the unfinished parents that they need."""
    needed = with_parents(job for job in jobs if directory.record(job.key) is None)
    return [job for job in needed if directory.record(job.key) is None]


class Status:
    """How far a share of a study has come. Costs are estimated seconds, as `planning.costs` gives them.

    Attributes:
        title: Names the round, in a study that has several.
        missing: The jobs that were not finished at the start, by key.
        steps: The step that each of them has reached.
        cost_skipped: The cost of the epochs that early stopping saved.
        cost_of_scorings: The cost of the scorings that are left, which no early stopping shortens.
        usage: The sum of the workers' `Usage`.
    """

    def __init__(self, jobs: Sequence[Entry], directory: RunDirectory, place: str, title: str = "") -> None:
        self.place, self.title, self._directory = place, title, directory
        self.missing = {job.key: job for job in missing_jobs(jobs, directory)}
        self.jobs = len(with_parents(jobs))
        self.reused = self.jobs - len(self.missing)
        self.finished = self.failed = self.trials = 0
        self.steps = {key: snapshot_step(directory.snapshot(key)) for key in directory.begun() if key in self.missing}
        self.cost, self.cost_done, self.cost_skipped = sum(map(self.remaining, self.missing.values())), 0.0, 0.0
        self.cost_of_scorings = sum(job.cost for job in self.missing.values() if not isinstance(job, Job))
        self.usage: Counter[str] = Counter()
        self.waiting_for = "compiling"  # This is what holds the study up before its first step.
        self.started = time.monotonic()
        self.notices: list[str] = []
        if self.steps:
            self.notices.append(f"Resuming {len(self.steps)} unfinished, {sum(self.steps.values()):,} steps in.")

    def remaining(self, entry: Entry) -> float:
        return entry.cost - self.steps.get(entry.key, 0) * entry.job.step_cost

    def advance(self, key: str, step: int) -> None:
        job, new = self.missing[key].job, step - self.steps.get(key, 0)
        if job.steps and new > 0:  # A job that went back to its snapshot counts no step twice.
            self.steps[key] = step
            self.trials += new * job.blueprint.batch
            self.cost_done += new * job.step_cost

    def finish(self, key: str) -> None:
        entry, record = self.missing[key], self._directory.record(key)
        if isinstance(entry, Job):
            epochs = record.get("epochs_run", len(record.get("history", ()))) if record else 0
            self.advance(key, entry.steps * epochs // entry.cell.course.epochs)
            self.cost_done += entry.fixed_cost
            self.cost_skipped += self.remaining(entry) - entry.fixed_cost
        else:
            self.cost_done += entry.cost
            self.cost_of_scorings -= entry.cost
        self.finished += 1
        if record and record["state"] == "failed":
            self.failed += 1
            if entry.keeps_checkpoint:
                self.notices.append(f"Failed, with a loss that is not finite: {self._directory.checkpoint(key)}")


Watcher = Callable[[Status], None]
