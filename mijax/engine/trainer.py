"""Keeps lanes busy: fills them, trains in rounds, validates, stops early, and saves."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.engine import statistics
from mijax.engine.compiling import time_less_compiling
from mijax.engine.lane_job import LaneJob, Progress, State
from mijax.engine.lanes import MODEL, Lanes, Later
from mijax.engine.monitor import Monitor, Usage, Verdict
from mijax.engine.placement import Held
from mijax.features.scaling import apply_scaling
from mijax.metrics import cross_entropy
from mijax.timekeeping import clock
from mijax.trials.balance import class_weights, trial_weights

SAVE_SECONDS = 20.0
SAVE_SHARE = 0.03  # Saving takes at most this share of the time, so a large network is saved less often.
# A round is one call to the devices. These size it where it is not a scan of fixed length.
ROUND_SECONDS, FIRST_ROUND_STEPS = 1.5, 2


Ended = tuple[LaneJob, State, np.ndarray | None]  # The last are the test probabilities, or None if the job diverged.


def score(probabilities: np.ndarray, labels: np.ndarray, weighted: bool = False) -> tuple[float, float]:
    """Cross-entropy and accuracy; `weighted`, their balanced forms."""
    hits = probabilities.argmax(1) == labels
    groups: list = [labels == code for code in np.unique(labels)] if weighted else [slice(None)]
    losses = [cross_entropy(labels[own], probabilities[own]) for own in groups]
    return float(np.mean(losses)), float(np.mean([hits[own].mean() for own in groups]))


@dataclass(eq=False)
class Seat:
    """A job in its lane.

    Attributes:
        first_row: Where its features begin in the table.
        launched: The step that the device has been told to reach. The job's progress may lag behind it.
        best: The weights of its best epoch so far.
    """

    job: LaneJob
    lane: int
    first_row: int
    launched: int
    best: Held | None = None


@dataclass
class Round:
    """One call to the devices, with all that is needed to look at it later.

    Attributes:
        counts: The number of steps that each lane takes.
        held: The lanes' arrays after those steps.
        validated, audited: The predictions of the lanes that thereby reach the end of an epoch.
    """

    seats: list[Seat]
    counts: np.ndarray
    scores: Any
    held: dict[int, Held]
    table: Any
    validated: Later
    audited: Later
    started: float


class Trainer:
    """In a scanned layout, each round is launched before the host looks at the one before it.

    A job that stops early has then been given one round too many, which is thrown away. So the results are the same.
    """

    def __init__(self, lanes: Lanes, monitor: Monitor) -> None:
        self.lanes, self.monitor, architecture = lanes, monitor, lanes.blueprint.architecture
        self._solve, self._weighted = architecture.solve, lanes.blueprint.learning.weighs_classes
        self._lead = int(lanes.layout.scanned and not architecture.renews_statistics)
        self._seats: dict[int, Seat] = {}  # These have steps that are not launched yet.
        self._open: dict[Seat, None] = {}  # These have neither ended nor paused.
        self._taken: dict[str, LaneJob] = {}
        self._waiting: LaneJob | None = None  # It has been taken, but no slot is free for its features yet.
        self._slots: list[str | None] = [None] * lanes.layout.cells
        self._round_steps = lanes.steps if lanes.layout.scanned else min(FIRST_ROUND_STEPS, lanes.steps)
        self.usage = Usage()
        self._save_seconds = SAVE_SECONDS
        self._saved_at, self._settled_at = time.monotonic(), -math.inf

    @property
    def held(self) -> list[LaneJob]:
        """The jobs that it has taken, and has neither yielded nor paused."""
        return list(self._taken.values())

    def run(self, jobs: Iterator[LaneJob]) -> Iterator[Ended]:
        """Takes a job whenever a lane is free, and yields each as it ends."""
        started = time_less_compiling()
        rounds: deque[Round | None] = deque([None] * self._lead)
        endings: deque[Iterable[Ended]] = deque([()] * self._lead)
        while True:
            with clock.doing("training"):
                self._fill(jobs)
                if not self._taken:
                    break
                rounds.append(self._launch() if self._seats else None)
                endings.append(self._settle(oldest) if (oldest := rounds.popleft()) else ())
                ended = list(endings.popleft())
            for outcome in ended:
                del self._taken[outcome[0].name]
                yield outcome
        self.usage.seconds = time_less_compiling() - started
        self.monitor.used(self.usage)

    def _fill(self, jobs: Iterator[LaneJob]) -> None:
        if not self._open:
            self._saved_at = time.monotonic()
        seated = []
        for lane in (lane for lane in range(self.lanes.layout.lanes) if lane not in self._seats):
            if (job := self._waiting or next(jobs, None)) is None:
                break
            self._waiting = self._taken[job.name] = job
            if (slot := self._slot_for(job)) is None:
                break
            self._seats[lane], self._waiting = Seat(job, lane, slot * self.lanes.blueprint.table.rows, 0), None
            seated.append((self._seats[lane], slot))
        for seat, slot in seated:  # All features are in place by now, so the table goes to the device once.
            self._start(seat, slot)

    def _slot_for(self, job: LaneJob) -> int | None:
        if job.features not in self._slots:
            in_use = {seat.job.features for seat in self._seats.values()}
            free = [slot for slot, name in enumerate(self._slots) if name not in in_use]
            if not free:
                return None
            with clock.doing("features"):
                self.lanes.set_features(free[0], job.table())
            self._slots[free[0]] = job.features
        return self._slots.index(job.features)

    def _start(self, seat: Seat, slot: int) -> None:
        job, lanes = seat.job, self.lanes
        job.progress, state = self.monitor.resume(job) or (Progress(), None)
        seat.launched, self._open[seat] = job.step, None
        if state:
            lanes.write(seat.lane, state)
            seat.best = lanes.placement.placed(seat.lane, {"weights": state["best"]})
        elif (given := job.given_weights()) or self._solve:
            state = lanes.fresh_state(slot, job.fitted_rows, job.key)
            weights = self._solved(job, slot, state["scaling"]) if self._solve else state["weights"]
            lanes.write(seat.lane, state | {"weights": weights | given})
        else:
            lanes.start(seat.lane, slot, job.fitted_rows, job.key)

    def _solved(self, job: LaneJob, slot: int, scaling: State) -> State:
        assert self._solve
        blueprint, training = self.lanes.blueprint, job.fitted_rows
        scaling = {name: np.asarray(x) for name, x in scaling.items()}
        scaled = np.asarray(apply_scaling(self.lanes.features(slot)[training], scaling, blueprint.table.scaling))
        labels, classes = job.labels[training], blueprint.classes
        return self._solve(scaled, labels, classes, trial_weights(labels, classes, self._weighted))

    def _work(self) -> dict[str, Any]:
        work, classes = self.lanes.blank_work(), self.lanes.blueprint.classes
        for lane, seat in self._seats.items():
            job = seat.job
            trials = job.rows_from(seat.launched)[: self._round_steps]
            work["rows"][lane, : len(trials)] = trials + seat.first_row
            work["labels"][lane, : len(trials)] = job.labels[trials]
            work["count"][lane], work["first_step"][lane] = len(trials), seat.launched
            work["key"][lane], work["all_steps"][lane] = job.key, job.course.epochs * job.batches.steps
            work["rate"][lane], work["head_factor"][lane] = job.rate_at(seat.launched), job.course.head_factor
            work["weight_decay"][lane] = job.course.weight_decay
            if self._weighted:
                work["class_weights"][lane] = class_weights(job.labels[job.fitted_rows], classes)
            if "donors" in work:
                donors, work["donors"]["bounds"][lane] = job.donors(classes)
                work["donors"]["rows"][lane, : len(donors)] = donors + seat.first_row
        return work

    def _launch(self) -> Round:
        """Starts the next steps of every lane, and the validation of those that thereby end an epoch."""
        lanes, seats, table = self.lanes, list(self._seats.values()), self.lanes.feature_table
        work = None if self._solve else self._work()
        counts = work["count"] if work else np.zeros(lanes.layout.lanes, int)
        started = time_less_compiling()
        scores: Any = work and lanes.launch(work)
        if work and not self._lead:
            scores = np.asarray(scores)
            self._timed(seats, counts, started)
        for seat in seats:
            seat.launched += int(counts[seat.lane])
            if self._solve or seat.launched >= seat.job.course.epochs * seat.job.batches.steps:
                del self._seats[seat.lane]
        due = [seat for seat in seats if seat.launched % seat.job.batches.steps == 0]
        if due and lanes.blueprint.architecture.renews_statistics:
            epochs = {seat.lane: seat.job.epoch_rows(seat.launched - 1) + seat.first_row for seat in due}
            lanes.renew_statistics({lane: statistics.first_batches(rows) for lane, rows in epochs.items()})
        validated = self._predicted(table, lanes.held, {seat: seat.job.validation for seat in due})
        audited = self._predicted(table, lanes.held, {s: s.job.test for s in due if s.job.audit and len(s.job.test)})
        return Round(seats, counts, scores, dict(lanes.held), table, validated, audited, started)

    def _timed(self, seats: list[Seat], counts: np.ndarray, started: float) -> None:
        """The steps that were launched at `started` have just been seen to end."""
        now, steps = time_less_compiling(), self.lanes.steps
        seconds, self._settled_at = now - max(started, self._settled_at), now
        if not self.lanes.layout.scanned:
            steps = int(counts.max())
            self._round_steps = int(np.clip(ROUND_SECONDS * steps / seconds, 1, self.lanes.steps))
        self.usage.lane_steps += steps * self.lanes.layout.lanes
        self.usage.training_seconds += seconds
        for seat in seats:
            seat.job.progress.seconds += seconds / len(seats)

    def _predicted(self, table: Any, models: dict[int, Held], trials: dict[Seat, np.ndarray]) -> Later:
        rows = {seat.lane: seat.job.views(own) + seat.first_row for seat, own in trials.items()}
        later = self.lanes.probabilities(table, models, rows)

        def merged() -> dict[int, np.ndarray]:
            views = later()
            return {seat.lane: seat.job.merged(views[seat.lane]) for seat in trials}

        return merged

    def _settle(self, round_: Round) -> Iterator[Ended]:
        """Records a round, and lets the monitor decide on each job. The result gives those that have ended."""
        seats, scores = [seat for seat in round_.seats if seat in self._open], np.asarray(round_.scores)
        if self._lead and not self._solve:
            self._timed(seats, round_.counts, round_.started)
        validated, audited = round_.validated(), round_.audited()
        for seat in seats:
            job, lane, count = seat.job, seat.lane, int(round_.counts[seat.lane])
            for loss, accuracy in scores[lane, :count].tolist() if count else ():  # Summing in order keeps the digits.
                job.progress.loss_sum += loss
                job.progress.accuracy_sum += accuracy
            job.progress.position += count
            self.usage.job_steps += count
            if lane in validated and not job.diverged and self._close_epoch(job, validated[lane], audited.get(lane)):
                seat.best = self.lanes.placement.lasting({"weights": round_.held[lane]["weights"]})
        going = [seat for seat in seats if not (seat.job.diverged or seat.job.complete)]
        verdicts = dict(zip(going, self.monitor.all_advanced([seat.job for seat in going]), strict=True))
        for seat, verdict in verdicts.items():
            seat.job.stopped |= verdict is Verdict.STOP
        endings = self._retire(round_, [seat for seat in seats if seat.job.diverged or seat.job.complete])
        going = [seat for seat in going if seat in self._open]
        self._save(round_, going, [seat for seat in going if verdicts[seat] is Verdict.PAUSE])
        return endings

    def _close_epoch(self, job: LaneJob, validated: np.ndarray, audited: np.ndarray | None) -> bool:
        loss, accuracy = score(validated, job.labels[job.validation], self._weighted)
        scores = {"val_loss": loss, "val_accuracy": accuracy}
        if audited is not None:
            scores["test_accuracy"] = score(audited, job.labels[job.test], self._weighted)[1]
        return job.progress.close_epoch(scores, keep_last=job.course.keeps_last_epoch)

    def _leave(self, seat: Seat) -> None:
        del self._open[seat]
        if self._seats.get(seat.lane) is seat:
            del self._seats[seat.lane]

    def _state(self, seat: Seat, held: Held) -> State:
        state = self.lanes.placement.fetched(held)
        return state | {"best": (self.lanes.placement.fetched(seat.best) if seat.best else state)["weights"]}

    def _retire(self, round_: Round, ended: list[Seat]) -> Iterator[Ended]:
        """It starts the test predictions at once, and waits for them only when the result is read."""
        models = {seat.lane: {group: round_.held[seat.lane][group] for group in MODEL} for seat in ended}
        best = {seat.lane: models[seat.lane] | (seat.best or {}) for seat in ended}
        later = self._predicted(round_.table, best, {seat: seat.job.test for seat in ended if not seat.job.diverged})
        for seat in ended:
            self._leave(seat)

        def endings() -> Iterator[Ended]:
            tested = later() if ended else {}
            for seat in ended:
                state, probabilities = self._state(seat, models[seat.lane]), tested.get(seat.lane)
                # Max pooling may swallow a NaN, so a finite loss does not prove the weights finite.
                arrays = (np.nan if probabilities is None else probabilities, *state["weights"].values())
                yield seat.job, state, probabilities if all(np.isfinite(x).all() for x in arrays) else None

        return endings()

    def _save(self, round_: Round, going: list[Seat], leaving: list[Seat]) -> None:
        now = time.monotonic()
        overdue = now - self._saved_at >= self._save_seconds
        for seat in going if overdue else leaving:
            self.monitor.save(seat.job, self._state(seat, round_.held[seat.lane]))
        if overdue:
            self._saved_at = time.monotonic()
            self._save_seconds = max(SAVE_SECONDS, (self._saved_at - now) / SAVE_SHARE)
        for seat in leaving:
            self._leave(seat)
            self.monitor.paused(self._taken.pop(seat.job.name))
