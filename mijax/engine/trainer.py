"""Keeps lanes busy: fills them, trains in rounds, validates, stops early, and saves."""

import time
from dataclasses import dataclass

import numpy as np

from mijax.engine import statistics
from mijax.engine.compiling import tally
from mijax.engine.lane_job import LaneJob, State, Supply
from mijax.engine.lanes import Lanes
from mijax.features.scaling import apply_scaling
from mijax.trials.balance import class_weights, trial_weights

SAVE_SECONDS = 20.0
SAVE_SHARE = 0.03  # Saving takes at most this share of the time, so a large network is saved less often.
# A round is one call to the devices. These size it where it is not a scan of fixed length.
ROUND_SECONDS, FIRST_ROUND_STEPS = 1.5, 2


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
        self._solve, self._weighted = lanes.blueprint.architecture.solve, lanes.blueprint.learning.weighs_classes
        self._active: dict[int, LaneJob] = {}
        self._waiting: LaneJob | None = None  # It has been taken, but no slot is free for its features yet.
        self._slots: list[str | None] = [None] * lanes.layout.cells
        self._round_steps = lanes.steps if lanes.layout.scanned else min(FIRST_ROUND_STEPS, lanes.steps)
        self.usage = Usage()
        self._save_seconds = SAVE_SECONDS
        self._saved_at = time.monotonic()

    def run(self) -> Usage:
        """Trains until the supply has nothing left. A job that ends gives its lane to the next."""
        started = _time_less_compiling()
        while self._fill():
            if self._solve is None:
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
            job = self._waiting or self.supply.take()
            if job is None:
                break
            self._waiting = None if self._hold_features(job) else job
            if self._waiting:
                break
            self._active[lane] = job
            self.lanes.write(lane, job.state or self._fresh_state(job))
            job.state = None
        return bool(self._active)

    def _hold_features(self, job: LaneJob) -> bool:
        if job.features not in self._slots:
            in_use = {other.features for other in self._active.values()}
            free = [slot for slot, name in enumerate(self._slots) if name not in in_use]
            if not free:
                return False
            self.lanes.set_features(free[0], self.supply.features(job))
            self._slots[free[0]] = job.features
        return True

    def _rows(self, job: LaneJob, trials: np.ndarray) -> np.ndarray:
        return trials + self._slots.index(job.features) * self.lanes.blueprint.table.rows

    def _fresh_state(self, job: LaneJob) -> State:
        blueprint, training = self.lanes.blueprint, job.fitted_rows
        state = self.lanes.fresh_state(self._slots.index(job.features), training, job.key)
        if self._solve is not None:
            features = self.lanes.features(self._rows(job, training))
            scaling = {name: np.asarray(x) for name, x in state["scaling"].items()}
            scaled = np.asarray(apply_scaling(features, scaling, blueprint.table.scaling))
            labels, classes = job.labels[training], blueprint.classes
            state["weights"] = self._solve(scaled, labels, classes, trial_weights(labels, classes, self._weighted))
        if given := self.supply.given_weights(job):
            state["weights"] = state["best"] = state["weights"] | given
        return state

    def _train_round(self) -> None:
        work = self.lanes.blank_work()
        for lane, job in self._active.items():
            trials = job.next_rows(self._round_steps)
            work["rows"][lane, : len(trials)] = self._rows(job, trials)
            work["labels"][lane, : len(trials)] = job.labels[trials]
            work["count"][lane], work["first_step"][lane] = len(trials), job.step
            work["key"][lane], work["all_steps"][lane] = job.key, job.course.epochs * job.batches.steps
            work["rate"][lane], work["head_factor"][lane] = job.course.rate, job.course.head_factor
            work["weight_decay"][lane] = job.course.weight_decay
            if self._weighted:
                work["class_weights"][lane] = class_weights(job.labels[job.fitted_rows], self.lanes.blueprint.classes)
            if "donors" in work:
                donors, work["donors"]["bounds"][lane] = job.donors(self.lanes.blueprint.classes)
                work["donors"]["rows"][lane, : len(donors)] = self._rows(job, donors)
        started = _time_less_compiling()
        scores = self.lanes.train(work)
        seconds, steps = _time_less_compiling() - started, self.lanes.steps
        if not self.lanes.layout.scanned:
            steps = int(work["count"].max())
            self._round_steps = int(np.clip(ROUND_SECONDS * steps / seconds, 1, self.lanes.steps))
        self.usage.lane_steps += steps * self.lanes.layout.lanes
        self.usage.job_steps += int(work["count"].sum())
        self.usage.training_seconds += seconds
        for lane, job in self._active.items():
            progress = job.progress
            for loss, accuracy in scores[lane, : work["count"][lane]].tolist():  # in order, however rounds were cut
                progress.loss_sum += loss
                progress.accuracy_sum += accuracy
            progress.position += int(work["count"][lane])
            progress.seconds += seconds / len(self._active)

    def _predict(self, which: str, trials: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        jobs = {lane: self._active[lane] for lane, wanted in trials.items() if len(wanted)}
        rows = {lane: self._rows(job, job.views(trials[lane])) for lane, job in jobs.items()}
        probabilities = self.lanes.probabilities(which, rows) if rows else {}
        return {lane: job.merged(probabilities[lane]) for lane, job in jobs.items()}

    def _validate(self) -> None:
        solved, weighted = self._solve is not None, self._weighted
        due = {
            lane: job
            for lane, job in self._active.items()
            if (solved or job.progress.position == job.batches.steps) and not job.diverged
        }
        if due and self.lanes.blueprint.architecture.renews_statistics:
            batches = {lane: self._rows(job, statistics.first_batches(job.epoch_rows())) for lane, job in due.items()}
            self.lanes.renew_statistics(batches)
        validated = self._predict("weights", {lane: job.validation for lane, job in due.items()})
        audited = self._predict("weights", {lane: job.test for lane, job in due.items() if job.audit})
        improved = np.zeros(self.lanes.layout.lanes, bool)
        for lane, job in due.items():
            loss, accuracy = score(validated[lane], job.labels[job.validation], weighted)
            scores = {"val_loss": loss, "val_accuracy": accuracy}
            if lane in audited:
                scores["test_accuracy"] = score(audited[lane], job.labels[job.test], weighted)[1]
            improved[lane] = job.progress.close_epoch(scores, keep_last=job.course.keeps_last_epoch)
        if improved.any():
            self.lanes.keep_best(improved)

    def _retire(self) -> None:
        ended = {lane: job for lane, job in self._active.items() if job.diverged or job.complete}
        if not ended:
            return
        tested = self._predict("best", {lane: job.test for lane, job in ended.items() if not job.diverged})
        for lane, job in ended.items():
            state = self.lanes.read(lane)
            probabilities = tested.get(lane, np.zeros((0, self.lanes.blueprint.classes), np.float32))
            # Max pooling may swallow a NaN, so a finite loss does not prove the weights finite.
            sound = not job.diverged and all(np.isfinite(x).all() for x in (probabilities, *state["weights"].values()))
            self.supply.finish(job, state, probabilities if sound else None)
            del self._active[lane]

    def _save(self) -> None:
        leaving = [lane for lane, job in self._active.items() if not self.supply.advanced(job)]
        now = time.monotonic()
        overdue = now - self._saved_at >= self._save_seconds
        for lane in self._active if overdue else leaving:
            self.supply.save(self._active[lane], self.lanes.read(lane))
        if overdue:
            self._saved_at = time.monotonic()
            self._save_seconds = max(SAVE_SECONDS, (self._saved_at - now) / SAVE_SHARE)
        for lane in leaving:
            self.supply.hand_back(self._active.pop(lane))
