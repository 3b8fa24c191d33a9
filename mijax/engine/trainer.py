"""Keeps lanes busy: fills them, trains in rounds, validates, stops early, and saves."""

import time
from collections.abc import Iterator

import numpy as np

from mijax.engine import statistics
from mijax.engine.compiling import time_less_compiling
from mijax.engine.lane_job import LaneJob, Progress, State
from mijax.engine.lanes import Lanes
from mijax.engine.monitor import Monitor, Usage, Verdict
from mijax.features.scaling import apply_scaling
from mijax.trials.balance import class_weights, trial_weights

SAVE_SECONDS = 20.0
SAVE_SHARE = 0.03  # Saving takes at most this share of the time, so a large network is saved less often.
# A round is one call to the devices. These size it where it is not a scan of fixed length.
ROUND_SECONDS, FIRST_ROUND_STEPS = 1.5, 2


Ended = tuple[LaneJob, State, np.ndarray | None]  # The last are the test probabilities, or None if the job diverged.


def score(probabilities: np.ndarray, labels: np.ndarray, weighted: bool = False) -> tuple[float, float]:
    """Cross-entropy and accuracy; `weighted`, their balanced forms."""
    likelihood = probabilities[np.arange(len(labels)), labels].astype(np.float64)
    losses, hits = -np.log(np.maximum(likelihood, 1e-30)), probabilities.argmax(1) == labels
    groups: list = [labels == code for code in np.unique(labels)] if weighted else [slice(None)]
    return float(np.mean([losses[own].mean() for own in groups])), float(np.mean([hits[own].mean() for own in groups]))


class Trainer:
    def __init__(self, lanes: Lanes, monitor: Monitor) -> None:
        self.lanes, self.monitor = lanes, monitor
        self._solve, self._weighted = lanes.blueprint.architecture.solve, lanes.blueprint.learning.weighs_classes
        self._active: dict[int, LaneJob] = {}
        self._waiting: LaneJob | None = None  # It has been taken, but no slot is free for its features yet.
        self._slots: list[str | None] = [None] * lanes.layout.cells
        self._round_steps = lanes.steps if lanes.layout.scanned else min(FIRST_ROUND_STEPS, lanes.steps)
        self.usage = Usage()
        self._save_seconds = SAVE_SECONDS
        self._saved_at = time.monotonic()

    @property
    def held(self) -> list[LaneJob]:
        """The jobs that it has taken, and that have neither ended nor paused."""
        return [*self._active.values(), *([self._waiting] if self._waiting else [])]

    def run(self, jobs: Iterator[LaneJob]) -> Iterator[Ended]:
        """Takes a job whenever a lane is free, and yields each as it ends."""
        started = time_less_compiling()
        while self._fill(jobs):
            if self._solve is None:
                self._train_round()
            self._validate()
            going = {lane: job for lane, job in self._active.items() if not (job.diverged or job.complete)}
            verdicts = {lane: self.monitor.advanced(job) for lane, job in going.items()}
            for lane, verdict in verdicts.items():
                going[lane].stopped |= verdict is Verdict.STOP
            yield from self._retire()
            self._save([lane for lane in self._active if verdicts[lane] is Verdict.PAUSE])
        self.usage.seconds = time_less_compiling() - started
        self.monitor.used(self.usage)

    def _fill(self, jobs: Iterator[LaneJob]) -> bool:
        if not self._active:
            self._saved_at = time.monotonic()
        for lane in (lane for lane in range(self.lanes.layout.lanes) if lane not in self._active):
            job = self._waiting = self._waiting or next(jobs, None)
            if job is None or not self._hold_features(job):
                break
            self._active[lane], self._waiting = job, None
            job.progress, state = self.monitor.resume(job) or (Progress(), self._fresh_state(job))
            self.lanes.write(lane, state)
        return bool(self._active)

    def _hold_features(self, job: LaneJob) -> bool:
        if job.features not in self._slots:
            in_use = {other.features for other in self._active.values()}
            free = [slot for slot, name in enumerate(self._slots) if name not in in_use]
            if not free:
                return False
            self.lanes.set_features(free[0], job.table())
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
        if given := job.given_weights():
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
        started = time_less_compiling()
        scores = self.lanes.train(work)
        seconds, steps = time_less_compiling() - started, self.lanes.steps
        if not self.lanes.layout.scanned:
            steps = int(work["count"].max())
            self._round_steps = int(np.clip(ROUND_SECONDS * steps / seconds, 1, self.lanes.steps))
        self.usage.lane_steps += steps * self.lanes.layout.lanes
        self.usage.job_steps += int(work["count"].sum())
        self.usage.training_seconds += seconds
        for lane, job in self._active.items():
            progress = job.progress
            for loss, accuracy in scores[lane, : work["count"][lane]].tolist():  # Summing in order gives equal digits.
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

    def _retire(self) -> Iterator[Ended]:
        ended = {lane: job for lane, job in self._active.items() if job.diverged or job.complete}
        tested = self._predict("best", {lane: job.test for lane, job in ended.items() if not job.diverged})
        for lane, job in ended.items():
            state = self.lanes.read(lane)
            probabilities = tested.get(lane, np.zeros((0, self.lanes.blueprint.classes), np.float32))
            # Max pooling may swallow a NaN, so a finite loss does not prove the weights finite.
            sound = not job.diverged and all(np.isfinite(x).all() for x in (probabilities, *state["weights"].values()))
            del self._active[lane]
            yield job, state, probabilities if sound else None

    def _save(self, leaving: list[int]) -> None:
        now = time.monotonic()
        overdue = now - self._saved_at >= self._save_seconds
        for lane in self._active if overdue else leaving:
            self.monitor.save(self._active[lane], self.lanes.read(lane))
        if overdue:
            self._saved_at = time.monotonic()
            self._save_seconds = max(SAVE_SECONDS, (self._saved_at - now) / SAVE_SHARE)
        for lane in leaving:
            self.monitor.paused(self._active.pop(lane))
