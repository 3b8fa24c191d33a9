"""One job as the engine sees it, and what the engine needs from whoever hands out jobs."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mijax.engine.batches import Batches

State = dict[str, Any]


@dataclass
class Progress:
    """The host side of a job's state. With the lane's arrays it is all that resuming needs."""

    history: list[dict[str, float]] = field(default_factory=list)  # a row per finished epoch
    position: int = 0  # steps done in the current epoch
    loss_sum: float = 0.0
    accuracy_sum: float = 0.0
    best_epoch: int = 0  # counted from 1
    seconds: float = 0.0

    def close_epoch(self, scores: dict[str, float]) -> bool:
        """Records an epoch. True if it is the best yet by validation accuracy, with ties going to the lower loss."""
        row = {"epoch": len(self.history) + 1, **scores}
        if self.position:
            row |= {"loss": self.loss_sum / self.position, "accuracy": self.accuracy_sum / self.position}
        self.history.append(row)
        self.position, self.loss_sum, self.accuracy_sum = 0, 0.0, 0.0
        if self.best_epoch and _merit(row) <= _merit(self.history[self.best_epoch - 1]):
            return False
        self.best_epoch = len(self.history)
        return True


def _merit(row: dict[str, float]) -> tuple[float, float]:
    return row["val_accuracy"], -row["val_loss"]


@dataclass
class Task:
    name: str
    features: str  # tasks with the same value share their features
    batches: Batches
    labels: np.ndarray  # of every trial; those of test trials are read only when `audit` is set
    validation: np.ndarray
    test: np.ndarray
    rate: float = 0.0
    epochs: int = 1
    patience: int = 1
    audit: bool = False
    progress: Progress = field(default_factory=Progress)
    state: State | None = None  # to resume from

    @property
    def key(self) -> np.ndarray:
        return np.array(divmod(self.batches.entropy, 2**32), np.uint32)

    @property
    def training(self) -> np.ndarray:
        return np.concatenate(self.batches.groups)

    @property
    def step(self) -> int:
        return len(self.progress.history) * self.batches.steps + self.progress.position

    @property
    def complete(self) -> bool:
        done = len(self.progress.history)
        return done >= self.epochs or done - self.progress.best_epoch >= self.patience

    @property
    def diverged(self) -> bool:
        latest = self.progress.history[-1]["val_loss"] if self.progress.history else 0.0
        return not math.isfinite(self.progress.loss_sum + latest)


class Supply(Protocol):
    def take(self) -> Task | None:
        """Another task of the same blueprint, if one waits."""

    def features(self, task: Task) -> np.ndarray:
        """(trial, *feature) for all trials."""

    def advanced(self, task: Task) -> bool:
        """Reports progress. False asks the engine to save the task and hand it back."""

    def save(self, task: Task, state: State) -> None:
        """Stores what resuming needs."""

    def hand_back(self, task: Task) -> None:
        """The saved task has left its lane."""

    def finish(self, task: Task, state: State, probabilities: np.ndarray | None) -> None:
        """The task is over. `probabilities` (test trial, class) is None if it diverged."""
