"""A job trains a model. A scoring takes a job's model to other trials, or adapts it to a new person."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mijax.engine.blueprint import Blueprint
from mijax.keys import key_of
from mijax.methods.recipe import Method, Problem, Size
from mijax.planning import costs
from mijax.planning.folds import Fold, Split
from mijax.planning.starts import Start
from mijax.settings.cell import Cell
from mijax.settings.sweeps import Affects

INNER, PERMUTED = "inner-", "-permutation-"  # These are part of the keys of jobs that leave nothing but their scores.


def has_checkpoint(key: str) -> bool:
    return "-" not in key


@dataclass(frozen=True, eq=False)
class Entry:
    """Whatever ends in a score, and mostly in a checkpoint. Users see every entry counted as a job.

    Attributes:
        key: A digest of all that the result depends on. It names the checkpoint.
    """

    key: str
    cell: Cell
    fold: Fold
    seed: int

    @property
    def job(self) -> "Job":
        """The job that trains this entry's model."""
        raise NotImplementedError

    @property
    def cost(self) -> float:
        """The seconds that it is expected to take on one core."""
        raise NotImplementedError

    @property
    def keeps_checkpoint(self) -> bool:
        return has_checkpoint(self.key)

    @property
    def suits_a_core(self) -> bool:
        """Whether it is mostly work for the host, as a fit in closed form and the scoring of a small model are."""
        job = self.job
        if job.has_frozen_layers or job.blueprint.table.render:
            return False
        return job is not self or job.blueprint.architecture.solve is not None

    @property
    def access(self) -> str:
        """What it uses of its test subjects."""
        if self.fold.within or self.cell.adapt == "finetune":
            return "labelled"
        return "unlabelled" if self.cell.fits_sessions else "none"


@dataclass(frozen=True, eq=False)
class Job(Entry):
    """One model to train.

    Attributes:
        per_group: The trials that a batch takes of each subject or, if batches are just shuffled, of all together.
        steps: The number of steps that it takes unless it stops early.
        audit: Whether each epoch's test accuracy is recorded. It never selects anything.
        labels: Numbers each trial's class, if those are not the trials' own.
        sources: Digests of all that it reads beside its own channels.
        start: The trained model that it begins with.
    """

    method: Method
    problem: Problem
    split: Split
    blueprint: Blueprint
    size: Size
    per_group: int
    steps: int
    audit: bool = False
    labels: np.ndarray | None = None
    sources: Mapping[str, str] = field(default_factory=dict)
    start: Start | None = None

    @property
    def job(self) -> "Job":
        return self

    @functools.cached_property
    def step_cost(self) -> float:
        return costs.step_seconds(self.blueprint, self.size)

    @property
    def fixed_cost(self) -> float:
        return costs.JOB_SECONDS if self.keeps_checkpoint else costs.SCORED_JOB_SECONDS

    @property
    def cost(self) -> float:
        return self.steps * self.step_cost + self.fixed_cost

    @functools.cached_property
    def features(self) -> str:
        """Equal for the jobs of one study that share their features."""
        return key_of([self.cell.method, self.cell.deciding(Affects.SIGNALS | Affects.FEATURES)])

    @property
    def model_key(self) -> str:
        """Equal for jobs whose trained models differ only in their arrays, and so can share compiled programs."""
        return key_of([self.blueprint.architecture, self.features, self.cell.scaling, self.problem])

    @property
    def has_frozen_layers(self) -> bool:
        return self.size.frozen_multiplications > 0


@dataclass(frozen=True, eq=False)
class Scoring(Entry):
    """The `parent`'s model on the fold's test trials, adapted to each session as the cell says. It takes no lane.

    Attributes:
        sessions: All trials of each test session in recorded order, scored or not.
    """

    parent: Job
    sessions: tuple[np.ndarray, ...]

    @property
    def job(self) -> Job:
        return self.parent

    @functools.cached_property
    def cost(self) -> float:
        labelled = len(self.sessions) * (self.cell.calibration or 0) if self.cell.adapt == "finetune" else 0
        predicted = sum(map(len, self.sessions))
        return costs.JOB_SECONDS + costs.adapting_seconds(self.parent.blueprint, self.parent.size, predicted, labelled)


def with_parents(entries: Iterable[Entry]) -> list[Entry]:
    """Each entry once, and each parent before its first scoring."""
    return list(dict.fromkeys(member for entry in entries for member in (entry.job, entry)))


def trained_for(entries: Iterable[Entry]) -> list[Job]:
    """The jobs that must be trained for these entries to be done."""
    return list(dict.fromkeys(entry.job for entry in entries))


def jobs_among(entries: Iterable[Entry]) -> list[Job]:
    return [entry for entry in entries if isinstance(entry, Job)]
