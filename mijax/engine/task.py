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

    def close_epoch(self, scores: dict[str, float], keep_last: bool = False) -> bool:
        """Records an epoch. True if it is to be kept: the best yet by validation accuracy, then by the lower loss."""
        row = {"epoch": len(self.history) + 1, **scores}
        if self.position:
            row |= {"loss": self.loss_sum / self.position, "accuracy": self.accuracy_sum / self.position}
        self.history.append(row)
        self.position, self.loss_sum, self.accuracy_sum = 0, 0.0, 0.0
        if self.best_epoch and not keep_last and _merit(row) <= _merit(self.history[self.best_epoch - 1]):
            return False
        self.best_epoch = len(self.history)
        return True


def _merit(row: dict[str, float]) -> tuple[float, float]:
    return row["val_accuracy"], -row["val_loss"]


@dataclass(frozen=True)
class Mirror:
    """The features hold every trial twice: as recorded and, `offset` rows on, mirrored."""

    offset: int
    classes: np.ndarray  # what each class becomes
    at_test: bool  # whether predictions average both views


@dataclass
class Task:
    name: str
    features: str  # tasks with the same value share their features
    batches: Batches
    labels: np.ndarray  # of every row of the features; those of test trials are read only when `audit` is set
    validation: np.ndarray
    test: np.ndarray
    rate: float = 0.0
    epochs: int = 1
    patience: int = 1
    audit: bool = False
    head_factor: float = 1.0
    mirror: Mirror | None = None
    progress: Progress = field(default_factory=Progress)
    state: State | None = None  # to resume from

    @property
    def key(self) -> np.ndarray:
        return np.array(divmod(self.batches.entropy, 2**32), np.uint32)

    @property
    def training(self) -> np.ndarray:
        return np.concatenate(self.batches.groups)

    @property
    def fitted_rows(self) -> np.ndarray:
        """Every view of the training trials."""
        return np.append(self.training, self.training + self.mirror.offset) if self.mirror else self.training

    def next_rows(self, steps: int) -> np.ndarray:
        """(step, batch), up to the end of the epoch. With a mirror, every other trial is mirrored."""
        rows = self.batches.epoch(len(self.progress.history))
        if self.mirror:
            rows = rows + self.mirror.offset * (np.indices(rows.shape).sum(0) % 2)
        return rows[self.progress.position :][:steps]

    def views(self, trials: np.ndarray) -> np.ndarray:
        """The rows to predict these trials from."""
        return np.append(trials, trials + self.mirror.offset) if self.mirror and self.mirror.at_test else trials

    def merged(self, probabilities: np.ndarray) -> np.ndarray:
        """Probabilities of `views` → those of the trials."""
        return (
            mean_of_views(probabilities, self.mirror.classes) if self.mirror and self.mirror.at_test else probabilities
        )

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


def mean_of_views(probabilities: Any, classes: np.ndarray) -> Any:
    """(trial, class) from the probabilities of the recorded trials, followed by those of their mirror images."""
    half = len(probabilities) // 2
    return (probabilities[:half] + probabilities[half:][:, classes]) / 2


class Supply(Protocol):
    def take(self) -> Task | None:
        """Another task of the same blueprint, if one waits."""

    def features(self, task: Task) -> np.ndarray:
        """(row, *feature) for all trials."""

    def pretrained(self, task: Task) -> dict[str, np.ndarray]:
        """Weights that replace fresh ones."""

    def advanced(self, task: Task) -> bool:
        """Reports progress. False asks the engine to save the task and hand it back."""

    def save(self, task: Task, state: State) -> None:
        """Stores what resuming needs."""

    def hand_back(self, task: Task) -> None:
        """The saved task has left its lane."""

    def finish(self, task: Task, state: State, probabilities: np.ndarray | None) -> None:
        """The task is over. `probabilities` (test trial, class) is None if it diverged."""
