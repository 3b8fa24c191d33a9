"""A recording → the chosen channels of its trials."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.ranges import format_range
from mijax.reading.events import cues
from mijax.reading.options import ReadOptions
from mijax.reading.recording import NO_LABEL, Event, Recording, Unusable
from mijax.trials.names import channel_positions, is_eog
from mijax.trials.trials import Source, Trials, compact

FEWER = "Choose fewer --channels or --subjects."


@dataclass
class Part:
    """The trials of one recording. Their `numbers` count within it, unless the file stores them."""

    path: Path
    trials: Trials
    cue_count: int = 0  # of kept and dropped trials; 0 if the file stores the numbers
    run: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    other_events: Counter[str] = field(default_factory=Counter)

    @property
    def session(self) -> tuple[str, str]:
        """The subject and session of its first trial."""
        return str(self.trials.subjects[0]), str(self.trials.sessions[0])


def choose_channels(recording: Recording, options: ReadOptions) -> tuple[list[int], list[str], list[int]]:
    """The positions and names of the chosen channels, and the positions of the EOG channels."""
    names, where = list(recording.channels), str(recording.path)
    signal = [position for position in range(len(names)) if position not in recording.auxiliary]
    listed = None if options.all_channels else options.channels
    given = options.channel_names
    if not given and not recording.named and listed and len(listed) == len(signal):
        numbered = "C3" not in names and set(listed) <= set(names)  # picked by their placeholder names
        given = None if numbered else listed
    if given:
        if len(given) != len(signal):
            raise InputError(f"--channel-names gives {len(given)} names, and {where} has {len(signal)} channels.")
        for position, name in zip(signal, given, strict=True):
            names[position] = name
    elif not recording.named and "C3" in names:
        recording.assumptions.append(f"The channels are taken to be {', '.join(names)} (--channel-names).")
    eog = [position for position in signal if position in recording.eog or is_eog(names[position])]
    if options.all_channels:
        chosen = [position for position in signal if position not in eog]
    else:
        chosen = channel_positions(names, listed or options.default_channels, where)
    return chosen, [names[position] for position in chosen], [position for position in eog if position not in chosen]


def _touches(stretches: list[tuple[int, int]], start: int, stop: int) -> bool:
    return any(start < end and begin < stop for begin, end in stretches)


def _window_problem(recording: Recording, event: Event, start: int, stop: int, seconds: float) -> str | None:
    if start < 0 or stop > recording.samples:
        return "it runs past an end of the recording"
    if _touches(recording.gaps, start, stop):
        return "it spans a gap between runs, or lost samples"
    return "the imagery is shorter than the trial" if event.duration < seconds else None


def cut(recording: Recording, options: ReadOptions, need_labels: bool) -> Part:
    found = cues(recording, options, need_labels)
    chosen, names, eog = choose_channels(recording, options)
    epoched, span = recording.tmin is not None, options.trial_span
    first, length = round(span[0] * recording.sfreq), round((span[1] - span[0]) * recording.sfreq)
    values = len(recording.events) * recording.samples if epoched else recording.samples + len(found) * length
    require_memory(16 * values * len(chosen + eog), f"Reading {recording.path}", FEWER)
    signals = recording.read(chosen + eog)

    kept: list[tuple[int, str, bool, np.ndarray]] = []
    dropped: Counter[str] = Counter()
    for number, (event, label) in enumerate(found):
        flagged, problem = event.flagged, None
        if epoched:
            number, trial = event.sample, signals[event.sample]
        else:
            start, stop = event.sample + first, event.sample + first + length
            trial, flagged = signals[:, start:stop], flagged or _touches(recording.artefacts, start, stop)
            problem = _window_problem(recording, event, start, stop, span[1])
            if not problem and not np.isfinite(trial[: len(chosen)]).all():
                problem = "it has missing (NaN) samples"
        if need_labels and label == NO_LABEL:
            problem = "labels are missing"
        if problem:
            dropped[problem] += 1
        else:
            kept.append((number, label, flagged, trial))
    if not kept:
        reason = dropped.most_common(1)[0][0]
        message = f"{recording.path}: no trial of {format_range(span)} s is usable, because {reason}."
        raise Unusable(message, len(found), reason)
    count = len(recording.events) if epoched else len(found)
    if count > len(found):
        dropped["its event is not one of the classes"] += count - len(found)

    numbers, labels, flags, stacked = (np.array(column) for column in zip(*kept, strict=True))
    if not epoched:
        recording.assumptions.append(f"Trials are cut {format_range(span)} s after each cue (--span).")
    notes = (tuple(recording.assumptions), tuple(recording.warnings))
    trials = Trials(
        stacked[:, : len(chosen)].copy() if eog else stacked,
        labels,
        recording.subject,
        names,
        recording.sfreq,
        recording.session,
        first / recording.sfreq if recording.tmin is None else recording.tmin,
        numbers,
        flags,
        compact(stacked[:, len(chosen) :].copy()) if eog else None,
        Source(str(recording.path), recording.dataset, recording.original, *notes),
    )
    # Where the format defines the classes, its other events are known not to be cues.
    others = [] if recording.classes is not None else recording.events
    used = {event.code for event, _ in found}
    unused = Counter(event.code for event in others if event.code not in used)
    return Part(recording.path, trials, count, recording.run, dropped, unused)
