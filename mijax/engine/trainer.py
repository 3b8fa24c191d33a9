"""Keeps lanes busy: fills them, trains in rounds, validates, stops early, and saves."""

import time

import numpy as np

from mijax.engine.lanes import Lanes
from mijax.engine.task import State, Supply, Task
from mijax.features.scaling import apply_scaling

SAVE_SECONDS = 20.0
SAVE_SHARE = 0.03  # of the time, at most: a large network is saved less often
# A round is one call to the devices. On an accelerator it spans an epoch unless that would delay saving.
CPU_ROUND_SECONDS, ACCELERATOR_ROUND_SECONDS = 1.5, 30.0
FIRST_CPU_ROUND_STEPS = 2


def score(probabilities: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Cross-entropy and accuracy."""
    likelihood = probabilities[np.arange(len(labels)), labels].astype(np.float64)
    return float(-np.log(np.maximum(likelihood, 1e-30)).mean()), float((probabilities.argmax(1) == labels).mean())


class Trainer:
    def __init__(self, lanes: Lanes, supply: Supply) -> None:
        self.lanes, self.supply = lanes, supply
        self._active: dict[int, Task] = {}
        self._waiting: Task | None = None  # taken, while no slot is free for its features
        self._slots: list[str | None] = [None] * lanes.layout.cells
        self._round_steps = min(FIRST_CPU_ROUND_STEPS, lanes.steps) if lanes.on_cpu else lanes.steps
        self._save_seconds = SAVE_SECONDS
        self._saved_at = time.monotonic()

    def run(self) -> None:
        """Trains until the supply has nothing left. A job that ends gives its lane to the next."""
        while self._fill():
            if self.lanes.blueprint.solve is None:
                self._train_round()
            self._validate()
            self._retire()
            self._save()

    def _fill(self) -> bool:
        states = {}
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
            states[lane], task.state = task.state or self._fresh_state(task), None
        if states:
            if len(states) == len(self._active):
                self._saved_at = time.monotonic()
            self.lanes.write(states)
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
            features = np.asarray(self.lanes.feature_table)[self._rows(task, training)]
            features = features.transpose(np.argsort(blueprint.stored_axes))
            scaled = np.asarray(apply_scaling(features, state["scaling"], blueprint.scaling))
            state["weights"] = blueprint.solve(scaled, task.labels[training], blueprint.classes)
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
        started = time.perf_counter()
        scores = self.lanes.train(work)
        seconds = time.perf_counter() - started
        budget = CPU_ROUND_SECONDS if self.lanes.on_cpu else ACCELERATOR_ROUND_SECONDS
        self._round_steps = int(np.clip(budget * work["count"].max() / seconds, 1, self.lanes.steps))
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
        solved = self.lanes.blueprint.solve is not None
        due = {
            lane: task
            for lane, task in self._active.items()
            if (solved or task.progress.position == task.batches.steps) and not task.diverged
        }
        validated = self._predict("weights", {lane: task.validation for lane, task in due.items()})
        audited = self._predict("weights", {lane: task.test for lane, task in due.items() if task.audit})
        improved = np.zeros(self.lanes.layout.lanes, bool)
        for lane, task in due.items():
            loss, accuracy = score(validated[lane], task.labels[task.validation])
            scores = {"val_loss": loss, "val_accuracy": accuracy}
            if lane in audited:
                scores["test_accuracy"] = score(audited[lane], task.labels[task.test])[1]
            improved[lane] = task.progress.close_epoch(scores, keep_last=self.lanes.blueprint.annealed)
        if improved.any():
            self.lanes.keep_best(improved)

    def _retire(self) -> None:
        ended = {lane: task for lane, task in self._active.items() if task.diverged or task.complete}
        if not ended:
            return
        tested = self._predict("best", {lane: task.test for lane, task in ended.items() if not task.diverged})
        for (lane, task), state in zip(ended.items(), self.lanes.read(list(ended)), strict=True):
            probabilities = tested.get(lane, np.zeros((0, self.lanes.blueprint.classes), np.float32))
            # Max pooling may swallow a NaN, so a finite loss does not prove the weights finite.
            sound = not task.diverged and all(np.isfinite(x).all() for x in (probabilities, *state["weights"].values()))
            self.supply.finish(task, state, probabilities if sound else None)
            del self._active[lane]

    def _save(self) -> None:
        leaving = [lane for lane, task in self._active.items() if not self.supply.advanced(task)]
        now = time.monotonic()
        overdue = now - self._saved_at >= self._save_seconds
        lanes = list(self._active) if overdue else leaving
        if lanes:
            for lane, state in zip(lanes, self.lanes.read(lanes), strict=True):
                self.supply.save(self._active[lane], state)
        if overdue:
            self._saved_at = time.monotonic()
            self._save_seconds = max(SAVE_SECONDS, (self._saved_at - now) / SAVE_SHARE)
        for lane in leaving:
            self.supply.hand_back(self._active.pop(lane))
