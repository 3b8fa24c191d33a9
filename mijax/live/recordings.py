"""Files → continuous recordings on a checkpoint's channels, with their cued trials."""

import bisect
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from mijax.decoding.given import Given
from mijax.decoding.new_files import Needs, read_as_told
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.reading.channels.units import read_microvolts
from mijax.reading.cutting import FEWER, choose_channels, task_samples
from mijax.reading.events import cues
from mijax.reading.loading import locate
from mijax.reading.options import ReadOptions
from mijax.reading.reader import Reader, blaming
from mijax.reading.recording import Recording
from mijax.trials.trials import Trials

Result = TypeVar("Result")


class Cued(NamedTuple):
    """A trial's first sample, its end and its class, which is empty if unknown."""

    start: int
    stop: int
    label: str


@dataclass(frozen=True)
class Origin:
    """What a table of windows says of where they are from. The `trials` are in order of time."""

    subject: str | None
    session: str | None
    name: str
    trials: Sequence[Cued] = ()

    def label(self, start: int, stop: int) -> str | None:
        """The class of the trial that holds all of these samples."""
        place = bisect.bisect_right(self.trials, start, key=lambda trial: trial.start) - 1
        return (self.trials[place].label or None) if place >= 0 and stop <= self.trials[place].stop else None


def chosen_signals(recording: Recording, options: ReadOptions) -> tuple[list[int], list[str], list[str]]:
    """The positions and the names of the needed channels followed by any EOG, and the names of the bad ones."""
    positions, names, eog = choose_channels(recording, options)
    bad = [name for position, name in zip(positions, names, strict=True) if position in recording.bad]
    return positions + eog, names + [f"EOG {number}" for number in range(len(eog))], bad


def _cued_trials(recording: Recording, options: ReadOptions) -> list[Cued]:
    """A trial's length is the file's, or else that of --span."""
    try:
        found = cues(recording, options, need_labels=False)[0]
    except InputError as error:
        if recording.events:  # A recording without any needs no word.
            recording.assumptions.append(f"The windows have no labels. {error}")
        return []
    usual = options.trial_span[1] * recording.sfreq
    return [
        Cued(
            event.sample, event.sample + round(min(task_samples(event, recording.sfreq) or usual, event.length)), label
        )
        for event, label in found
        if not event.problem
    ]


def each_recording(
    use: Callable[[Origin, Given], Result],
    needs: Needs,
    path: str,
    options: ReadOptions,
    subjects: Sequence[str] | None,
) -> tuple[list[Result], list[str]]:
    """What `use` makes of each recording, of which only one is read at a time. It also gives notes and warnings."""
    (results, notes), assumed, warnings = read_as_told(needs, options, functools.partial(_used, use, path, subjects))
    return results, [*notes, *(f"Note: {text}" for text in assumed), *(f"Warning: {text}" for text in warnings)]


def _used(
    use: Callable[[Origin, Given], Result], path: str, subjects: Sequence[str] | None, options: ReadOptions
) -> tuple[tuple[list[Result], list[str]], list[str]]:
    reader, results, notes = Reader(locate(path, options, subjects), options, subjects, need_labels=False), [], []
    for recording in reader:
        if isinstance(recording, Trials) or recording.tmin is not None:
            raise InputError(f"{path} holds trials that are already cut, and sliding needs a continuous recording.")
        positions, names, bad = chosen_signals(recording, options)
        require_memory(16 * len(positions) * recording.samples, f"Reading {recording.path}", FEWER)
        with blaming(recording.path):
            signals = read_microvolts(recording, positions, options)
        origin = Origin(
            recording.subject, recording.session, Path(recording.path).name, _cued_trials(recording, options)
        )
        try:
            results.append(use(origin, Given(signals, names, recording.sfreq, None, bad, gaps=recording.gaps)))
        except InputError as error:
            raise InputError(f"{recording.path}: {error}") from None
        notes += [*(f"Note: {x}" for x in recording.assumptions), *(f"Warning: {x}" for x in recording.warnings)]
    if not results:
        raise reader.nothing_found()
    notes = [*dict.fromkeys(notes), *(f"Warning: Not used: {reason}" for reason in reader.passed_over)]
    return (results, notes), [note for note in notes if note.startswith("Note")]
