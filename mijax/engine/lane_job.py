"""One job as the engine sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mijax.engine.batches import Batches

State = dict[str, Any]
# After so many epochs without a lower validation loss, the rate falls by this factor, but not below this share.
PLATEAU_EPOCHS, PLATEAU_FACTOR, PLATEAU_FLOOR = 20, 0.9, 0.1


@dataclass
class Progress:
    """The host side of a job's state. With the lane's arrays it is all that resuming needs.

    Attributes:
        history: A row of scores for each finished epoch.
        position: The number of steps taken in the current epoch, over which the two sums run.
        best_epoch: The epoch whose weights are kept, counted from 1.
    """

    history: list[dict[str, float]] = field(default_factory=list)
    position: int = 0
    loss_sum: float = 0.0
    accuracy_sum: float = 0.0
    best_epoch: int = 0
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
    """The table holds every trial twice: as it was recorded and, `offset` rows further on, mirrored.

    Attributes:
        classes: For each class, the class that its mirror image has.
        at_test: Whether a prediction averages both views of a trial.
    """

    offset: int
    classes: np.ndarray
    at_test: bool


@dataclass(frozen=True)
class Course:
    """How fast and how long a job trains. Lanes of one program may differ in all of it.

    Attributes:
        head_factor: The learning rate of the layer named `head`, as a multiple of `rate`.
        patience: Training stops after so many epochs without a better validation score.
        keeps_last_epoch: Whether the last epoch's weights are kept, where otherwise validation picks an epoch.
        slows_on_plateaus: Whether the rate falls whenever the validation loss stands still.
    """

    rate: float = 0.0
    weight_decay: float = 0.0
    head_factor: float = 1.0
    epochs: int = 1
    patience: int = 1
    keeps_last_epoch: bool = False
    slows_on_plateaus: bool = False


@dataclass
class LaneJob:
    """A job as the engine sees it: rows of a table of features, and how to train on them.

    Attributes:
        name: The job's key, by which a monitor knows it.
        features: Names the table. Jobs with the same name here share it.
        table: Computes the table, shaped (row, *feature). It is called only if no lane holds it yet.
        labels: The class of every row. Those of the test trials are read only if `audit` is set.
        audit: Whether each epoch's test accuracy is recorded. It never selects anything.
        given_weights: Gives the weights that the job starts from in place of fresh ones.
        stopped: Whether the job is to end with its present epoch.
    """

    name: str
    features: str
    table: Callable[[], np.ndarray]
    batches: Batches
    labels: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    course: Course = Course()
    audit: bool = False
    mirror: Mirror | None = None
    given_weights: Callable[[], dict[str, np.ndarray]] = dict
    progress: Progress = field(default_factory=Progress)
    stopped: bool = False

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

    def donors(self, classes: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that may be recombined, sorted by class, and the bounds between their classes."""
        rows = self.fitted_rows[np.argsort(self.labels[self.fitted_rows], kind="stable")]
        return rows, np.searchsorted(self.labels[rows], np.arange(classes + 1))

    def epoch_rows(self, step: int) -> np.ndarray:
        """The batches of that step's epoch, shaped (step, batch). With a mirror, every other trial is mirrored."""
        rows = self.batches.epoch(step // self.batches.steps)
        return rows + self.mirror.offset * (np.indices(rows.shape).sum(0) % 2) if self.mirror else rows

    def rows_from(self, step: int) -> np.ndarray:
        """The batches from that step to the end of its epoch."""
        return self.epoch_rows(step)[step % self.batches.steps :]

    def rate_at(self, step: int) -> float:
        """A plateau takes effect one epoch late, since a GPU begins an epoch before the last one has been scored."""
        if not self.course.slows_on_plateaus:
            return self.course.rate
        share, lowest, waited = 1.0, math.inf, 0
        for row in self.progress.history[: max(step // self.batches.steps - 1, 0)]:
            lowest, waited = (row["val_loss"], 0) if row["val_loss"] < lowest else (lowest, waited + 1)
            if waited == PLATEAU_EPOCHS:
                share, waited = max(share * PLATEAU_FACTOR, PLATEAU_FLOOR), 0
        return share * self.course.rate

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
        if self.stopped and done and not self.progress.position:
            return True
        return done >= self.course.epochs or done - self.progress.best_epoch >= self.course.patience

    @property
    def diverged(self) -> bool:
        latest = self.progress.history[-1]["val_loss"] if self.progress.history else 0.0
        return not math.isfinite(self.progress.loss_sum + latest)


def mean_of_views(probabilities: Any, classes: np.ndarray) -> Any:
    """(trial, class) from the probabilities of the recorded trials, followed by those of their mirror images."""
    half = len(probabilities) // 2
    return (probabilities[:half] + probabilities[half:][:, classes]) / 2
