"""A job, and the families that jobs form with their parents."""

import functools
import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mijax.engine.blueprint import Blueprint
from mijax.methods.recipe import Method, Problem, Size
from mijax.planning import costs
from mijax.planning.folds import Fold
from mijax.settings.cell import Cell
from mijax.settings.sweeps import Affects


@dataclass(frozen=True, eq=False)
class Job:
    """One model to train: a cell, a fold and a seed.

    Attributes:
        key: A digest of all that the result depends on. It names the job's checkpoint.
        per_group: The trials that a batch takes of each subject or, if batches are just shuffled, of all together.
        steps: The number of steps that it takes unless it stops early.
        parent: The job whose fitted model this one starts from. A job that has one is a child, and takes no lane.
        sessions: For a child, all trials of each test session in recorded order, scored or not.
    """

    key: str
    method: Method
    cell: Cell
    fold: Fold
    seed: int
    blueprint: Blueprint
    per_group: int
    steps: int
    size: Size
    problem: Problem
    parent: "Job | None" = None
    sessions: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def step_cost(self) -> float:
        return costs.step_seconds(self.blueprint, self.size)

    @functools.cached_property
    def worker_bytes(self) -> float:
        return costs.worker_bytes(self.blueprint, self.size)

    @functools.cached_property
    def cost(self) -> float:
        return self.steps * self.step_cost + costs.JOB_SECONDS + self.adapting_seconds

    @property
    def adapting_seconds(self) -> float:
        labelled = len(self.sessions) * self.cell.calibration if self.cell.adapt == "finetune" else 0
        return costs.adapting_seconds(self.blueprint, self.size, sum(map(len, self.sessions)), labelled)

    @property
    def features(self) -> str:
        """Equal for jobs that share their features."""
        return f"{self.cell.feature_function()} {self.cell.key(Affects.SIGNALS)}"

    @property
    def has_frozen_layers(self) -> bool:
        return self.size.frozen_multiplications > 0

    @property
    def access(self) -> str:
        """What the job uses of its test subjects."""
        if self.fold.within or self.cell.adapt == "finetune":
            return "labelled"
        return "unlabelled" if self.cell.align else "none"


def digest_of(identity: object) -> str:
    """A job's key, from all that its result depends on."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]


def with_parents(jobs: Iterable[Job]) -> list[Job]:
    """Each job once, and each parent before its first child."""
    return list(dict.fromkeys(member for job in jobs for member in (job.parent, job) if member))


def trained_for(jobs: Iterable[Job]) -> list[Job]:
    """The jobs that must go through lanes for these to be done."""
    return list(dict.fromkeys(job.parent or job for job in jobs))
