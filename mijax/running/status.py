"""A study's progress, whether its jobs train here or on a cluster."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from mijax.planning import costs
from mijax.planning.jobs import Job, with_parents
from mijax.storage.directory import RunDirectory
from mijax.storage.snapshot import snapshot_step


def missing_jobs(jobs: Sequence[Job], directory: RunDirectory) -> list[Job]:
    """Those that are not finished, with the unfinished parents that they need."""
    needed = with_parents(job for job in jobs if directory.record(job.key) is None)
    return [job for job in needed if directory.record(job.key) is None]


class Status:
    """How far a share of a study has come. Costs are estimated seconds, as `planning.costs` gives them.

    Attributes:
        missing: The jobs that were not finished at the start, by key.
        steps: The step that each of them has reached.
        cost_skipped: The cost of the epochs that early stopping saved.
        cost_of_children: The cost of the children that are left, which no early stopping shortens.
        usage: The sum of the workers' `Usage`.
    """

    def __init__(self, jobs: Sequence[Job], directory: RunDirectory, place: str) -> None:
        self.place, self._directory = place, directory
        self.missing = {job.key: job for job in missing_jobs(jobs, directory)}
        self.jobs = len(with_parents(jobs))
        self.reused = self.jobs - len(self.missing)
        self.finished = self.failed = self.trials = 0
        paths = {key: directory.snapshot(key) for key in self.missing}
        self.steps = {key: snapshot_step(path) for key, path in paths.items() if path.exists()}
        self.cost, self.cost_done, self.cost_skipped = sum(map(self.remaining, self.missing.values())), 0.0, 0.0
        self.cost_of_children = sum(job.cost for job in self.missing.values() if job.parent)
        self.usage: Counter[str] = Counter()
        self.waiting_for = "compiling"  # what holds the study up before its first step
        self.started = time.monotonic()
        self.notices: list[str] = []
        if self.steps:
            self.notices.append(f"Resuming {len(self.steps)} unfinished, {sum(self.steps.values()):,} steps in.")

    def remaining(self, job: Job) -> float:
        return job.cost - self.steps.get(job.key, 0) * job.step_cost

    def advance(self, key: str, step: int) -> None:
        job, new = self.missing[key], step - self.steps.get(key, 0)
        if job.steps and new > 0:  # a job that went back to its snapshot counts no step twice
            self.steps[key] = step
            self.trials += new * job.blueprint.batch
            self.cost_done += new * job.step_cost

    def finish(self, key: str) -> None:
        job, record = self.missing[key], self._directory.record(key)
        if record:
            self.advance(key, job.steps * len(record["history"]) // (job.cell.epochs or 1))
        self.cost_done += (beyond_steps := costs.JOB_SECONDS + job.adapting_seconds)
        self.cost_skipped += self.remaining(job) - beyond_steps
        self.cost_of_children -= job.cost if job.parent else 0
        self.finished += 1
        if record and record["state"] == "failed":
            self.failed += 1
            self.notices.append(f"Failed, with a loss that is not finite: {self._directory.checkpoint(key)}")


Watcher = Callable[[Status], None]
