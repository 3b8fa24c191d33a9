"""How the caller of `fit` follows and steers the training."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mijax.engine.lane_job import LaneJob, Progress, State


class Verdict(enum.Enum):
    GO_ON = enum.auto()
    PAUSE = enum.auto()
    """The job is saved and leaves its lane without an outcome."""
    STOP = enum.auto()
    """The job ends with its present epoch, and keeps its best weights so far."""


@dataclass
class Usage:
    """How well the lanes were used. Compiling counts in neither time.

    Attributes:
        lane_steps: All steps that the devices computed, also in lanes without a job.
        job_steps: Those of them that trained a job.
        training_seconds: The part of `seconds` that was spent within steps.
    """

    lane_steps: int = 0
    job_steps: int = 0
    seconds: float = 0.0
    training_seconds: float = 0.0


class Monitor:
    """This one lets every job run from its start to its end, and keeps nothing."""

    def resume(self, job: LaneJob) -> tuple[Progress, State] | None:
        """What `save` was last given for the job. With None the job starts afresh."""
        return None

    def advanced(self, job: LaneJob) -> Verdict:
        """The job has taken more steps. The scores of its epochs are in `job.progress`."""
        return Verdict.GO_ON

    def all_advanced(self, jobs: Sequence[LaneJob]) -> list[Verdict]:
        """The jobs of one round. A monitor that must ask elsewhere can do so once for them all."""
        return list(map(self.advanced, jobs))

    def save(self, job: LaneJob, state: State) -> None:
        """Comes every so often, and before a pause. `job.progress` and `state` are all that resuming needs."""

    def paused(self, job: LaneJob) -> None:
        """The saved job has left its lane."""

    def table(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """A cell's features, which a monitor may keep for later calls of `fit`. Nobody changes the array."""
        return compute()

    def shared(self, name: str, compute: Callable[[], np.ndarray], wait: bool) -> np.ndarray | None:
        """Features that are dear to compute. It may give None while someone else is at them, unless it must `wait`."""
        return compute()

    def preparing(self, text: str) -> None:
        """Says what holds the first step up."""

    def notice(self, text: str) -> None:
        """Says something that the user should know."""

    def used(self, usage: Usage) -> None:
        """Comes when the jobs of one shape have ended."""
