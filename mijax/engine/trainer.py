"""Keeps lanes busy: fills them, trains in rounds, validates, stops early, and saves."""

import time
from dataclasses import dataclass

import numpy as np

from mijax.engine.compiling import tally
from mijax.engine.lanes import Lanes
from mijax.engine.task import State, Supply, Task
from mijax.features.scaling import apply_scaling
from mijax.trials.balance import class_weights, trial_weights

SAVE_SECONDS = 20.0
SAVE_SHARE = 0.03  # of the time, at most: a large network is saved less often
# A round is one call to the devices. These size it where it is not a scan of fixed length.
ROUND_SECONDS, FIRST_ROUND_STEPS = 1.5, 2


@dataclass
class Usage:
    """How well the lanes were used. Compiling counts in neither time."""

    lane_steps: int = 0  # that the devices computed
    job_steps: int = 0  # of those, the ones that trained a job
    seconds: float = 0.0
    training_seconds: float = 0.0  # of those, the ones within training steps


def score(probabilities: np.ndarray, labels: np.ndarray, weighted: bool = False) -> tuple[float, float]:
    """Cross-entropy and accuracy; `weighted`, their balanced forms."""
    likelihood = probabilities[np.arange(len(labels)), labels].astype(np.float64)
    losses, hits = -np.log(np.maximum(likelihood, 1e-30)), probabilities.argmax(1) == labels
    groups: list = [labels == code for code in np.unique(labels)] if weighted else [slice(None)]
    return float(np.mean([losses[own].mean() for own in groups])), float(np.mean([hits[own].mean() for own in groups]))


def _time_less_compiling() -> float:
    return time.perf_counter() - tally.waited


class Trainer:
    def __init__(self, lanes: Lanes, supply: Supply) -> None:
        self.lanes, self.supply = lanes, supply
        self._active: dict[int, Task] = {}
        self._waiting: Task | None = None  # taken, while no slot is free for its features
        self._slots: list[str | None] = [None] * lanes.layout.cells
        self._round_steps = lanes.steps if lanes.layout.scanned else min(FIRST_ROUND_STEPS, lanes.steps)
        self.usage = Usage()
        self._save_seconds = SAVE_SECONDS
        self._saved_at = time.monotonic()

    def run(self) -> Usage:
        """Trains until the supply has nothing left. A job that ends gives its lane to the next."""
        started = _time_less_compiling()
        while self._fill():
            if self.lanes.blueprint.solve is None:
                self._train_round()
            self._validate()
            self._retire()
            self._save()
        self.usage.seconds = _time_less_compiling() - started
        return self.usage

    def _fill(self) -> bool:
        if not self._active:
            self._saved_at = time.monotonic()
        for lane in range(self.lanes.layout.lanes):
            if lane in self._active:
                continue
            task = self._waiting or self.supply.take()
            if task is None:
                break
            self._waiting = None if self._hold_features(task) else task
            if self._waiting:
                break
            self._active[lane] = task
            self.lanes.write(lane, task.state or self._fresh_state(task))
            task.state = None
        return bool(self._active)

    def _hold_features(self, task: Task) -> bool:
        if task.features not in self._slots:
            in_use = {other.features for other in self._active.values()}
            free = [slot for slot, name in enumerate(self._slots) if name not in in_use]
            if not free:
                return False
            self.lanes.set_features(free[0], self.supply.features(task))
            self._slots[free[0]] = task.features
        return True

    def _rows(self, task: Task, trials: np.ndarray) -> np.ndarray:
        return trials + self._slots.index(task.features) * self.lanes.blueprint.trials

    def _fresh_state(self, task: Task) -> State:
        blueprint, training = self.lanes.blueprint, task.fitted_rows
        state = self.lanes.fresh_state(self._slots.index(task.features), training, task.key)
        if blueprint.solve is not None:
            features = self.lanes.features(self._rows(task, training))
            scaling = {name: np.asarray(x) for name, x in state["scaling"].items()}
            scaled = np.asarray(apply_scaling(features, scaling, blueprint.scaling))
            labels, classes = task.labels[training], blueprint.classes
            state["weights"] = blueprint.solve(
                scaled, labels, classes, trial_weights(labels, classes, blueprint.weighted)
            )
        if pretrained := self.supply.pretrained(task):
            state["weights"] = state["best"] = state["weights"] | pretrained
        return state

    def _train_round(self) -> None:
        work = self.lanes.blank_work()
        for lane, task in self._active.items():
            trials = task.next_rows(self._round_steps)
            work["rows"][lane, : len(trials)] = self._rows(task, trials)
            work["labels"][lane, : len(trials)] = task.labels[trials]
            work["count"][lane], work["first_step"][lane] = len(trials), task.step
            work["key"][lane], work["rate"][lane] = task.key, task.rate
            work["all_steps"][lane], work["head_factor"][lane] = task.epochs * task.batches.steps, task.head_factor
            if self.lanes.blueprint.weighted:
                work["class_weights"][lane] = class_weights(task.labels[task.fitted_rows], self.lanes.blueprint.classes)
        started = _time_less_compiling()
        scores = self.lanes.train(work)
        seconds, steps = _time_less_compiling() - started, self.lanes.steps
        if not self.lanes.layout.scanned:
            steps = int(work["count"].max())
            self._round_steps = int(np.clip(ROUND_SECONDS * steps / seconds, 1, self.lanes.steps))
        self.usage.lane_steps += steps * self.lanes.layout.lanes
        self.usage.job_steps += int(work["count"].sum())
        self.usage.training_seconds += seconds
        for lane, task in self._active.items():
            progress = task.progress
            for loss, accuracy in scores[lane, : work["count"][lane]].tolist():  # in order, however rounds were cut
                progress.loss_sum += loss
                progress.accuracy_sum += accuracy
            progress.position += int(work["count"][lane])
            progress.seconds += seconds / len(self._active)

    def _predict(self, which: str, trials: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        tasks = {lane: self._active[lane] for lane, wanted in trials.items() if len(wanted)}
        rows = {lane: self._rows(task, task.views(trials[lane])) for lane, task in tasks.items()}
        probabilities = self.lanes.probabilities(which, rows) if rows else {}
        return {lane: task.merged(probabilities[lane]) for lane, task in tasks.items()}

    def _validate(self) -> None:
        solved, weighted = self.lanes.blueprint.solve is not None, self.lanes.blueprint.weighted
        due = {
            lane: task
            for lane, task in self._active.items()
            if (solved or task.progress.position == task.batches.steps) and not task.diverged
        }
        validated = self._predict("weights", {lane: task.validation for lane, task in due.items()})
        audited = self._predict("weights", {lane: task.test for lane, task in due.items() if task.audit})
        improved = np.zeros(self.lanes.layout.lanes, bool)
        for lane, task in due.items():
            loss, accuracy = score(validated[lane], task.labels[task.validation], weighted)
            scores = {"val_loss": loss, "val_accuracy": accuracy}
            if lane in audited:
                scores["test_accuracy"] = score(audited[lane], task.labels[task.test], weighted)[1]
            improved[lane] = task.progress.close_epoch(scores, keep_last=self.lanes.blueprint.annealed)
        if improved.any():
            self.lanes.keep_best(improved)

    def _retire(self) -> None:
        ended = {lane: task for lane, task in self._active.items() if task.diverged or task.complete}
        if not ended:
            return
        tested = self._predict("best", {lane: task.test for lane, task in ended.items() if not task.diverged})
        for lane, task in ended.items():
            state = self.lanes.read(lane)
            probabilities = tested.get(lane, np.zeros((0, self.lanes.blueprint.classes), np.float32))
            # Max pooling may swallow a NaN, so a finite loss does not prove the weights finite.
            sound = not task.diverged and all(np.isfinite(x).all() for x in (probabilities, *state["weights"].values()))
            self.supply.finish(task, state, probabilities if sound else None)
            del self._active[lane]

    def _save(self) -> None:
        leaving = [lane for lane, task in self._active.items() if not self.supply.advanced(task)]
        now = time.monotonic()
        overdue = now - self._saved_at >= self._save_seconds
        for lane in self._active if overdue else leaving:
            self.supply.save(self._active[lane], self.lanes.read(lane))
        if overdue:
            self._saved_at = time.monotonic()
            self._save_seconds = max(SAVE_SECONDS, (self._saved_at - now) / SAVE_SHARE)
        for lane in leaving:
            self.supply.hand_back(self._active.pop(lane))
