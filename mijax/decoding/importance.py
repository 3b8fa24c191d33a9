"""What a decoder uses: the accuracy that it loses when one part of each trial is taken from another trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.decoding.stored_model import require_done, segments_for
from mijax.decoding.swaps import swaps
from mijax.errors import InputError
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.storage.predictions import read_predictions
from mijax.text import spreadsheet_text
from mijax.trials.balance import clearly_unequal, trial_weights
from mijax.trials.trials import Trials

RESAMPLES, MOST_REPEATS = 2000, 8
# At most so many trials are used. They are swapped again with other donors until there are about so many swaps.
MOST_TRIALS, ENOUGH_SWAPS = 512, 1000
MOST_IMAGES = 32
WHOSE = {
    "test": "These are its test trials, which it was not trained on.",
    "training": "It was trained on trials of these subjects, so what it learnt by heart counts too.",
    "new": "It was trained on no subject of these names.",
}


@dataclass(frozen=True)
class Importance:
    """Attributes:
    losses: By kind and name, the accuracy lost in each observation. Those are trials or, for a run, subjects.
    whose: A key of `WHOSE`.
    measure: What the `score` and the losses are of, in words.
    """

    losses: dict[str, dict[str, np.ndarray]]
    score: float
    measure: str
    trials: int
    whose: str
    observation: str = "trial"

    def mean(self, kind: str) -> dict[str, float]:
        return {name: float(x.mean()) for name, x in self.losses[kind].items()}

    def intervals(self, kind: str) -> dict[str, list[float]]:
        """95% percentile bootstraps over the observations."""
        losses = np.array(list(self.losses[kind].values()))
        count = losses.shape[1]
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
        return dict(zip(self.losses[kind], np.quantile(losses @ draws.T, [0.025, 0.975], 1).T.tolist(), strict=True))

    def facts(self) -> dict[str, Any]:
        """A swap that happens to help has a loss of 0 under `importance`. Its interval keeps the sign."""
        details = {name: getattr(self, name) for name in ("measure", "score", "trials", "observation")}
        details |= {"seen_in_training": self.whose == "training", "whose": self.whose}
        return {
            "importance": {
                kind: {name: min(max(x, 0.0), 1.0) for name, x in self.mean(kind).items()} for kind in self.losses
            },
            "importance_details": details | {"intervals": {kind: self.intervals(kind) for kind in self.losses}},
        }


def tested_rows(folder: Path, record: dict[str, Any], trials: Trials) -> np.ndarray:
    """Those of the trials that the job was scored on, going by subject, session and number."""
    if not record["split"]["test"] or not np.isin(trials.subjects, list(record["split"]["test"])).any():
        return np.zeros(0, int)
    tested = {(name, *trial) for name, own in read_predictions(folder, record).items() for trial in own.trials}
    identities = zip(
        trials.subjects.tolist(), map(spreadsheet_text, trials.sessions.tolist()), trials.numbers.tolist(), strict=True
    )
    return np.flatnonzero([identity in tested for identity in identities])


def _chosen_rows(folder: Path, record: dict[str, Any], trials: Trials) -> tuple[np.ndarray, str]:
    if len(rows := tested_rows(folder, record, trials)):
        return rows, "test"
    known = np.isin(trials.subjects, list(record["split"]["training"]))
    return (np.arange(len(trials)), "training") if known.all() else (np.flatnonzero(~known), "new")


def _donors(trials: Trials, rng: np.random.Generator) -> np.ndarray:
    """For each trial another of its session, so that a swap changes the trial and not the person."""
    donors = np.arange(len(trials))
    for rows in trials.session_rows().values():
        rows = rng.permutation(rows)
        donors[rows] = np.roll(rows, 1)
    return donors


def importance_of(
    folder: Path,
    record: dict[str, Any],
    fitted: Fitted,
    programs: Programs,
    trials: Trials,
    swaps_wanted: int = ENOUGH_SWAPS,
) -> Importance:
    """On the job's test trials if they are among the `trials`, and else on those of new subjects if there are any."""
    require_done(folder, record)
    (rows, whose), rng = _chosen_rows(folder, record, trials), np.random.default_rng(0)
    labelled = np.isin(trials.labels[rows], fitted.classes)
    rows = rows[labelled] if labelled.any() else rows
    rows = np.sort(rng.permutation(rows)[: MOST_IMAGES if fitted.reads_images else MOST_TRIALS])
    people = np.flatnonzero(np.isin(trials.subjects, trials.subjects[rows]))  # Alignment reads whole sessions.
    segments, trials = segments_for(fitted, trials.take(people))[people.searchsorted(rows)], trials.take(rows)
    repeats = 1 if fitted.reads_images else min(max(round(swaps_wanted / len(rows)), 1), MOST_REPEATS)
    donors = [_donors(trials, rng) for _ in range(repeats)]
    if (donors[0] == np.arange(len(rows))).mean() > 0.5:
        raise InputError(f"{trials.source.name}: swapping parts between trials needs several trials of one session.")

    def predicted(changed: np.ndarray) -> np.ndarray:
        return programs.probabilities(fitted, programs.views(changed)).argmax(1)

    unchanged = predicted(segments)
    labels = trials.codes(fitted.classes) if labelled.any() else unchanged
    unequal = labelled.any() and clearly_unequal(np.unique(labels, return_counts=True)[1])
    weights, hits = trial_weights(labels, len(fitted.classes), bool(unequal)), unchanged == labels
    losses = {
        kind: {
            name: weights * (hits - np.mean([predicted(swap(segments, x)) == labels for x in donors], 0))
            for name, swap in own.items()
        }
        for kind, own in swaps(fitted.channels, fitted.cell.segment, fitted.sfreq).items()
    }
    measure = "balanced accuracy" if unequal else "accuracy" if labelled.any() else "agreement with its own predictions"
    return Importance(losses, float((weights * hits).mean()), measure, len(rows), whose)


def over_subjects(parts: Mapping[str, Sequence[Importance]]) -> Importance:
    """Each subject counts once, with the mean of its folds and seeds."""
    every = [part for own in parts.values() for part in own]
    if len(every) == 1:
        return every[0]

    def by_subject(kind: str, name: str) -> np.ndarray:
        if len(parts) == 1:  # One subject gives no interval, but its folds and seeds do.
            return np.array([part.losses[kind][name].mean() for part in every])
        return np.array([np.mean([part.losses[kind][name].mean() for part in own]) for own in parts.values()])

    losses = {kind: {name: by_subject(kind, name) for name in own} for kind, own in every[0].losses.items()}
    score = float(np.mean([np.mean([part.score for part in own]) for own in parts.values()]))
    measure = max(part.measure for part in every)  # If any is balanced, the mean is called so.
    return Importance(
        losses, score, measure, sum(x.trials for x in every), "test", "subject" if len(parts) > 1 else "job"
    )
