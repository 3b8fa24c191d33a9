"""A worker's side of the jobs that have a parent: it adapts the parent's model to each session, and predicts."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from mijax.engine.compiling import tally
from mijax.methods.fine_tuning import fine_tuned
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.ops.native import calls
from mijax.planning.jobs import Job
from mijax.planning.plan import Plan
from mijax.storage.checkpoint import read_arrays, write_child
from mijax.storage.directory import RunDirectory
from mijax.storage.records import child_record, prediction_rows
from mijax.trials.cleaning import RunningAlignment
from mijax.trials.names import channel_positions, class_codes
from mijax.trials.trials import Trials


class Siblings:
    """Children of one parent that are tested on the same trials. Those that align alike share their features."""

    def __init__(self, fitted: Fitted, programs: Programs, trials: Trials, example: Job) -> None:
        self._fitted, self._programs, self._preparation = fitted, programs, fitted.preparation
        self._labels = [np.array(class_codes(trials.labels[rows], fitted.classes)) for rows in example.sessions]
        channels = channel_positions(trials.channels, fitted.channels, trials.source.name)
        self._segments = [self._preparation.cleaned(trials, rows)[:, channels] for rows in example.sessions]
        self._scored = [np.isin(rows, example.fold.test) for rows in example.sessions]
        self._alignment: object = None
        self._views: list[tuple[np.ndarray, np.ndarray]] = []

    def probabilities(self, job: Job) -> np.ndarray:
        """For the job's test trials, which lie session after session."""
        cell, parts = job.cell, []
        if self._alignment != (alignment := cell.calibration or cell.adapt):
            self._alignment, self._views = alignment, list(self._aligned_views(cell.adapt, cell.calibration))
        for labels, (first, scored) in zip(self._labels, self._views, strict=True):
            fitted = self._fitted
            if cell.adapt == "finetune":
                fitted = fine_tuned(fitted, self._programs, self._programs.views(first), labels[: len(first)])
            parts.append(self._programs.probabilities(fitted, scored))
        return np.concatenate(parts)

    def _aligned_views(self, adapt: str, count: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each session, its first `count` segments and the views of those that are scored."""
        for segments, scored in zip(self._segments, self._scored, strict=True):
            if adapt == "online":
                segments = RunningAlignment(self._fitted.sfreq).aligned(segments)
            elif self._preparation.align:  # Without a count, --align takes the whole session.
                segments = self._preparation.whitening_by(segments[:count]) @ segments
            yield segments[: count or 0], self._programs.views(segments[scored])


class ChildRunner:
    def __init__(self, plan: Plan, directory: RunDirectory, conv: str | None) -> None:
        self._plan, self._directory, self._conv = plan, directory, conv
        self._programs: dict[str, Programs] = {}
        self._latest: Job | None = None
        self._fitted: Fitted | None = None

    def run(self, jobs: Sequence[Job]) -> Iterator[Job]:
        """Takes siblings, and yields each once it is on disk."""
        parent, trials = jobs[0].parent, self._plan.tested_trials(jobs[0])
        assert parent
        record, folder = self._directory.verified_record(parent.key), self._directory.checkpoint(parent.key)
        siblings = None
        if record["state"] == "done":
            fitted = self._fitted_of(parent, record)
            siblings = Siblings(fitted, self._programs_for(parent, fitted), trials, jobs[0])
        for job in sorted(jobs, key=lambda job: job.cell.calibration or 0):
            started = time.perf_counter() - tally.waited
            probabilities = siblings.probabilities(job) if siblings else None
            sound = probabilities if probabilities is not None and np.isfinite(probabilities).all() else None
            own = child_record(self._plan, job, record, sound, time.perf_counter() - tally.waited - started)
            predictions = prediction_rows(self._plan, job, own, sound)
            write_child(self._directory.checkpoint(job.key), own, folder, predictions)
            yield job

    def _fitted_of(self, parent: Job, record: dict) -> Fitted:
        if self._fitted is None or parent is not self._latest:
            arrays, trials = read_arrays(self._directory.checkpoint(parent.key), record), self._plan.trials
            facts = parent.problem.channels, trials.sfreq, trials.classes
            self._fitted = Fitted(parent.method, parent.cell, *facts, arrays["weights"], arrays["scaling"])
            self._latest = parent
        return self._fitted

    def _programs_for(self, parent: Job, fitted: Fitted) -> Programs:
        blueprint = parent.blueprint
        identity = f"{blueprint.architecture} {parent.features} {fitted.cell.scaling} {fitted.problem}"
        if identity not in self._programs:
            native = blueprint.architecture.is_native_under(self._conv)
            if native:
                calls.registered()  # A cached program is loaded without being traced.
            self._programs[identity] = Programs(fitted, "native" if native else "lax", identity)
        return self._programs[identity]
