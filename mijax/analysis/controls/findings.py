"""The controls beside one of a study's cells."""

from dataclasses import dataclass

import numpy as np

from mijax.analysis.controls.stored import Controls, Outcome
from mijax.analysis.results import Results
from mijax.analysis.statistics import ALPHA, bootstrap_interval, holm
from mijax.metrics import balanced_accuracy
from mijax.ranges import format_range
from mijax.settings.cell import Cell
from mijax.storage.predictions import read_predictions
from mijax.text import spreadsheet_text


@dataclass(frozen=True)
class Remainder:
    """The decoder's balanced accuracy on the trials that a control gets wrong, in subjects where those span classes."""

    trials: int
    score: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Finding:
    outcome: Outcome
    scores: np.ndarray  # each subject's balanced accuracy
    corrected_p: float
    remainder: Remainder | None

    @property
    def above_chance(self) -> bool:
        return self.corrected_p <= ALPHA


def findings(results: Results, controls: Controls, cell: Cell) -> list[Finding]:
    """Of the controls on the cell's segment and protocol, corrected together."""
    terms = (format_range(cell.segment), cell.protocol)
    outcomes = [outcome for outcome in controls.outcomes if (outcome.segment, outcome.protocol) == terms]
    hits = _hits(results, controls, cell)
    return [
        Finding(outcome, subject_scores(controls, outcome), p, _remainder(controls, outcome, hits))
        for outcome, p in zip(outcomes, holm([outcome.p for outcome in outcomes]), strict=True)
    ]


def subject_scores(controls: Controls, outcome: Outcome) -> np.ndarray:
    return np.array(list(map(balanced_accuracy, controls.confusions(outcome).values())))


def _hits(results: Results, controls: Controls, cell: Cell) -> np.ndarray:
    """For each trial, the share of the cell's seeds that got it right; NaN if none tested it."""
    identities = zip(controls.subjects, map(spreadsheet_text, controls.sessions), controls.numbers, strict=True)
    rows, (hits, tests) = {x: row for row, x in enumerate(identities)}, np.zeros((2, len(controls.labels)))
    for record in results.jobs(cell):
        own = read_predictions(results.path_of(record), record)[record["subject"]]
        tested = [rows[record["subject"], *trial] for trial in own.trials]
        hits[tested] += own.probabilities.argmax(1) == own.labels
        tests[tested] += 1
    return hits / np.where(tests, tests, np.nan)


def _remainder(controls: Controls, outcome: Outcome, hits: np.ndarray) -> Remainder | None:
    """Balanced within each subject, or a leaning to one class that decoder and control share would pass for copying."""
    subjects, labels, predicted = map(np.array, (controls.subjects, controls.labels, outcome.predicted))
    wrong, trials, scores = (predicted >= 0) & (predicted != labels) & ~np.isnan(hits), 0, []
    for subject in np.unique(subjects[wrong]):
        own = wrong & (subjects == subject)
        if len(codes := np.unique(labels[own])) > 1:
            trials += int(own.sum())
            scores.append(np.mean([hits[own & (labels == code)].mean() for code in codes]))
    return Remainder(trials, float(np.mean(scores)), bootstrap_interval(np.array(scores))) if scores else None
