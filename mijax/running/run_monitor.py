"""The monitor of a study's worker."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from mijax.engine.lane_job import LaneJob, Progress, State
from mijax.engine.monitor import Monitor, Usage, Verdict
from mijax.planning.plan import Plan
from mijax.running import messages
from mijax.running.storing import Store
from mijax.storage.shared_features import shared_part
from mijax.storage.snapshot import read_snapshot


class RunMonitor(Monitor):
    """Keeps snapshots in the run directory, and lets the parent decide whether a job goes on."""

    def __init__(self, parent: messages.Parent, store: Store, plan: Plan, room: float) -> None:
        """It keeps features for later rounds in so many bytes."""
        self._parent, self._store, self._digest, self._room = parent, store, plan.digest, room
        self._tables: dict[str, np.ndarray] = {}

    def resume(self, job: LaneJob) -> tuple[Progress, State] | None:
        if job.step:  # The job was in a lane a moment ago, so its snapshot may still be on its way to the disk.
            self._store.writes.drain()
        return read_snapshot(self._store.directory.snapshot(job.name))

    def all_advanced(self, jobs: Sequence[LaneJob]) -> list[Verdict]:
        self._store.writes.check()
        answers = self._parent.advanced({job.name: job.step for job in jobs}) if jobs else []
        return [Verdict.GO_ON if goes_on else Verdict.PAUSE for goes_on in answers]

    def save(self, job: LaneJob, state: State) -> None:
        self._store.save(job, state)

    def paused(self, job: LaneJob) -> None:
        self._store.writes.drain()  # Whoever takes the job next reads its snapshot.
        self._parent.handed_back(job.name)

    def table(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if name in self._tables:
            return self._tables[name]
        if (table := compute()).nbytes <= self._room:
            self._tables[name] = table
            self._room -= table.nbytes
        return table

    def shared(self, name: str, compute: Callable[[], np.ndarray], wait: bool) -> np.ndarray | None:
        return shared_part(self._store.directory.path / "features" / self._digest / f"{name}.npz", compute, wait)

    def preparing(self, text: str) -> None:
        self._parent.preparing(text)

    def notice(self, text: str) -> None:
        self._parent.notice(text)

    def used(self, usage: Usage) -> None:
        self._parent.used(dataclasses.asdict(usage))
