"""Runs every control on a plan's own folds and segments."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mijax.analysis.controls import decoders, evidence
from mijax.analysis.controls.evidence import Evidence, Unsupported
from mijax.analysis.controls.sources import Sources
from mijax.analysis.controls.stored import NAMES, Controls, Outcome
from mijax.planning.folds import Fold
from mijax.planning.plan import Plan
from mijax.ranges import Range, format_range
from mijax.trials.paradigms import MOTOR_IMAGERY, paradigm_of, stimulus_frequencies
from mijax.trials.trials import Trials

PERMUTATIONS = 999
MOST_LABELS = 500_000  # The order control handles so many labels at a time, since each brings its own history.
ORDER_SEES = (
    "No signal: a trial's place in its session, and the classes of the three trials before it. Unlike any decoder, it "
    "is told the test subject's earlier labels."
)
UNKNOWN_ORDER = " The trials came already cut, so their order may not be the recorded one."
Classifier = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (training, test) → (labelling, test trial)


@dataclass(frozen=True)
class _Test:
    """A permutation test that fits every fold anew. Folds share training trials, so their scores are not independent,
    and a test over subjects or trials would raise too many alarms.
    """

    trials: Trials
    labels: np.ndarray
    folds: list[Fold]

    @functools.cached_property
    def _splits(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(fold.pooled, fold.test) for fold in self.folds]

    def labellings(self, rows: np.ndarray) -> np.ndarray:
        """The true labels of `rows`, then permutations within each session and test set."""
        tested_in, sessions = np.zeros(len(self.trials), int), list(self.trials.session_rows().values())
        for number, fold in enumerate(self.folds, 1):
            tested_in[fold.test] = number
        blocks = np.unique(self.trials.subjects, return_inverse=True)[1]
        for number, session in enumerate(sessions, len(self.trials)):
            if np.ptp(self.labels[session]):  # sessions of one class each are shuffled together
                blocks[session] = number
        strata = np.unique(np.stack([blocks, tested_in])[:, rows], axis=1, return_inverse=True)[1].ravel()
        labellings, rng = np.tile(self.labels[rows], (PERMUTATIONS + 1, 1)), np.random.default_rng(0)
        for stratum in np.unique(strata):
            labellings[1:, strata == stratum] = rng.permuted(labellings[1:, strata == stratum], axis=1)
        return labellings

    def predicted(self, rows: np.ndarray, labellings: np.ndarray, classify: Classifier) -> np.ndarray:
        """Under each labelling, each row's class by the fold that tests it, or -1."""
        predicted = np.full(labellings.shape, -1, labellings.dtype)
        places = np.full(len(self.trials), -1)
        places[rows] = np.arange(len(rows))
        for split in self._splits:
            training, test = (x[x >= 0] for x in (places[own] for own in split))
            if len(test) and len(training) and np.ptp(labellings[0, training]):
                predicted[:, test] = classify(training, test)
        return predicted

    def judged(self, rows: np.ndarray, labellings: np.ndarray, predicted: np.ndarray) -> tuple[list[int], float]:
        """The predictions for all trials under the true labels, and the p of the subjects' mean balanced accuracy."""
        subjects, scores = self.trials.subjects[rows], []
        for subject in np.unique(subjects[predicted[0] >= 0]):
            own = (subjects == subject) & (predicted[0] >= 0)
            truth, hits = labellings[:, own], predicted[:, own] == labellings[:, own]
            masks = (truth == code for code in np.unique(truth[0]))
            scores.append(np.mean([(hits & mask).sum(1) / np.maximum(mask.sum(1), 1) for mask in masks], 0))
        if not scores:
            raise Unsupported("Too few of the study's trials hold what it needs.")
        means, whole = np.mean(scores, 0), np.full(len(self.trials), -1)
        whole[rows] = predicted[0]
        return whole.tolist(), float((means >= means[0] - 1e-12).mean())

    def of_signals(self, seen: Evidence) -> tuple[str, list[int], float]:
        labellings, features = self.labellings(seen.rows), seen.features.astype(np.float32)
        classify = decoders.linear(features, labellings, len(self.trials.classes))
        return seen.sees, *self.judged(seen.rows, labellings, self.predicted(seen.rows, labellings, classify))

    def of_order(self) -> tuple[str, list[int], float]:
        rows, classes, source = np.arange(len(self.trials)), len(self.trials.classes), self.trials.source
        labellings, predicted = self.labellings(rows), []
        for few in np.array_split(labellings, min(-(-labellings.size // MOST_LABELS), len(labellings))):
            classify = decoders.by_counts(decoders.circumstances(self.trials, few, classes), few, classes)
            predicted.append(self.predicted(rows, few, classify))
        known = source.original or source.dataset == "simulated"
        return ORDER_SEES + ("" if known else UNKNOWN_ORDER), *self.judged(rows, labellings, np.concatenate(predicted))


def _folds(plan: Plan) -> dict[tuple[Range, str], list[Fold]]:
    """Those of the first cell of each segment and protocol."""
    firsts = {(cell.segment, cell.protocol): cell for cell in reversed(plan.cells)}
    folds: dict[tuple[Range, str], dict[Fold, None]] = {}
    for job in plan.entries:
        if job.fold.subjects and job.cell == firsts[key := (job.cell.segment, job.cell.protocol)]:
            folds.setdefault(key, {})[job.fold] = None
    return {key: list(own) for key, own in folds.items()}


def _evidence(name: str, plan: Plan, sources: Sources, segment: Range) -> Evidence:
    trials = plan.trials
    paradigm = paradigm_of(trials.source.paradigm, trials.classes)
    if name == "visual" and paradigm and paradigm != MOTOR_IMAGERY:
        raise Unsupported(f"In {paradigm.title} studies the occipital channels carry the signal itself.")
    if name == "muscle":
        return evidence.muscle(sources, segment, stimulus_frequencies(plan.study.stimuli, trials.classes))
    if name == "before-cue":
        return evidence.before_cue(sources)
    return (evidence.eyes if name == "eyes" else evidence.visual)(sources, segment)


def run_controls(plan: Plan) -> Controls:
    trials, sources, classes = plan.trials, Sources(plan), plan.trials.classes
    labels = trials.codes().astype(np.int16)
    outcomes, unsupported, done = [], {}, dict[tuple, tuple[str, list[int], float]]()
    for name in NAMES:
        for (segment, protocol), folds in _folds(plan).items():
            test, splits = _Test(trials, labels, folds), [(f.pooled.tobytes(), f.test.tobytes()) for f in folds]
            key = (name, None if name in ("before-cue", "order") else segment, *splits)
            try:
                if key not in done:
                    done[key] = (
                        test.of_order() if name == "order" else test.of_signals(_evidence(name, plan, sources, segment))
                    )
                outcomes.append(Outcome(name, format_range(segment), protocol, *done[key]))
            except Unsupported as reason:
                unsupported[name] = str(reason).strip()
    subjects, sessions, numbers = (x.tolist() for x in (trials.subjects, trials.sessions, trials.numbers))
    return Controls(list(classes), subjects, sessions, numbers, labels.tolist(), outcomes, unsupported)
