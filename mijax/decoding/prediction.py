"""Files → rows of predictions, for `mijax predict`."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mijax.decoding.checkpoint import Checkpoint
from mijax.decoding.given import Given
from mijax.decoding.new_files import Needs, read_as_told
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.metrics import accuracy, balanced_accuracy, confusion_of
from mijax.reading.channels.units import read_microvolts
from mijax.reading.cutting import FEWER, choose_channels, task_samples
from mijax.reading.events import cues
from mijax.reading.loading import locate
from mijax.reading.options import ReadOptions
from mijax.reading.reader import Reader, blaming
from mijax.reading.recording import Recording
from mijax.text import counted
from mijax.trials.balance import clearly_unequal
from mijax.trials.trials import Trials

COLUMNS = ("subject", "session", "trial", "label", "predicted")


def _verdict(checkpoint: Checkpoint, probabilities: np.ndarray) -> list:
    if not np.isfinite(probabilities).all():
        return [None] * (1 + len(probabilities))
    return [checkpoint.classes[probabilities.argmax()], *probabilities]


def header(checkpoint: Checkpoint, sliding: bool) -> list[str]:
    return [*COLUMNS, *(f"p_{name}" for name in checkpoint.classes), *(("time", "file") if sliding else ())]


def trial_rows(checkpoint: Checkpoint, trials: Trials) -> list[list]:
    facts = zip(*(x.tolist() for x in (trials.subjects, trials.sessions, trials.numbers, trials.labels)), strict=True)
    return [[*trial, *_verdict(checkpoint, p)] for trial, p in zip(facts, checkpoint.predict(trials), strict=True)]


def accuracy_line(checkpoint: Checkpoint, rows: list[list], what: str) -> str | None:
    """None without labels."""
    classes = checkpoint.classes
    pairs = [list(map(classes.index, row[3:5])) for row in rows if row[3] in classes and row[4]]
    if not pairs:
        return None
    confusion = confusion_of(np.array(pairs)[:, 0], np.array(pairs)[:, 1], len(classes))
    line = f"Accuracy on {counted(len(pairs), f'labelled {what}')}: {100 * accuracy(confusion):.1f}%"
    if clearly_unequal(confusion.sum(1)):
        line += (
            f". The classes are unequal, so judge by the balanced accuracy: {100 * balanced_accuracy(confusion):.1f}%"
        )
    return line


def sliding_rows(
    checkpoint: Checkpoint, needs: Needs, path: str, options: ReadOptions, subjects: Sequence[str] | None, step: float
) -> tuple[list[list], list[str]]:
    """A row per window, without a prediction where the window spans a gap, and what was assumed."""
    read = functools.partial(_slid, checkpoint, path, subjects, step)
    (rows, notes), assumed, warnings = read_as_told(needs, options, read)
    return rows, [*notes, *(f"Note: {text}" for text in assumed), *(f"Warning: {text}" for text in warnings)]


def _cued_stretches(recording: Recording, options: ReadOptions) -> list[tuple[int, int, str]]:
    """The first sample, the end and the class of each cued trial. Its length is the file's, or else that of --span."""
    try:
        found = cues(recording, options, need_labels=False)[0]
    except InputError as error:
        if recording.events:  # A recording without any needs no word.
            recording.assumptions.append(f"The windows have no labels. {error}")
        return []
    usual = options.trial_span[1] * recording.sfreq
    return [
        (event.sample, event.sample + round(min(task_samples(event, recording.sfreq) or usual, event.length)), label)
        for event, label in found
        if label and not event.problem
    ]


def _slid(
    checkpoint: Checkpoint, path: str, subjects: Sequence[str] | None, step: float, options: ReadOptions
) -> tuple[tuple[list[list], list[str]], list[str]]:
    reader = Reader(locate(path, options, subjects), options, subjects, need_labels=False)
    rows, notes, seconds = [], [], checkpoint.segment[1] - checkpoint.segment[0]
    for recording in reader:
        if isinstance(recording, Trials) or recording.tmin is not None:
            raise InputError(f"{path} holds trials that are already cut, and --sliding needs a continuous recording.")
        positions, names, eog = choose_channels(recording, options)
        bad = [name for position, name in zip(positions, names, strict=True) if position in recording.bad]
        positions, names = positions + eog, names + [f"EOG {number}" for number in range(len(eog))]
        require_memory(16 * len(positions) * recording.samples, f"Reading {recording.path}", FEWER)
        with blaming(recording.path):
            signals = read_microvolts(recording, positions, options)
        try:
            times, probabilities = checkpoint.predict_sliding(
                Given(signals, names, recording.sfreq, None, bad), step=step
            )
        except InputError as error:
            raise InputError(f"{recording.path}: {error}") from None
        ends = np.round(times * recording.sfreq)
        starts = ends - round(seconds * recording.sfreq)
        for start, stop in recording.gaps:
            probabilities[(start < ends) & (starts < stop)] = np.nan
        labels = np.full(len(ends), None)
        for start, stop, label in _cued_stretches(recording, options):
            labels[starts.searchsorted(start) : ends.searchsorted(stop, "right")] = label
        who, name = (recording.subject, recording.session), Path(recording.path).name
        windows = enumerate(zip(times.round(6).tolist(), probabilities, strict=True))
        rows += [[*who, n, labels[n], *_verdict(checkpoint, p), time, name] for n, (time, p) in windows]
        notes += [f"Note: {text}" for text in recording.assumptions] + [
            f"Warning: {text}" for text in recording.warnings
        ]
    if not rows:
        raise reader.nothing_found()
    notes = [*dict.fromkeys(notes), *(f"Warning: Not used: {reason}" for reason in reader.passed_over)]
    return (rows, notes), [note for note in notes if note.startswith("Note")]
